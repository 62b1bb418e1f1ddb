"""A search for plans in other basins of the planner's cost, from which to descend again.

The cost is scanned without noise, along rays of plans that leave the best known one. Some rays hold
a control steady. The others lead, with the least effort, to where the game's formulas bend. A ray
on which the cost falls again, or levels off, has crossed a ridge.

A better plan cannot spend more on control than the known plan costs above the floor, which is the
least that the rest of the cost can be. A first scan at growing distances estimates that floor, and
a second, even one covers the distances that it leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, matrix_root, quadratic
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import walk
from mfg_tf.exact.clocks import batches
from mfg_tf.language.formulas import Formula
from mfg_tf.newton.bounds import plan_costs, shifted, steady_rays
from mfg_tf.newton.iteration import AffineFeedback
from mfg_tf.quadratic.bends import bends, curved_arguments
from mfg_tf.quadratic.terms import Policy
from mfg_tf.quadratic.vectors import undefined_as_nan

_GROWING = 2.0 ** np.arange(-4, 13)
"""The lengths of the first scan. At the length 1, a ray spends as much on control as the known
plan costs in all."""
_NEAR_BEND = 2.0 ** -np.arange(1, 12, 1.5)
_PAST_BEND = np.concatenate([1 - _NEAR_BEND, [1], 1 + _NEAR_BEND, [2]])
"""More lengths for a ray that reaches a bend at the length 1. They crowd about it."""


class _Target(NamedTuple):
    """A ray is sought on which the `formula` is 0 at these `steps`."""

    formula: Formula
    steps: Array
    returns: bool = False
    """Whether the mean must then come back, to end where the known plan does."""


@dataclass(frozen=True)
class PlanSearch:
    """The search around a `known` path of the mean, with no noise and with the players' `gain`."""

    problem: Problem
    gain: Array
    known: MeanPaths
    even_lengths: int = 40
    """The number of lengths in the second scan. More would find a narrower basin that no formula
    points to."""
    most_bends: int = 16
    onset_ratio: int = 8
    """A ray holds the mean at a bend of a running term from half of the horizon on. Others do so
    from times that are each so many times earlier, down to the first step."""
    most_starts: int = 3
    """Each costs a descent by Newton's method."""

    def starts(self) -> list[MeanPaths]:
        """The cheapest paths that lie beyond a ridge, of which a convex cost has none."""
        with np.errstate(all="ignore"), undefined_as_nan():
            steady = steady_rays(self.problem)
            to_bends = np.concatenate([self._rays_to_bends(), self._rays_to_zeros(steady)], axis=1)
            rays = np.concatenate([to_bends, steady], axis=1)
            lengths, costs = self._scan(rays, to_bends.shape[1])
            places = self._beyond_ridges(lengths, costs)
            found = [self._play(lengths[ray, k] * rays[:, [ray]]) for ray, k in places]
        return _distinct(found, self.known)[: self.most_starts]

    @cached_property
    def _policy(self) -> Policy:
        return AffineFeedback(self.known, self.gain).policy(self.gain)

    def _play(self, offsets: Array) -> MeanPaths:
        """The paths when `offsets [steps, plans, controls]` are added to the known feedback."""
        quiet = np.zeros([*offsets.shape[:2], self.problem.noise.sources])
        means, _, controls, _ = walk(self.problem, shifted(self._policy, offsets), quiet)
        return MeanPaths(means, controls)

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(self.problem.grid.widths * self.problem.discounts[:-1])

    def _effort(self, controls: Array) -> Array:
        """What each plan pays for the squares of its controls alone."""
        return np.asarray(
            self._weights @ quadratic(controls, self.problem.operators.N, controls) / 2
        )

    @cached_property
    def _known_cost(self) -> float:
        return float(self.problem.mean_cost(*self.known).item())

    @cached_property
    def _unit(self) -> float:
        """An amount of effort that is not small in this game."""
        return max(abs(self._known_cost), float(self._effort(self.known.controls)[0]), 1.0)

    def _responses(self, offsets: Array) -> MeanPaths:
        """How the paths move with each of the `offsets`, to first order."""
        sizes = 1e-4 * np.sqrt(self._unit / self._effort(offsets).clip(1e-300))[:, None]
        moves = self._play(sizes * offsets).plus(self.known, -1)
        return MeanPaths(*(np.nan_to_num(values / sizes, posinf=0, neginf=0) for values in moves))

    def _targets(self, find: Callable[[Formula], list[Formula]]) -> list[_Target]:
        """The targets for the expressions that `find` picks out of the costs and the drifts."""
        form, last = self.problem.form, self.problem.steps
        running = [cost.at_means for cost in form.running]
        running += [motion.drift for motion in form.motions.values()]
        at_end = [found for cost in form.terminal for found in find(cost.at_means)]
        targets = [_Target(found, np.array([last])) for found in at_end[: self.most_bends]]
        onsets = np.unique(last // 2 // self.onset_ratio ** np.arange(6))
        if form.is_discrete_time:  # A descent cannot slide a move from one period to the next.
            onsets = np.union1d(onsets, np.arange(min(last, 5)))
        for found in [found for formula in running for found in find(formula)][: self.most_bends]:
            targets += [_Target(found, _some_steps(onset, last - 1)) for onset in onsets]
            if at_end:  # A plan may visit one well on its way to another.
                targets.append(_Target(found, _some_steps(2 * last // 5, 3 * last // 5), True))
        return targets

    def _values(self, formula: Formula, steps: Array, paths: MeanPaths) -> Array:
        """`[plans, steps × size]`. The `paths` have only those `steps`."""
        given = {"means": paths.means, "mean_controls": paths.controls}
        found = formula.evaluate(self.problem.times[steps], **given)
        return np.asarray(found.swapaxes(0, 1).reshape(found.shape[1], -1))

    def _rays_to_zeros(self, steady: Array) -> Array:
        """For each curved argument, the `steady` ray that brings it to 0 soonest, cut there."""
        targets, rays = self._targets(curved_arguments), [steady[:, :0]]
        if not targets:
            return rays[0]
        moves = self._responses(steady)
        units = np.sqrt(self._unit / self._effort(moves.controls).clip(1e-300))
        for argument, steps, _ in targets:
            lengths = self._first_zeros(argument, steps[:1], moves, units)
            if np.isfinite(lengths).any():
                ray = int(lengths.argmin())
                rays.append(lengths[ray] * units[ray] * steady[:, [ray]])
        return np.concatenate(rays, axis=1)

    def _first_zeros(self, argument: Formula, step: Array, moves: MeanPaths, units: Array) -> Array:
        """How far along each of the `moves`, in its `units`, the `argument` changes sign."""
        known, moves = _at_steps(self.known, step), _at_steps(moves, step)

        def has_crossed(lengths: Array) -> Array:
            moved = known.plus(MeanPaths(*((lengths * units)[:, None] * x for x in moves)))
            signs = self._values(argument, step, moved) * self._values(argument, step, known)
            return signs[:, 0] < 0

        high = np.full(len(units), np.inf)
        for length in _GROWING[::-1]:
            high[has_crossed(np.full(len(units), length))] = length
        low = np.zeros(len(units))
        for _ in range(30):
            middle = (low + high) / 2
            is_past = has_crossed(middle) | np.isinf(high)
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return high

    def _rays_to_bends(self) -> Array:
        """`[steps, rays, controls]`: offsets that take the mean to each bend, by least squares."""
        problem, targets = self.problem, self._targets(bends)
        if not targets:
            return np.zeros([problem.steps, 0, problem.controls])
        basis = self._basis()
        moves = self._responses(basis)
        weighted = self._weights[:, None, None] * (moves.controls @ problem.matrices.N)
        # In these coordinates, the shortest solution is the one that takes the least effort.
        whitening = matrix_root(np.einsum("kic,kjc->ij", weighted, moves.controls), -0.5)
        rays = [self._to_zero(target, moves, whitening) for target in targets]
        return np.einsum("ri,kic->krc", np.array(rays), basis)

    def _basis(self) -> Array:
        """Offsets of one control over one span of time. Early spans are short, for a quick move.

        Many controls get fewer spans.
        """
        steps, controls = self.problem.steps, self.problem.controls
        if controls <= 8:
            ends = np.append(steps * np.append(2.0 ** -np.arange(8), 3 / 4), np.arange(1, 7))
        else:
            ends = steps * np.array([1 / 4, 1])
        spans = np.unique(np.ceil(ends)).searchsorted(np.arange(steps), side="right")
        inside = spans[:, None] == np.unique(spans)
        return np.asarray(inside[:, :, None, None] * np.eye(controls)).reshape(steps, -1, controls)

    def _to_zero(self, target: _Target, moves: MeanPaths, whitening: Array) -> Array:
        """The mix of the `moves` that brings the `target`'s affine formula nearest to 0."""
        from scipy.linalg import null_space

        bend, steps, returns = target
        known, at_steps = _at_steps(self.known, steps), _at_steps(moves, steps)
        here = np.nan_to_num(self._values(bend, steps, known))
        slopes = (np.nan_to_num(self._values(bend, steps, at_steps.plus(known))) - here).T
        mixes = whitening
        if returns:
            mixes = whitening @ null_space(moves.means[-1].T @ whitening)
        return np.asarray(mixes @ np.linalg.lstsq(slopes @ mixes, -here[0], rcond=1e-4)[0])

    def _scan(self, rays: Array, to_bends: int) -> tuple[Array, Array]:
        """Rising lengths `[rays, lengths]` along each ray, and the cost of the plan at each.

        `to_bends` is the number of rays, at the front, that reach a bend at the length 1.
        """
        efforts = self._effort(self._responses(rays).controls)[:, None]
        efforts = np.where(efforts > 0, efforts, self._unit)  # A bend may be on the known path.
        growing = np.sqrt(self._unit / efforts) * _GROWING
        has_bend = (np.arange(len(efforts)) < to_bends)[:, None]
        near = np.where(has_bend, 1, np.sqrt(self._unit / efforts)) * _PAST_BEND
        lengths = np.hstack([growing, near])
        costs = self._costs(rays, lengths)
        # Half of the effort is left in the rest, since a cross term may repay some of it.
        floor = np.min(costs - efforts * lengths**2 / 2, initial=self._known_cost)
        affordable = np.sqrt(2 * (self._known_cost - floor) / efforts)
        longest = np.minimum(affordable, lengths.max(axis=1, keepdims=True))
        even = longest * np.arange(self.even_lengths + 1) / self.even_lengths
        lengths, costs = np.hstack([lengths, even]), np.hstack([costs, self._costs(rays, even)])
        order = np.argsort(lengths, axis=1)
        lengths, costs = (np.take_along_axis(table, order, axis=1) for table in (lengths, costs))
        return lengths, np.where(lengths <= 2 * longest, costs, np.inf)

    def _costs(self, rays: Array, lengths: Array) -> Array:
        """They are infinite where the game is undefined."""
        owners, flat = np.indices(lengths.shape)[0].ravel(), lengths.ravel()
        costs = [
            plan_costs(self.problem, self._policy, rays[:, owners[part]] * flat[part, None])
            for part in batches(len(flat), max(self.problem.steps * self.problem.dim // 4, 1))
        ]
        return np.nan_to_num(np.concatenate(costs), nan=np.inf, posinf=np.inf).reshape(
            lengths.shape
        )

    def _beyond_ridges(self, lengths: Array, costs: Array) -> list[tuple[int, int]]:
        """The cheapest places that lie past a ridge, each as a ray and a position along it.

        A ray is past a ridge where its cost rises less than half as steeply as it has before.
        """
        places, rounding = [], 1e-9 * abs(self._known_cost)
        for ray, (along, paid) in enumerate(zip(lengths, costs, strict=True)):
            rows = np.flatnonzero(np.isfinite(paid) & (np.diff(along, prepend=-1) > 1e-9 * along))
            widths, rises = np.diff(along[rows]), np.diff(paid[rows])
            steepest = np.maximum.accumulate(rises / widths)
            is_beyond = (steepest > 0) & (rises + rounding < steepest * widths / 2)
            is_beyond |= paid[rows[1:]] < self._known_cost - rounding
            if is_beyond.any():
                beyond = rows[1:][is_beyond]
                places.append((ray, int(beyond[paid[beyond].argmin()])))
        return sorted(places, key=lambda place: costs[place])[: 4 * self.most_starts]


def _some_steps(first: int, last: int) -> Array:
    """Steps from the `first` to the `last`: some evenly spaced, and more soon after the first."""
    even, early = np.linspace(0, last - first, 16), np.geomspace(1, last - first + 1, 8) - 1
    return np.asarray(first + np.unique(np.rint(np.append(even, early)).astype(int)))


def _at_steps(paths: MeanPaths, steps: Array) -> MeanPaths:
    """The horizon has the control of the last step."""
    return MeanPaths(paths.means[steps], paths.controls[np.minimum(steps, len(paths.controls) - 1)])


def _distinct(paths: list[MeanPaths], known: MeanPaths, nearest: float = 0.3) -> list[MeanPaths]:
    """Without any that is near an earlier one, as a share of its distance from the `known` path."""
    kept: list[MeanPaths] = []
    for path in paths:
        reach = nearest * np.linalg.norm(path.means - known.means)
        if all(np.linalg.norm(path.means - other.means) > reach for other in kept):
            kept.append(path)
    return kept
