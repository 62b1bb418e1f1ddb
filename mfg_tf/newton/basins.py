"""Multistart Newton search for the other stable steady states that the common noise can reach.

A nonlinear game with an infinite horizon may have several basins of attraction. Rare switches
between them decide the long-run law of the population's mean, and yet a simulation of any fixed
length misses a switch that is rare enough. So the basins are located directly, and training paths
are then started in each of them.

Throughout, `home` is the game linearised at the steady state that is already known.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, rms
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.problem import Problem
from mfg_tf.newton.steady_state import SteadyStateLinearisation, SteadyStateSearch, is_passable


class Basin(NamedTuple):
    """A stable steady state of the game without noise."""

    mean: Array
    is_in_reach: bool
    """Whether the noise may move the population to it or from it, within a long simulation."""


@dataclass(frozen=True)
class BasinSearch:
    """Multistart Newton's method, along the principal axes of the mean's stationary distribution.

    Distances are in standard deviations of the mean, in the coordinate where they are largest.
    """

    nearest: float = 3.0
    """The noise soon mixes steady states that are nearer than this, so they count as one."""
    reach: float = 6.0
    """The farthest that the ridge between two basins may be from one of them, for the noise to
    cross it. A Gaussian goes that far once in a billion draws, which leaves a margin for the error
    of treating the mean as Gaussian."""
    trials: int = 5
    """The number of starting points on each side of each axis, in geometric progression."""
    axes: int = 2
    """More axes find more basins in high dimension, and each costs ten Newton searches."""

    def __call__(self, home: SteadyStateLinearisation) -> list[Basin]:
        """Returns the basins other than that of `home`, or none if the mean is not random."""
        deviations = home.deviations[:, : len(home.mean)]
        scales = deviations.std(axis=0)
        if not (scales.any() and home.is_confined):
            return []
        is_random = scales > 1e-9 * scales.max()

        def distance(first: Array, second: Array) -> float:
            return float(np.max(np.abs(first - second)[is_random] / scales[is_random]))

        basins: list[Basin] = []

        def is_known(mean: Array) -> bool:
            known = [home.mean, *(basin.mean for basin in basins)]
            return any(distance(mean, other) <= self.nearest for other in known)

        for start in self._starts(home, deviations, np.where(is_random, scales, np.inf)):
            other = _new_steady_state(home, start, is_known)
            if other is not None and is_passable(home.problem, home.point, other.point):
                share = _share_to_ridge(home, other)
                to_ridge = min(share, 1 - share) * distance(other.mean, home.mean)
                basins.append(Basin(other.mean, to_ridge <= self.reach))
        return basins

    def _starts(
        self, home: SteadyStateLinearisation, deviations: Array, scales: Array
    ) -> list[Array]:
        """Returns starting means that reach well past the noise, the origin and the initial mean.

        `scales` holds each coordinate's standard deviation, or infinity if it is not random.
        """
        axes = np.linalg.svd(deviations / scales, full_matrices=False)[2]
        axes = axes[: min(self.axes, int(np.isfinite(scales).sum()))]
        extent = max(rms(home.mean), rms(home.problem.initial.mean - home.mean), 1.0)
        starts = []
        for axis in axes:
            unit = axis / np.abs(axis).max() * np.where(np.isfinite(scales), scales, 0)
            farthest = max(16 * self.nearest, 6 * extent / rms(unit))
            for length in np.geomspace(1.5 * self.nearest, farthest, self.trials):
                starts += [home.mean + length * unit, home.mean - length * unit]
        return starts


def in_every_basin(problem: Problem) -> Problem:
    """Returns the problem with sampled paths that begin in each basin that the noise can reach."""
    steady_states = problem.form.settles_near
    if steady_states is None or steady_states.ndim == 1:
        return problem
    return replace(problem, starts=starting_means(problem.initial.mean, steady_states))


def starting_means(start: Array, steady_states: Array, count: int = 127) -> Array:
    """Returns initial means `[count, dim]` for the paths on which a feedback is fitted and judged.

    Half are the game's own `start`. A quarter are at the steady states after the first. The last
    quarter lie on the way to those, since the feedback there sets how often the population
    switches. `count` is prime, so that it shares no period with the pairs in which paths are drawn.
    """
    rng = np.random.default_rng(0)
    home, others = steady_states[0], steady_states[1:]
    away = count // 2
    shares = np.minimum(np.linspace(0, 2, away), 1)[:, None]
    moved = home + shares * (others[np.arange(away) % len(others)] - home)
    return rng.permutation(np.concatenate([np.tile(start, [count - away, 1]), moved]))


def _new_steady_state(
    home: SteadyStateLinearisation, start: Array, is_known: Callable[[Array], bool]
) -> SteadyStateLinearisation | None:
    """Runs Newton's method from `start`, and returns its limit if that is new and attracting.

    A slow search is abandoned, since one of the starts lies deep inside any large basin.
    """
    search = SteadyStateSearch(
        has_noise=False, most_steps=10, halvings=4, tolerance=1e-6, discount_scale=1e-4
    )
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        other = search.from_point(home.problem, start, is_known)
        if is_known(other.mean) or len(other.lasting_modes) > len(home.lasting_modes):
            return None
        if rms(other.newton_step[0]) <= 1e-3 * rms(other.mean - home.mean):
            return other
    return None


def _share_to_ridge(
    first: SteadyStateLinearisation, second: SteadyStateLinearisation, points: int = 32
) -> float:
    """Locates the boundary of two basins, as a fraction of the way from `first` to `second`.

    It is the last of the evenly spaced `points` at which the best response moves towards `first`.
    """
    start = first.point
    line = second.point - first.point
    dim = len(first.mean)
    search = SteadyStateSearch(has_noise=False, discount_scale=1e-4)
    for share in np.arange(points - 1, 0, -1) / points:
        with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
            if search.best_response(first.problem, start + share * line)[:dim] @ line[:dim] < 0:
                return float(share)
    return 0.0
