"""The residuals of the market-clearing equations, as the user wrote them, on simulated paths.

The control's error is the size of one Newton step, which a steep supply curve makes small even when
the market is far from clearing. So the residual of each equation must be small too, relative to the
size of that equation's terms.

Prices are stacked after the players' controls, in one vector of mean controls. The result is added
to the `Verdict`, which is the record of a feedback's errors. An *objection* makes the answer fail.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.sampling import TooManySteps
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.language.formulas import VARIANCES, Formula, walk
from mfg_tf.model.vectors import UncheckedVector
from mfg_tf.quadratic.form import Form
from mfg_tf.verdict.figures import Verdict

_DOES_NOT_CLEAR = (
    "the market does not clear: the sides of {!r} differ by {:.0%} of its terms, and there may be "
    "no price that makes them equal"
)
_UNDEFINED = (
    "the market does not clear: {!r} is undefined at the prices found on some paths, and there may "
    "be no price that makes its sides equal there"
)
_PRICE_TAKING_PLANNER = (
    "this planner takes each price as given when it acts, so it may pay more than selfish players; "
    "for one who counts its effect on a price, write that price as a formula in game.definitions"
)
_PATHS = 256
"""The paths of the mean on which the equations are evaluated. More of them reach rarer means."""
_RELATIVE_STEP = 1e-6
"""The finite difference in a control, over its size. It trades rounding for truncation error."""
_LEAST_CONTROL = 1e-6
"""A control's size is raised by this share of what its linear cost alone would make it, so that a
control which is 0 in equilibrium still has a scale."""


def with_clearing(
    verdict: Verdict, solution: LinearFeedback, seed: int, tolerance: float
) -> Verdict:
    """Adds the largest residual as `clearing_gap`, and objects to any market that does not clear.

    The equations of every regime are evaluated on the same fresh paths, at each step on which
    the feedback is reliable.
    """
    form = solution.form
    # The `head` is all the steps, less those near the end of a truncated infinite horizon.
    times = solution.problem.times[: solution.problem.head]
    rng = np.random.default_rng([seed, _PATHS])
    try:
        means, _ = solution.sample(times, rng, _PATHS if form.has_random_mean else 1)
    except TooManySteps:
        # Only an exact solution raises this, and its `law` has the population's first two moments.
        # Sigma points that match those serve as well as paths. The law's `clock` converts times to
        # the instants in which it counts.
        law = solution.law
        assert law is not None
        means = law.sigma_points(law.clock.instants(times))[..., :-1]
    largest_residuals = []
    objections = list(verdict.objections)
    regimes = zip(form.in_regimes, solution.in_regimes, strict=True)
    for regime, (regime_form, regime_solution) in enumerate(regimes):
        controls = solution.mean_controls(times, means, regime)
        residuals = _residuals(regime_form, regime_solution, times, means, controls)
        for equation, largest, relative in residuals:
            if np.isnan(relative):
                objections.append(_UNDEFINED.format(equation))
            elif relative >= tolerance:
                objections.append(_DOES_NOT_CLEAR.format(equation, relative))
            largest_residuals.append(largest)
    figures = {"clearing_gap": float(np.max(largest_residuals))}
    caveats = [_PRICE_TAKING_PLANNER] if form.objective == "social" else []
    return replace(verdict.adding(figures, caveats), objections=objections)


def _residuals(
    form: Form, solution: LinearFeedback, times: Array, means: Array, controls: Array
) -> Iterator[tuple[str, float, float]]:
    """Yields each equation's text, its largest residual, and its relative root mean square one.

    The scale is the sum of the sizes of the equation's terms, and of its slope in each control
    times that control's size. The slopes give a scale even to an equation with one term, such as
    net demand = 0.
    """
    assert form.market is not None
    spreads = solution.spreads(times)  # These are the players' covariances about their mean.
    variances = {VARIANCES: form.variances_from(times, spreads)} if form.variances else {}

    def evaluate(formula: Formula, shift: Array | float = 0.0) -> Array:
        vector = UncheckedVector([("", formula)])
        return vector(times, means, mean_controls=controls + shift, **variances)

    # A control's size is its root mean square over the players, whose control is −gain × state
    # plus a common term. Its running cost is ½ αᵀN α + uᵀα, which alone would make it about u / N.
    gains = solution.gains(times)
    cost_weights = form.matrices(times).N.mean(axis=0).diagonal()
    control_variances = np.abs(np.sum(gains @ spreads * gains, -1).mean(axis=0))
    control_sizes = np.sqrt(_rms(controls) ** 2 + control_variances)
    linear_costs = _rms(evaluate(form.couplings[2].formula))  # That coupling is u.
    control_sizes += _LEAST_CONTROL * linear_costs / np.where(cost_weights, cost_weights, np.inf)
    shifts = _RELATIVE_STEP * np.diag(control_sizes)[: form.n_player_controls]
    for text, formula in form.market.equations:
        residuals = evaluate(formula)
        terms = [evaluate(term) for term in summands(formula, is_sum)]
        # Each shift is a small share of one control's size, so this is the slope times that size.
        slopes = [(evaluate(formula, shift) - residuals) / _RELATIVE_STEP for shift in shifts]
        scale = sum(map(_rms, terms + slopes))
        relative = np.max(_rms(residuals) / np.where(scale == 0, 1, scale))
        yield text, np.abs(residuals).max(), relative


def _rms(values: Array) -> Array:
    """The root mean square of each component, even if its squares would underflow."""
    rows = values.reshape(-1, values.shape[-1])
    return np.hypot.reduce(rows, initial=0) / len(rows) ** 0.5


def is_sum(formula: Formula) -> bool:
    """Whether the outermost operation of the `formula` adds, subtracts or changes a sign."""
    return formula.operation in ("add", "subtract", "negative")


def summands(formula: Formula, is_divisible: Callable[[Formula], bool]) -> list[Formula]:
    """The distinct terms that are left when every node that `is_divisible` is taken apart."""
    divisible = walk(formula, skip=lambda node: not is_divisible(node))
    nodes = [formula, *(part for node in divisible for part in node.parts)]
    return [node for node in dict.fromkeys(nodes) if not is_divisible(node)]
