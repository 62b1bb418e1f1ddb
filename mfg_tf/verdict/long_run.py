"""The verdict's checks for an infinite horizon: determinacy, stability and truncation.

The *verdict* is the record of a feedback's errors, and of any reasons to reject it.

Determinacy is the Blanchard–Kahn count: an affine game has many stationary equilibria if it has
more stable roots than it needs. A nonlinear game is solved on a finite window of time, of which
only the first steps, called the head, are far enough from the end to be trusted. Its roots are
those of its linearisation at a steady state. Its feedback must stabilise the mean, and must stay
right wherever the population goes after the head.

The solution of an affine game has a `law`, which holds the population's exact moments. The
*coupling test* drives paths from different starts by the same noise, and measures how soon they
meet. The *spread* is the covariance of the players about their mean. A `spectrum` holds the
eigenvalues of the closed loop, and it `settles` if every mode decays.

These checks add to a `Verdict`, which is the record of a feedback's errors. An *objection* makes
the answer fail, and a *caveat* is only a remark for the user.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array, rms
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import control
from mfg_tf.euler.walks import paths_of
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.exact.occupation import JointMomentOccupation
from mfg_tf.exact.saddle_path import SaddlePathRoots
from mfg_tf.feedbacks.exact import solution_until
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.model.game import components
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.steady_state import SteadyStateLinearisation, SteadyStateSearch
from mfg_tf.newton.windows import HorizonTruncation, discretise
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.mixing_time import (
    MAX_ROUND_STEPS,
    N_STARTING_MEANS,
    Settling,
    objection_to_feedback,
    obstacle_to_stationary_law,
    settling_of,
)
from mfg_tf.verdict.sampled import control_error

_MAX_WINDOW_STEPS = 20_000
"""The limit on the steps of a long window, for the sake of time and memory."""
_SAMPLED_PATHS = 256
"""The paths on which a nonlinear game's stability and linearisation are measured."""
_AT_REST = 1e-3
"""A path is at rest if, in the head's last quarter, it moves by under this share of its range."""
_LONGER_WINDOW = 3
"""A path with a trend or a cycle is checked on a window this many times as long."""
_COVERED_DISCOUNT_TIMES = 3.0
"""A head of so many time constants of the discount leaves only 5% of its weight unchecked."""
_COUPLING_DISCOUNT_TIMES = 8.0
"""After so many time constants of the discount, the cost hardly depends on the mixing time."""
_MAX_SPREAD_GROWTH = 1.5
_MAX_MEAN_SQUARE_GROWTH = 4
"""These are the factors by which a second moment may grow over the later half of a long window.
Linear growth gives 2, so a spread that diffuses is reported, while a mean may be a random walk."""

_MANY_EQUILIBRIA = "{} has many stationary equilibria: {}. This is the one that decays fastest"
_WINDOW_TOO_SHORT = (
    "the players look further ahead than the longest window that is solved: give a finite horizon, "
    "which is another game"
)
_SPREAD_GROWS = "the players' spread in {} grows without bound"
_MEAN_SQUARE_GROWS = "the mean square of the mean of {} grows without bound"
_NOT_SETTLED = (
    "the population has not settled by t = {:.3g}, and the answer holds only up to then; give a "
    "finite horizon, which is another game"
)
_NO_STEADY_STATE = "a mode of the population's mean does not decay, so there is no steady state"
_UNSTABLE = "this feedback does not stabilise the mean, and the game may have none that does"
NO_AVERAGE = "the long-run average cost cannot be found: {}; give a discount, or a finite horizon"


def on_long_window(solution: LinearFeedback, time_constants: float = 16) -> LinearFeedback:
    """Extends the solution to a window so long that its later half can stand for all later times.

    The window spans so many `time_constants` of the spectrum's `memory`, which is the time in which
    late costs are discounted away or become all alike.
    """
    problem, discount = solution.problem, solution.form.discount
    length = min(problem.horizon, time_constants / discount) if discount else problem.horizon
    length = max(length, time_constants * solution.spectrum.memory)
    # An exact solution in continuous time needs no steps, so its window has no limit.
    has_steps = not (solution.law and solution.is_continuous)
    return solution_until(
        solution, min(length, _MAX_WINDOW_STEPS * problem.dt) if has_steps else length
    )


def linearise_at_steady_state(
    solution: LinearFeedback, means: Array
) -> SteadyStateLinearisation | None:
    """Linearises the game, with no noise, at a steady state near where the paths `means` arrive.

    The search starts from their average at the end of the head. The result is None if it fails.
    """
    with contextlib.suppress(InputError, NumericalFailure):
        reached = means[solution.problem.head].mean(axis=0)
        return SteadyStateSearch(has_noise=False)(solution.form, reached)
    return None


