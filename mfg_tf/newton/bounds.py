"""Whether the planner's cost has a lower bound.

In a game that is not affine, a cost that keeps falling along a ray of controls shows that it has
none, and finding no such ray proves nothing.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import paths_of, resting_policy, walk
from mfg_tf.quadratic.python_terms import PythonTerm
from mfg_tf.quadratic.terms import Policy

_STRETCHES = 8.0 ** np.arange(11)
_DIRECTIONS = 6
"""Rays go along so many of the controls' axes at most, and as many mixtures of them."""
_FALL = 1e6
"""The least fall that counts, over the cost's own size. It must also not be levelling off."""


class Unbounded(InputError):
    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"game.objective = 'social': the planner's cost has no lower bound, {evidence}; weigh "
            "the controls more, shorten the horizon, or bound what the means can earn"
        )


def check_rays(riccati: Riccati, towards: MeanPaths | None = None) -> None:
    """Tries a few rays with no noise, or else the one `towards` some paths."""
    problem, gain = riccati.problem.at_level(0), riccati.full_gain
    resting = resting_policy(problem, gain)
    start = paths_of(problem, resting)
    if towards:
        move = towards.centre.plus(start, -1)
        rays = move.controls + apply(gain, move.means[:-1])
    else:
        rays = max(rms(start.controls), 1) * steady_rays(problem)
    with np.errstate(all="ignore"):
        costs = np.array([plan_costs(problem, resting, stretch * rays) for stretch in _STRETCHES])
    size = abs(problem.mean_cost(*start).item()) + problem.energy(rays)
    for along, least in zip(costs.T, _FALL * size, strict=True):
        falls = -np.diff(along[np.isfinite(along)][-3:])
        if len(falls) == 2 and falls[0] > 0 and falls[1] > max(4 * falls[0], least):
            raise Unbounded("since it keeps falling as the mean control grows")


def shifted(policy: Policy, offsets: Array) -> Policy:
    """The `policy` with `offsets [steps, …, controls]` added to its control."""
    return Policy(policy.gain, lambda step, means: policy.intercept(step, means) - offsets[step])


def steady_rays(problem: Problem) -> Array:
    """`[steps, rays, controls]`: controls that are held throughout, or early, or late."""
    is_early = np.arange(problem.steps) < problem.steps / 2
    profiles = np.stack([is_early, ~is_early, 2 * is_early - 1, np.ones(problem.steps)], axis=1)
    mixtures = np.random.default_rng(0).standard_normal([_DIRECTIONS, problem.controls])
    axes = np.eye(problem.controls)[:_DIRECTIONS]
    directions = np.concatenate([axes, mixtures]) if len(axes) > 1 else axes
    rays = (profiles[:, :, None, None] * directions).reshape(problem.steps, -1, problem.controls)
    return np.concatenate([rays, -rays], axis=1)


def plan_costs(problem: Problem, resting: Policy, offsets: Array) -> Array:
    """The cost of adding each of the `offsets` to the control, or NaN where it is undefined."""

    def costs(rays: Array) -> Array:
        quiet = np.zeros([problem.steps, len(rays), problem.noise.sources])
        means, _, controls, _ = walk(problem, shifted(resting, offsets[:, rays]), quiet)
        return _where_defined(
            lambda some: problem.mean_cost(means[:, some], controls[:, some]), np.arange(len(rays))
        )

    return _where_defined(costs, np.arange(offsets.shape[1]))


def _where_defined(function: Callable[[Array], Array], indices: Array) -> Array:
    try:
        return function(indices)
    except Undefined:
        if len(indices) == 1:
            return np.array([np.nan])
        return np.concatenate([_where_defined(function, one) for one in np.array_split(indices, 2)])


_PIECES, _SEGMENTS, _BISECTIONS = 16, 32, 30
_LEAST_JUMP = 1e-3
"""Of the coupling's range. A square root, the steepest continuous usual case, leaves less."""


def check_python_terms(problem: Problem, means: Array) -> list[str]:
    """What to warn a planner of, once its Python couplings are seen not to jump near `means`."""
    terms = problem.form.python_terms if problem.planner else ()
    for term in terms:
        _check_continuous(term, problem, means)
    how = "the planner needs its derivative in the mean, which is taken by finite differences"
    return [f"{term.key}: {how}" for term in terms]


def _check_continuous(term: PythonTerm, problem: Problem, means: Array) -> None:
    """Refuses a jump in a Python coupling, which finite differences would not show a planner.

    It bisects segments between some of the `means`, keeping the half that changes more.
    """
    rng, points = np.random.default_rng(0), means.reshape(-1, problem.dim)
    times = problem.times[[0, problem.steps // 2, -1]]
    first, last = points[rng.integers(len(points), size=[2, len(times), _SEGMENTS])]
    knots = np.linspace(first, last, _PIECES + 1, axis=1)
    low, high = (one.reshape(len(times), -1, problem.dim) for one in (knots[:, :-1], knots[:, 1:]))

    def change(start: Array, end: Array) -> Array:
        return np.abs(term(times, end) - term(times, start)).sum(axis=-1, keepdims=True)

    values = term(times, low)
    least = _LEAST_JUMP * np.ptp(values, axis=1).max() + 1e-6 * np.abs(values).max()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_lower = change(low, middle) > change(middle, high)
        low, high = np.where(is_lower, low, middle), np.where(is_lower, middle, high)
    if (jumps := change(low, high)[..., 0]).max() > least:
        where = low[np.unravel_index(jumps.argmax(), jumps.shape)][:8].round(6).tolist()
        raise InputError(
            f"{term.key}: {term.source} jumps at m = {where}, and with objective: social its "
            "derivative would miss that; smooth it, with tanh for a step"
        )
