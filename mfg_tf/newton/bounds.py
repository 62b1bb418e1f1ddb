"""Numerical checks that a social planner's problem is well posed, when the game is not affine.

`check_bounded_below` looks for a direction in which the cost is unbounded below, by
evaluating it at geometrically growing distances along rays of controls. A cost that keeps falling
has no minimum. Finding no such ray proves nothing.

`check_python_terms` looks for a discontinuity in a coupling that is given as a Python function, by
bisection. The planner needs that coupling's derivative, and finite differences would miss a jump.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import Walk, paths_of, resting_policy, walk
from mfg_tf.quadratic.python_terms import PythonTerm
from mfg_tf.quadratic.terms import Policy

_RAY_LENGTHS = 8.0 ** np.arange(11)
"""The multiples of each ray at which the cost is evaluated, up to about a billion."""
_MOST_DIRECTIONS = 6
"""Rays follow at most this many axes of the control, and as many random mixtures of the axes. More
would find more unbounded costs, and take longer."""
_LEAST_FALL = 1e6
"""The least fall that counts as unbounded, relative to the cost's own size. It is large, so that a
deep but finite minimum is not refused."""

_SEGMENTS = 32
"""The number of random segments between means that are searched for a jump."""
_PIECES = 16
"""Each segment is cut into this many pieces, so that a steep slope does not hide a jump."""
_BISECTIONS = 30
_LEAST_JUMP = 1e-3
"""The least jump that counts, relative to the coupling's range. After the bisections, a square root
changes by less, and that is the steepest continuous function in common use."""


class Unbounded(InputError):
    """The planner's cost has no lower bound, so the game has no social optimum."""


def check_bounded_below(riccati: Riccati, towards: MeanPaths | None = None) -> None:
    """Raises `Unbounded` if the noise-free cost keeps falling along a ray of controls.

    The rays leave the resting policy. They are the `constant_rays`, or else the single ray that
    leads `towards` the centre of some paths, such as those of a descent that did not converge.
    A Nash equilibrium minimises nothing, so its game is not checked.
    """
    if not riccati.problem.objective.has_merit_function:
        return
    problem = riccati.problem.at_level(0)
    gain = riccati.full_gain
    resting = resting_policy(problem, gain)
    start = paths_of(problem, resting)
    if towards:
        move = towards.centre.plus(start, -1)
        rays = move.controls + apply(gain, move.means[:-1])
    else:
        rays = max(rms(start.controls), 1) * constant_rays(problem)
    with np.errstate(all="ignore"):
        costs = np.array([plan_costs(problem, resting, length * rays) for length in _RAY_LENGTHS])
    size = abs(problem.mean_cost(*start).item()) + problem.energy(rays)
    for ray_costs, least_fall in zip(costs.T, _LEAST_FALL * size, strict=True):
        # The last fall must be far larger than the one before, or the cost may be levelling off.
        falls = -np.diff(ray_costs[np.isfinite(ray_costs)][-3:])
        if len(falls) == 2 and falls[0] > 0 and falls[1] > max(4 * falls[0], least_fall):
            raise Unbounded(
                "game.objective = 'social': the planner's cost has no lower bound, since it keeps "
                "falling as the mean control grows; weigh the controls more, shorten the horizon, "
                "or bound what the means can earn"
            )


def constant_rays(problem: Problem) -> Array:
    """Returns piecewise constant controls `[steps, rays, controls]`, each with its opposite.

    A control is held in the first half of the steps, in the second half, in both with a change of
    sign, or throughout.
    """
    is_early = np.arange(problem.steps) < problem.steps / 2
    profiles = np.stack([is_early, ~is_early, 2 * is_early - 1, np.ones(problem.steps)], axis=1)
    mixtures = np.random.default_rng(0).standard_normal([_MOST_DIRECTIONS, problem.controls])
    axes = np.eye(problem.controls)[:_MOST_DIRECTIONS]
    directions = np.concatenate([axes, mixtures]) if len(axes) > 1 else axes
    rays = (profiles[:, :, None, None] * directions).reshape(problem.steps, -1, problem.controls)
    return np.concatenate([rays, -rays], axis=1)


def play_offsets(problem: Problem, policy: Policy, offsets: Array) -> Walk:
    """Plays `policy` without noise, adding `offsets [steps, plans, controls]` to its control."""
    shifted = Policy(policy.gain, lambda step, means: policy.intercept(step, means) - offsets[step])
    return walk(problem, shifted, np.zeros([*offsets.shape[:2], problem.noise.sources]))


def plan_costs(problem: Problem, policy: Policy, offsets: Array) -> Array:
    """Returns the cost of each plan of `play_offsets`, or NaN where the game is undefined."""

    def costs(plans: Array) -> Array:
        means, _, controls, _ = play_offsets(problem, policy, offsets[:, plans])
        return _where_defined(
            lambda some: problem.mean_cost(means[:, some], controls[:, some]), np.arange(len(plans))
        )

    return _where_defined(costs, np.arange(offsets.shape[1]))


def _where_defined(function: Callable[[Array], Array], indices: Array) -> Array:
    """Evaluates `function(indices)`, splitting the batch to give NaN for each index that fails."""
    try:
        return function(indices)
    except Undefined:
        if len(indices) == 1:
            return np.array([np.nan])
        halves = np.array_split(indices, 2)
        return np.concatenate([_where_defined(function, half) for half in halves])


def check_python_terms(problem: Problem, means: Array) -> list[str]:
    """Refuses a planner's Python coupling that jumps near `means`, and returns a warning for each.

    A Nash game needs no derivatives of its couplings, so it is not checked.
    """
    terms = problem.form.python_terms if problem.objective.has_merit_function else ()
    for term in terms:
        _check_continuous(term, problem, means)
    warning = "the planner needs its derivative in the mean, which is taken by finite differences"
    return [f"{term.key}: {warning}" for term in terms]


def _check_continuous(term: PythonTerm, problem: Problem, means: Array) -> None:
    """Bisects segments between random pairs of `means`, keeping the half that changes more.

    A change that survives every bisection is a jump.
    """
    rng = np.random.default_rng(0)
    points = means.reshape(-1, problem.dim)
    times = problem.times[[0, problem.steps // 2, -1]]
    first, last = points[rng.integers(len(points), size=[2, len(times), _SEGMENTS])]
    knots = np.linspace(first, last, _PIECES + 1, axis=1)
    low = knots[:, :-1].reshape(len(times), -1, problem.dim)
    high = knots[:, 1:].reshape(len(times), -1, problem.dim)

    def change(start: Array, end: Array) -> Array:
        return np.abs(term(times, end) - term(times, start)).sum(axis=-1, keepdims=True)

    values = term(times, low)
    least_jump = _LEAST_JUMP * np.ptp(values, axis=1).max() + 1e-6 * np.abs(values).max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_lower = change(low, middle) > change(middle, high)
        low, high = np.where(is_lower, low, middle), np.where(is_lower, middle, high)
    jumps = change(low, high)[..., 0]
    if jumps.max() > least_jump:
        where = low[np.unravel_index(jumps.argmax(), jumps.shape)][:8].round(6).tolist()
        raise InputError(
            f"{term.key}: {term.source} jumps at m = {where}, and with objective: social its "
            "derivative would miss that; smooth it, with tanh for a step"
        )