def with_long_run(verdict: Verdict, solution: LinearFeedback, tolerance: float) -> Verdict:
    """Adds the `determinacy` and the `roots`, and any caveats and objections about the long run."""
    if solution.law:
        return verdict.adding(*_affine_long_run(solution, solution.law))
    problem = solution.problem
    has_common_noise = problem.epsilon != 0
    rng = np.random.default_rng(0)
    means, controls = solution.sample(problem.times, rng, _SAMPLED_PATHS if has_common_noise else 1)
    figures: dict[str, Any] = {"determinacy": "unknown", "roots": []}
    # Private noise that multiplies a state can make the spread grow, though the closed loop decays.
    caveats = _growing_spread_caveats(solution) if solution.form.scaled_noises else []
    if linearised := linearise_at_steady_state(solution, means):
        roots = linearised.solution.roots
        figures["roots"] = _roots_for_json(roots)
        if roots.stable > roots.needed:
            caveats.append(_MANY_EQUILIBRIA.format("linearised, this game", roots))
        figures["linearisation_gap"] = _linearisation_gap(solution, linearised, means, controls)
    objections = [] if _is_stable(solution, rng, means.shape[1]) else [_UNSTABLE]
    is_at_rest = not has_common_noise and steady_state_of_path(solution) is not None
    if not (objections or is_at_rest):
        # The mean is stable but keeps moving, so the feedback must stay right after the head.
        check = _objection_beyond_head if has_common_noise else _objection_to_moving_path
        if objection := check(solution, tolerance):
            objections.append(objection)
        can_settle = solution.spectrum.of_mean.settles
        if has_common_noise and not can_settle:
            # A mode that does not decay is harmless if neither the start nor the noise moves it.
            can_settle = SteadyStateSearch()(solution.form).is_confined
        if not (objections or can_settle):
            caveats.append(_NO_STEADY_STATE)
    # An error at the window's end reaches the head, unless the path has come to rest before it.
    if problem.truncation.terminal_error_share > tolerance and not is_at_rest:
        objections.append(_WINDOW_TOO_SHORT)
    objections = list(dict.fromkeys(objections + verdict.objections))
    return replace(verdict.adding(figures, caveats), objections=objections)


def _affine_long_run(solution: LinearFeedback, law: Law) -> tuple[dict[str, Any], list[str]]:
    """The figures and caveats of an affine game. Coupled Riccati equations give no roots."""
    form = solution.form
    roots = None if form.is_coupled else solve_stationary(form).roots
    if not roots:
        return {"determinacy": "unknown", "roots": []}, _unbounded_moment_caveats(law)
    has_many = roots.stable > roots.needed
    figures = {"determinacy": "many" if has_many else "unique", "roots": _roots_for_json(roots)}
    return figures, [_MANY_EQUILIBRIA.format("this game", roots)] if has_many else []


def steady_state_of_path(solution: LinearFeedback) -> SteadyStateLinearisation | None:
    """Linearises a game with no common noise where its path comes to rest, or returns None.

    A mode that does not decay may be at rest all the same, as a constant factor is. In that case
    the test is whether the mean has stopped moving.
    """
    problem, policy = solution.problem, solution.before_extrapolation.policy
    paths = paths_of(problem, policy)
    if solution.spectrum.of_mean.settles:
        is_at_rest = HorizonTruncation().has_settled(problem, policy, paths)
    else:
        means = paths.means[: problem.head + 1]
        late = means[problem.times[: len(means)] >= 0.75 * problem.times[problem.head]]
        # The problem's `resolution` is a distance that cannot be told from rounding error.
        allowed = _AT_REST * np.ptp(means, axis=0) + problem.resolution(means)
        is_at_rest = (np.ptp(late, axis=0) <= allowed).all()
    return linearise_at_steady_state(solution, paths.means) if is_at_rest else None


def _objection_to_moving_path(solution: LinearFeedback, tolerance: float) -> str:
    """Objects to a deterministic path that has not come to rest, or returns an empty string.

    The last feedback is held for all later times. That may stay right if the mean has a trend or a
    cycle, so such a path passes if its control's error on a longer window is under the `tolerance`.
    """
    problem = solution.problem
    objection = _NOT_SETTLED.format(problem.times[problem.head])
    if solution.spectrum.of_mean.settles:  # It has no trend or cycle, and should have come to rest.
        return objection
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        held = solution.before_extrapolation.on_window_until(_LONGER_WINDOW * problem.horizon)
        longer = discretise(held.form, held.problem.grid)
        linear = Linearisation.of(Riccati.of(longer), paths_of(longer, held.policy))
        if control_error(linear, held.policy, np.random.default_rng(0)) < tolerance:
            return ""
    return objection


