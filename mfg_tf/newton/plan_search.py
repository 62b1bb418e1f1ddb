"""A heuristic global search of a social planner's non-convex cost, by scans along lines.

A *plan* is a known feedback plus an open-loop offset to the mean control, and a *ray* is the set of
all multiples of one offset. The noise-free cost is evaluated along many rays. A convex cost rises
ever more steeply along each, so a ray on which it falls again or levels off has crossed a ridge
into another basin. `PlanSearch` returns such plans as the starts of a multistart minimisation. If
the cost keeps falling, it has no minimum, and `check_bounded_below` refuses the game.

Some rays hold a control constant. Others steer the mean to a *bend* of the game's formulas, such as
the centre of a sigmoid or of a bell curve, by minimum-energy control.

The *effort* of a plan is the part of its cost that is quadratic in the control a, ½ aᵀN a summed
over time with the discount. The *floor* is the least value, over all plans, of the cost less half
the effort. So a plan that is cheaper than the known one has

    effort ≤ 2 (the known plan's cost − floor)

A first scan at geometrically growing lengths estimates the floor. A second, evenly spaced scan
covers the lengths that this bound allows.

A planner also needs the derivative of any term that is given as a Python function of the mean, and
finite differences would miss a jump. `check_python_terms` looks for one by bisection along lines.

`problem.objective.has_merit_function` is true exactly for a planner. `problem.at_level(0)` is the
game without its common noise, and `problem.mean_cost` is the cost of a path of the mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, matrix_root, quadratic, rms
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import MeanPaths, Problem
from mfg_tf.euler.walks import paths_of, resting_policy, walk
from mfg_tf.exact.clocks import batches
from mfg_tf.language.formulas import Formula
from mfg_tf.model.python_terms import PythonTerm
from mfg_tf.model.vectors import undefined_as_nan
from mfg_tf.newton.iteration import AffineFeedback
from mfg_tf.quadratic.affinity import bends, curved_arguments
from mfg_tf.quadratic.terms import Policy

_GEOMETRIC_LENGTHS = 2.0 ** np.arange(-4, 13)
"""The lengths of the first scan. At the length 1, a ray's effort is `PlanSearch._unit_effort`."""
_GAPS_FROM_BEND = 2.0 ** -np.arange(1, 12, 1.5)
_LENGTHS_NEAR_BEND = np.concatenate([1 - _GAPS_FROM_BEND, [1], 1 + _GAPS_FROM_BEND, [2]])
"""More lengths for a ray that reaches a bend at the length 1. They cluster about the bend, since
the basin there may be narrow."""
_ZERO_BISECTIONS = 30
"""The bisections that locate a change of sign along a ray, to a billionth of their bracket."""
_EVEN_LENGTHS = 40
"""The number of lengths in the second scan. More would find a narrower basin that no formula
points to, and take longer."""
_MOST_BENDS = 16
"""The most bends to aim at in the terminal cost, and again in the running terms."""
_ONSET_RATIO = 8
"""One ray holds the mean at a bend of a running term from half of the horizon on. Others do so
from times that are each earlier by this factor. A smaller ratio makes more rays."""
_MOST_STARTS = 3
"""The most starting paths to return. Each costs a descent by Newton's method."""
_SAME_BASIN = 0.3
"""A start is dropped if its distance from a cheaper start is within this fraction of its distance
from the known plan."""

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
_JUMP_BISECTIONS = 30
"""The bisections of each piece, which leave a billionth of its length."""
_LEAST_JUMP = 1e-3
"""The least jump that counts, relative to the function's range. After the bisections, a square root
changes by less, and that is the steepest continuous function in common use."""


class _Target(NamedTuple):
    """A request for a ray that brings `formula` to 0 at these `steps`."""

    formula: Formula
    steps: Array
    must_return: bool = False
    """Whether the mean must then come back, to end where the known plan does."""


