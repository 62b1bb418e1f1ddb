"""The other stable steady states to which the common noise can carry a population.

A simulation of any fixed length misses a switch between basins that is rare enough, and yet such
switches decide the long-run law. So the basins are sought by Newton's method, and not by waiting.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, rms
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.problem import Problem
from mfg_tf.newton.steady_state import AnchorSearch, SteadyStateLinearisation, is_passable


class Basin(NamedTuple):
    """A stable steady state of the game without noise."""

    mean: Array
    is_in_reach: bool
    """Whether the noise may move the population to it or from it, within a long simulation."""


@dataclass(frozen=True)
class BasinSearch:
    """Multistart Newton's method, along the principal axes of the common noise's effect.

    Distances are in standard deviations of the mean, in the coordinate where they are largest.
    """

    nearest: float = 3.0
    """The noise soon mixes steady states that are nearer than this, so they count as one."""
    reach: float = 6.0
    """The farthest that the ridge between two basins may be from one of them, for the noise to
    cross it. A Gaussian goes so far once in a billion draws, which leaves room for its error."""
    trials: int = 5
    """The starting points on each side of each axis, at distances in geometric progression."""
    axes: int = 2
    """More axes find more basins in high dimension, and each costs ten Newton searches."""

    def __call__(self, anchor: SteadyStateLinearisation) -> list[Basin]:
        """The basins other than the `anchor`'s own."""
        deviations = anchor.cloud[:, : len(anchor.mean)]
        sizes = deviations.std(axis=0)
        if not (sizes.any() and anchor.is_confined):
            return []
        is_random = sizes > 1e-9 * sizes.max()

        def distance(first: Array, second: Array) -> float:
            return float(np.max(np.abs(first - second)[is_random] / sizes[is_random]))

        found: list[Basin] = []

        def is_known(mean: Array) -> bool:
            known = [anchor.mean, *(basin.mean for basin in found)]
            return any(distance(mean, other) <= self.nearest for other in known)

        for start in self._starts(anchor, deviations, np.where(is_random, sizes, np.inf)):
            other = _new_steady_state(anchor, start, is_known)
            if other is not None and is_passable(anchor.problem, anchor.point, other.point):
                share = _share_to_ridge(anchor, other)
                to_ridge = min(share, 1 - share) * distance(other.mean, anchor.mean)
                found.append(Basin(other.mean, to_ridge <= self.reach))
        return found

    def _starts(
        self, anchor: SteadyStateLinearisation, deviations: Array, sizes: Array
    ) -> list[Array]:
        """They reach well past the noise, the origin and the initial mean."""
        axes = np.linalg.svd(deviations / sizes, full_matrices=False)[2]
        axes = axes[: min(self.axes, int(np.isfinite(sizes).sum()))]
        extent = max(rms(anchor.mean), rms(anchor.problem.initial.mean - anchor.mean), 1.0)
        starts = []
        for axis in axes:
            unit = axis / np.abs(axis).max() * np.where(np.isfinite(sizes), sizes, 0)
            farthest = max(16 * self.nearest, 6 * extent / rms(unit))
            for length in np.geomspace(1.5 * self.nearest, farthest, self.trials):
                starts += [anchor.mean + length * unit, anchor.mean - length * unit]
        return starts


def in_every_basin(problem: Problem) -> Problem:
    """The problem as a learner samples it: with paths that begin in each basin that is in reach."""
    steady_states = problem.form.settles_near
    if steady_states is None or steady_states.ndim == 1:
        return problem
    return replace(problem, starts=starting_means(problem.initial.mean, steady_states))


def starting_means(start: Array, steady_states: Array, count: int = 127) -> Array:
    """`[count, dim]`: where to begin the paths on which a feedback is fitted and judged.

    Half are at the game's own `start`. A quarter are at the steady states after the first, and a
    quarter on the way to them, since the feedback there sets how often the population switches.
    The `count` is prime, so that it shares no period with the pairs in which paths are drawn.
    """
    rng, home, others = np.random.default_rng(0), steady_states[0], steady_states[1:]
    away = count // 2
    shares = np.minimum(np.linspace(0, 2, away), 1)[:, None]
    moved = home + shares * (others[np.arange(away) % len(others)] - home)
    return rng.permutation(np.concatenate([np.tile(start, [count - away, 1]), moved]))


def _new_steady_state(
    anchor: SteadyStateLinearisation, start: Array, is_known: Callable[[Array], bool]
) -> SteadyStateLinearisation | None:
    """Where Newton's method goes from `start`, if that is a new steady state that attracts.

    A search that is slow is given up, since one of the starts lies deep in any large basin.
    """
    search = AnchorSearch(has_noise=False, most_steps=10, halvings=4, exact=1e-6, impatience=1e-4)
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        found = search.from_point(anchor.problem, start, is_known)
        if is_known(found.mean) or len(found.lasting_modes) > len(anchor.lasting_modes):
            return None
        if rms(found.move[0]) <= 1e-3 * rms(found.mean - anchor.mean):
            return found
    return None


def _share_to_ridge(
    first: SteadyStateLinearisation, second: SteadyStateLinearisation, points: int = 32
) -> float:
    """How far along the line between two steady states best responses last pull back."""
    start, line = first.point, second.point - first.point
    dim, search = len(first.mean), AnchorSearch(has_noise=False, impatience=1e-4)
    for share in np.arange(points - 1, 0, -1) / points:
        with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
            if search.best_response(first.problem, start + share * line)[:dim] @ line[:dim] < 0:
                return float(share)
    return 0.0