def _objection_beyond_head(solution: LinearFeedback, tolerance: float) -> str:
    """Checks a learnt feedback where common noise takes the population after the window's head.

    With no discount, that is the mean's stationary distribution. With one, it is its distribution
    at an exponential random time with the discount's rate. The result is an objection, or is empty.
    """
    problem, discount = solution.problem, solution.form.discount
    if not discount:
        obstacle = obstacle_to_stationary_law(solution, tolerance)
        return NO_AVERAGE.format(obstacle) if obstacle else ""
    if discount * problem.times[problem.head] >= _COVERED_DISCOUNT_TIMES:
        return ""
    settling = settling_for_cost(solution)
    if settling.is_prompt:  # The mean settles early enough for training to have seen where it goes.
        return ""
    rng = np.random.default_rng(0)
    # The times are capped once the mean has settled, or the discount has left almost no weight.
    longest = min(
        2 * settling.time,
        2 * _COVERED_DISCOUNT_TIMES / discount,
        MAX_ROUND_STEPS * problem.dt,
    )
    times = np.minimum(np.sort(rng.exponential(1 / discount, N_STARTING_MEANS)), longest)
    means = solution_until(solution, longest).sample(times, rng, N_STARTING_MEANS)[0]
    # The diagonal takes each path at its own time.
    return objection_to_feedback(solution, np.einsum("kki->ki", means), tolerance)


def settling_for_cost(solution: LinearFeedback) -> Settling:
    """Runs the coupling test, but only for as long as matters to a discounted cost."""
    discount = solution.form.discount
    return settling_of(solution, _COUPLING_DISCOUNT_TIMES / discount if discount else math.inf)


def _unbounded_moment_caveats(law: Law) -> list[str]:
    """Names a state whose second moment is unbounded, under multiplicative noise or regimes."""
    occupation = occupation_of(law)
    if not isinstance(occupation, JointMomentOccupation):
        return []
    form = law.form
    names = components(form.names.states | form.names.factors)
    # The moments are those of (x − m, m, 1), for a player's state x and the mean m.
    # Each unit vector picks one component's mean square, and is the same in every regime.
    units = np.tile(np.eye(form.states + form.dim + 1)[:-1], [len(law.conditional_laws), 1, 1])
    spread_grows, mean_grows = np.split(np.isinf(occupation.limit(units, units)), [form.states])
    return [
        message.format(names[grows.argmax()])
        for message, grows in ((_SPREAD_GROWS, spread_grows), (_MEAN_SQUARE_GROWS, mean_grows))
        if grows.any()
    ]


def _growing_spread_caveats(solution: LinearFeedback) -> list[str]:
    """Names a state in which the players' variance is still growing late in a long window."""
    longer = on_long_window(solution)
    names = components(solution.form.names.states)
    middle, end = np.einsum("kii->ki", longer.spreads(longer.problem.horizon * np.array([0.5, 1])))
    grows = ~(end <= _MAX_SPREAD_GROWTH * middle)  # A NaN counts as growth.
    return [_SPREAD_GROWS.format(names[grows.argmax()])] if grows.any() else []


def _roots_for_json(roots: SaddlePathRoots) -> list[str | float]:
    """JSON has no complex numbers, so those become text that Python's `complex` can parse."""
    return [f"{root:.12g}" if root.imag else root.real for root in roots.shown]


def _linearisation_gap(
    solution: LinearFeedback, linearised: SteadyStateLinearisation, means: Array, controls: Array
) -> float:
    """The relative distance from the mean control to the linearised game's, over the head."""
    (gain,), intercept = linearised.policy(1)
    head = slice(solution.problem.head)
    linear_controls = control(gain, means[head], intercept(0, means[head]))
    return rms(controls[head] - linear_controls) / (rms(controls[head]) or 1)


def _is_stable(solution: LinearFeedback, rng: np.random.Generator, paths: int) -> bool:
    """Whether the mean's discounted mean square grows only slowly, late in a long window."""
    longer = on_long_window(solution)
    times = longer.problem.horizon * np.array([0.5, 1])
    with np.errstate(all="ignore"):
        means = longer.sample(times, rng, paths)[0]
        middle, end = (rms(sample - solution.form.initial.mean) ** 2 for sample in means)
    rounding = solution.problem.resolution(means[0]) ** 2
    discounted_end = end * math.exp(-solution.form.discount * times[0])
    return discounted_end <= _MAX_MEAN_SQUARE_GROWTH * middle + rounding