@dataclass(frozen=True)
class PlanSearch:
    """The search around a `known` path, in a noise-free `problem` whose players use this `gain`.

    The gain η is the slope of a player's feedback α = −(η x + h) in their own state x.
    """

    problem: Problem
    gain: Array
    known: MeanPaths

    def starts(self) -> list[MeanPaths]:
        """Returns the cheapest distinct paths that lie beyond a ridge, or beat the known plan."""
        with np.errstate(all="ignore"), undefined_as_nan():
            constant = constant_rays(self.problem)
            aimed = np.concatenate([self._rays_to_bends(), self._rays_to_zeros(constant)], axis=1)
            rays = np.concatenate([aimed, constant], axis=1)
            lengths, costs = self._scan(rays, aimed.shape[1])
            places = self._beyond_ridges(lengths, costs)
            paths = [self._play(lengths[ray, index] * rays[:, [ray]]) for ray, index in places]
        return _distinct(paths, self.known)[:_MOST_STARTS]

    @cached_property
    def _policy(self) -> Policy:
        """The feedback that follows the known path, and corrects a deviation by the gain."""
        return AffineFeedback(self.known, self.gain).policy(self.gain)

    def _play(self, offsets: Array) -> MeanPaths:
        """Returns the paths of the known feedback plus `offsets [steps, plans, controls]`."""
        return play_offsets(self.problem, self._policy, offsets)

    @cached_property
    def _time_weights(self) -> Array:
        """The weight of each step in the cost, which is its length times its discount factor."""
        return self.problem.grid.widths * self.problem.discounts[:-1]

    def _effort(self, controls: Array) -> Array:
        """Returns the effort `[plans]` of `controls [steps, plans, controls]`."""
        return self._time_weights @ quadratic(controls, self.problem.operators.N, controls) / 2

    @cached_property
    def _known_cost(self) -> float:
        return float(self.problem.mean_cost(*self.known).item())

    @cached_property
    def _unit_effort(self) -> float:
        """The scale of effort in this game: the known plan's cost or effort, and at least 1."""
        return max(abs(self._known_cost), float(self._effort(self.known.controls)[0]), 1.0)

    def _responses(self, offsets: Array) -> MeanPaths:
        """Returns the derivative of the paths along each offset, by forward differences."""
        # Each offset is scaled to 1e-4 of the game's own size, so that the response is linear.
        sizes = 1e-4 * np.sqrt(self._unit_effort / self._effort(offsets).clip(1e-300))[:, None]
        moves = self._play(sizes * offsets).plus(self.known, -1)
        return MeanPaths(*(np.nan_to_num(values / sizes, posinf=0, neginf=0) for values in moves))

    def _targets(self, find: Callable[[Formula], list[Formula]]) -> list[_Target]:
        """Makes targets of the expressions that `find` picks out of the costs and the drifts."""
        form = self.problem.form
        last = self.problem.steps
        running = [cost.at_means for cost in form.running]
        running += [motion.drift for motion in form.motions.values()]
        at_end = [expression for cost in form.terminal for expression in find(cost.at_means)]
        on_the_way = [expression for formula in running for expression in find(formula)]
        targets = [_Target(bend, np.array([last])) for bend in at_end[:_MOST_BENDS]]
        # An onset is the step from which a ray holds the mean at a bend of a running term.
        onsets = np.unique(last // 2 // _ONSET_RATIO ** np.arange(6))
        if form.is_discrete_time:
            # A descent cannot slide a move between periods, so each of the first five is an onset.
            onsets = np.union1d(onsets, np.arange(min(last, 5)))
        for bend in on_the_way[:_MOST_BENDS]:
            targets += [_Target(bend, _some_steps(onset, last - 1)) for onset in onsets]
            if at_end:  # A plan may visit one well of the cost on its way to another.
                middle = _some_steps(2 * last // 5, 3 * last // 5)
                targets.append(_Target(bend, middle, must_return=True))
        return targets

    def _evaluate(self, formula: Formula, steps: Array, paths: MeanPaths) -> Array:
        """Evaluates `formula` as `[plans, steps × size]`, on `paths` that have only those steps."""
        inputs = {"means": paths.means, "mean_controls": paths.controls}
        values = formula.evaluate(self.problem.times[steps], **inputs)
        return values.swapaxes(0, 1).reshape(values.shape[1], -1)

    def _rays_to_zeros(self, constant: Array) -> Array:
        """Returns rays to the bends where a nonlinear expression changes sign, as |m|² − 1 does.

        Each expression gets the `constant` ray that brings it to 0 with the least effort, scaled to
        arrive at the length 1.
        """
        targets = self._targets(curved_arguments)
        rays = [constant[:, :0]]  # An empty array, which has the right shape if no ray is found.
        if not targets:
            return rays[0]
        moves = self._responses(constant)
        units = np.sqrt(self._unit_effort / self._effort(moves.controls).clip(1e-300))
        for argument, steps, _ in targets:
            lengths = self._first_zeros(argument, steps[:1], moves, units)
            if np.isfinite(lengths).any():
                ray = int(lengths.argmin())
                rays.append(lengths[ray] * units[ray] * constant[:, [ray]])
        return np.concatenate(rays, axis=1)

    def _first_zeros(self, argument: Formula, step: Array, moves: MeanPaths, units: Array) -> Array:
        """Finds by bisection how far along each of the `moves` the `argument` changes sign.

        The lengths are multiples of the `units`, and are infinite where no change is seen.
        """
        known, moves = _at_steps(self.known, step), _at_steps(moves, step)

        def has_crossed(lengths: Array) -> Array:
            moved = known.plus(MeanPaths(*((lengths * units)[:, None] * part for part in moves)))
            signs = self._evaluate(argument, step, moved) * self._evaluate(argument, step, known)
            return signs[:, 0] < 0

        # The bracket ends at the shortest of the geometric lengths that has crossed.
        high = np.full(len(units), np.inf)
        for length in _GEOMETRIC_LENGTHS[::-1]:
            high[has_crossed(np.full(len(units), length))] = length
        low = np.zeros(len(units))
        for _ in range(_ZERO_BISECTIONS):
            middle = (low + high) / 2
            is_past = has_crossed(middle) | np.isinf(high)
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return high

    def _rays_to_bends(self) -> Array:
        """Returns offsets `[steps, rays, controls]` that reach each bend with the least effort."""
        problem = self.problem
        targets = self._targets(bends)
        if not targets:
            return np.zeros([problem.steps, 0, problem.controls])
        basis = self._basis()
        moves = self._responses(basis)
        weighted = self._time_weights[:, None, None] * (moves.controls @ problem.matrices.N)
        # In these coordinates, the solution of least norm is the one that takes the least effort.
        whitening = matrix_root(np.einsum("kic,kjc->ij", weighted, moves.controls), -0.5)
        coefficients = [self._least_effort_mix(target, moves, whitening) for target in targets]
        return np.einsum("ri,kic->krc", np.array(coefficients), basis)

    def _basis(self) -> Array:
        """Returns offsets `[steps, basis, controls]` that each hold one control over one span.

        The early spans are short, to allow a quick move. A game with many controls gets only two
        spans, to keep the basis small.
        """
        steps, controls = self.problem.steps, self.problem.controls
        # The spans end at 1, 3/4, 1/2, 1/4, …, 1/128 of the steps, and after each of the first six.
        if controls <= 8:
            ends = np.append(steps * np.append(2.0 ** -np.arange(8), 3 / 4), np.arange(1, 7))
        else:
            ends = steps * np.array([1 / 4, 1])
        spans = np.unique(np.ceil(ends)).searchsorted(np.arange(steps), side="right")
        inside = spans[:, None] == np.unique(spans)  # Whether each step is in each span.
        return (inside[:, :, None, None] * np.eye(controls)).reshape(steps, -1, controls)

    def _least_effort_mix(self, target: _Target, moves: MeanPaths, whitening: Array) -> Array:
        """Finds by least squares the mix of `moves` that brings an affine target nearest to 0."""
        from scipy.linalg import null_space

        bend, steps, must_return = target
        known, moves_at_steps = _at_steps(self.known, steps), _at_steps(moves, steps)
        values = np.nan_to_num(self._evaluate(bend, steps, known))
        slopes = (np.nan_to_num(self._evaluate(bend, steps, moves_at_steps.plus(known))) - values).T
        mixes = whitening
        if must_return:  # Allow only the mixes that leave the final mean unchanged.
            mixes = whitening @ null_space(moves.means[-1].T @ whitening)
        return mixes @ np.linalg.lstsq(slopes @ mixes, -values[0], rcond=1e-4)[0]

    def _scan(self, rays: Array, aimed_count: int) -> tuple[Array, Array]:
        """Returns increasing lengths `[rays, lengths]` along each ray, and the cost at each.

        The first `aimed_count` rays reach a bend at the length 1. The cost is given as infinite
        beyond twice the length that a better plan could afford.
        """
        unit = self._unit_effort
        efforts = self._effort(self._responses(rays).controls)[:, None]
        efforts = np.where(efforts > 0, efforts, unit)  # A bend may lie on the known path.
        unit_lengths = np.sqrt(unit / efforts)
        bend_lengths = unit_lengths.copy()
        bend_lengths[:aimed_count] = 1
        lengths = np.hstack([unit_lengths * _GEOMETRIC_LENGTHS, bend_lengths * _LENGTHS_NEAR_BEND])
        costs = self._costs(rays, lengths)
        # Only half of the effort is subtracted, since a cross term may repay some of it.
        floor = np.min(costs - efforts * lengths**2 / 2, initial=self._known_cost)
        # Effort grows as the square of the length, so the module's bound on it limits the length.
        affordable = np.sqrt(2 * (self._known_cost - floor) / efforts)
        longest = np.minimum(affordable, lengths.max(axis=1, keepdims=True))
        even = longest * np.arange(_EVEN_LENGTHS + 1) / _EVEN_LENGTHS
        lengths = np.hstack([lengths, even])
        costs = np.hstack([costs, self._costs(rays, even)])
        order = np.argsort(lengths, axis=1)
        lengths, costs = (np.take_along_axis(table, order, axis=1) for table in (lengths, costs))
        return lengths, np.where(lengths <= 2 * longest, costs, np.inf)

    def _costs(self, rays: Array, lengths: Array) -> Array:
        """Returns the cost at `lengths [rays, lengths]`, or infinity where it is undefined."""
        # Each pair of a ray and a length is one plan. The plans run in batches that fit in memory.
        ray_indices = np.indices(lengths.shape)[0].ravel()
        flat = lengths.ravel()
        costs = [
            plan_costs(self.problem, self._policy, rays[:, ray_indices[batch]] * flat[batch, None])
            for batch in batches(len(flat), max(self.problem.steps * self.problem.dim // 4, 1))
        ]
        return np.nan_to_num(np.concatenate(costs), nan=np.inf, posinf=np.inf).reshape(
            lengths.shape
        )

    def _beyond_ridges(self, lengths: Array, costs: Array) -> list[tuple[int, int]]:
        """Returns the cheapest points past a ridge, each as a ray and an index into its lengths.

        A ray is past a ridge where its cost rises less than half as steeply as it has before, or
        where it is cheaper than the known plan.
        """
        rounding = 1e-9 * abs(self._known_cost)
        places = []
        for ray, (ray_lengths, ray_costs) in enumerate(zip(lengths, costs, strict=True)):
            is_new_length = np.diff(ray_lengths, prepend=-1) > 1e-9 * ray_lengths
            rows = np.flatnonzero(np.isfinite(ray_costs) & is_new_length)
            widths, rises = np.diff(ray_lengths[rows]), np.diff(ray_costs[rows])
            steepest = np.maximum.accumulate(rises / widths)
            is_beyond = (steepest > 0) & (rises + rounding < steepest * widths / 2)
            is_beyond |= ray_costs[rows[1:]] < self._known_cost - rounding
            if is_beyond.any():
                beyond = rows[1:][is_beyond]
                places.append((ray, int(beyond[ray_costs[beyond].argmin()])))
        # Several rays may lead to one basin, so more are kept than will be used.
        return sorted(places, key=lambda place: costs[place])[: 4 * _MOST_STARTS]


def _some_steps(first: int, last: int) -> Array:
    """Samples the steps from `first` to `last`: some evenly spaced, and more near the first."""
    even = np.linspace(0, last - first, 16)
    early = np.geomspace(1, last - first + 1, 8) - 1
    return first + np.unique(np.rint(np.append(even, early)).astype(int))


def _at_steps(paths: MeanPaths, steps: Array) -> MeanPaths:
    """Selects `steps` of the paths. The horizon has no control, so it takes the last step's."""
    return MeanPaths(paths.means[steps], paths.controls[np.minimum(steps, len(paths.controls) - 1)])


def _distinct(paths: list[MeanPaths], known: MeanPaths) -> list[MeanPaths]:
    """Drops each path that is so close to an earlier one that both probably lie in one basin."""
    kept: list[MeanPaths] = []
    for path in paths:
        radius = _SAME_BASIN * np.linalg.norm(path.means - known.means)
        if all(np.linalg.norm(path.means - other.means) > radius for other in kept):
            kept.append(path)
    return kept


class Unbounded(InputError):
    """The planner's cost has no lower bound, so the game has no social optimum."""


def check_bounded_below(riccati: Riccati, towards: MeanPaths | None = None) -> None:
    """Raises `Unbounded` if the noise-free cost keeps falling along a ray of controls.

    The rays leave the `resting_policy`, which is the solvers' first guess. They are the
    `constant_rays`, or else the single ray that leads `towards` the centre of some paths, such as
    those of a descent that did not converge. Finding no such ray proves nothing.

    A Nash equilibrium minimises nothing, so its game is not checked.
    """
    if not riccati.problem.objective.has_merit_function:
        return
    problem = riccati.problem.with_noise_level(0)
    gain = riccati.full_gain
    resting = resting_policy(problem, gain)
    start = paths_of(problem, resting)
    if towards:  # The offset must also cancel the feedback's response to the move of the mean.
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


def play_offsets(problem: Problem, policy: Policy, offsets: Array) -> MeanPaths:
    """Plays `policy` without noise, adding `offsets [steps, plans, controls]` to its control."""
    shifted = Policy(policy.gain, lambda step, means: policy.intercept(step, means) - offsets[step])
    return walk(problem, shifted, np.zeros([*offsets.shape[:2], problem.noise.sources])).mean_paths


def plan_costs(problem: Problem, policy: Policy, offsets: Array) -> Array:
    """Returns the cost of each plan of `play_offsets`, or NaN where the game is undefined."""

    def costs(plans: Array) -> Array:
        means, controls = play_offsets(problem, policy, offsets[:, plans])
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
    """Refuses a planner's Python term that jumps near `means`, and returns a warning for each.

    A Nash game needs no derivatives of such terms, so it is not checked.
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
    # The second term keeps rounding error in a nearly constant function from counting as a jump.
    least_jump = _LEAST_JUMP * np.ptp(values, axis=1).max() + 1e-6 * np.abs(values).max()
    for _ in range(_JUMP_BISECTIONS):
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
