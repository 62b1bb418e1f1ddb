"""Paths of an affine game whose noise multiplies a player's own state, jumps or switches.

On a grid they are Euler's, which is the game itself. In continuous time a step is Strang's
splitting: the chain moves, the drift flows exactly, the noise and the jumps strike in the middle,
and the first two follow again. The steps are as short as the game's own rates call for.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.game.affine import block_diagonal
from mfg_tf.game.clocks import batches
from mfg_tf.game.form import Form
from mfg_tf.game.law import Law
from mfg_tf.game.sampling import flows
from mfg_tf.game.switching import Switching


class Draw(NamedTuple):
    """Each is `[times, paths, …]`."""

    means: Array
    regimes: Array
    """The number of each."""
    gaps: Array
    """x − m `[times, paths, players, dim]`. A population's N players are the first N."""


class _Step(NamedTuple):
    """In one regime: the flows on (x − m, y) before and after the noise, and that noise."""

    before: Array | None
    apart: Array
    shared: Array
    after: Array


@dataclass(frozen=True)
class Splitting:
    """If it has any players, it has all those of each finite population."""

    law: Law
    rng: np.random.Generator
    drift_step: float = 0.15
    """In time constants. It biases a variance by a sixth of its square, …"""
    noise_step: float = 0.01
    """… and this by half of itself, for each time constant of the noise."""
    fewest_steps: int = 200
    most_steps: int = 50_000

    @property
    def form(self) -> Form:
        return self.law.form

    def __call__(self, at: Array, means: Array, gaps: Array, shift: Array | float = 0.0) -> Draw:
        """From these first `means` and `gaps`. In periods, a `shift` comes one later."""
        clock, is_late = self.law.clock, self.form.has_periods
        if not (gaps.size or self.form.has_random_mean or np.any(shift)):
            path = self.law.mean(at)[:, :-1].mT + 0 * means
            return Draw(path, np.zeros(path.shape[:2], int), np.zeros([len(at), *gaps.shape]))
        points = np.arange(at.max() + 1) if clock.step else self._points(at)
        order = 1 if clock.step else -1
        places = (order * points).searchsorted(order * at).clip(max=len(points) - 1)
        y = np.pad(means + shift * (not is_late), [(0, 0), (0, 1)], constant_values=1)
        regimes = np.full(len(y), self.form.first_regime)
        found = Draw(*(np.empty([len(at), *x.shape], x.dtype) for x in (means, regimes, gaps)))
        steps = self._steps(points)
        for k in range(len(points)):
            for store, now in zip(found, (y[:, :-1], regimes, gaps), strict=True):
                store[places == k] = now
            if k + 1 < len(points):
                width, odds, each = next(steps)
                regimes = regimes if clock.step else self._switched(regimes, odds)
                for i, step in enumerate(each):
                    rows = slice(None) if len(each) == 1 else regimes == i
                    y[rows], gaps[rows] = self._moved(i, step, width, y[rows], gaps[rows])
                y[:, :-1] += shift * (is_late and not k)
                regimes = self._switched(regimes, odds)
        return found

    def _points(self, at: Array) -> Array:
        """Instants from time 0 to the last of `at`, and among them."""
        clock, start = self.law.clock, self.law.clock.instants(np.zeros(1))[0]
        inner = clock.quadrature(self.law.feedback)[0]
        edges = np.union1d(np.minimum(at, start), [start, *inner[inner > at.min()]])[::-1]
        if len(edges) == 1:
            return edges
        rates = np.concatenate(
            [self._rates(edges[rows]) for rows in batches(len(edges), self._size)]
        )
        rates = np.maximum(
            np.maximum(rates[1:], rates[:-1]), self.fewest_steps / (start - edges[-1])
        )
        needed = np.append(0, np.cumsum(-np.diff(edges) * rates))
        if needed[-1] > self.most_steps:
            warnings.warn(
                f"this game's rates call for {needed[-1]:,.0f} steps, and it is simulated on "
                f"{self.most_steps:,}, so its fastest modes are biased; moments is exact",
                stacklevel=2,
            )
        marks = np.linspace(0, needed[-1], min(math.ceil(needed[-1]), self.most_steps) + 1)
        return np.union1d(np.interp(marks, needed, edges), np.minimum(at, start))[::-1]

    @property
    def _size(self) -> int:
        return 8 * (self.form.dim + 1) ** 2 * (len(self.form.jump_rates) + 1) * len(self.law.cases)

    def _rates(self, at: Array) -> Array:
        """The steps in a unit of time."""

        def radius(matrices: Array) -> Array:
            return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1))

        leaving, rates = -Switching(self.law.game).rates.diagonal(), []
        for case, switches in zip(self.law.cases, leaving, strict=True):
            drift, noises = case.on_gap_and_mean(at)
            shaken = radius(np.sum(noises * noises, axis=1))
            rates.append((radius(drift) + switches) / self.drift_step + shaken / self.noise_step)
        return np.asarray(np.max(rates, axis=0))

    @cached_property
    def _players(self) -> Array:
        """For each noise, how many draws of it move a mean: N, 1 if it is common, or else inf."""
        private = [x.players for x in self.form.populations for _ in range(x.noise_count)]
        return np.array(private + [1] * (len(self.form.jump_rates) - len(private)))

    def _drift(self, case: Law, at: Array) -> Array:
        """On (x − m, y). In continuous time it is that between the jumps."""
        dim, (gain, mean_gain) = self.form.dim, (one(at) for one in case.feedback)
        A, B, *_ = case.game.matrices(at)
        drift = block_diagonal([A - B @ gain, case.closed(at)])
        if not self.law.clock.step and case.form.jump_rates.any():
            (apart, shared), roots = (
                case.game.noises(at).under(gain, mean_gain),
                np.sqrt(case.form.jump_rates),
            )
            is_crowd = self._players == np.inf
            drift[:, :dim, :dim] -= np.tensordot(roots, apart, (0, 1))
            drift[:, :dim, dim:] -= np.tensordot(roots * is_crowd, shared, (0, 1))
            drift[:, dim:-1, dim:] -= np.tensordot(roots * ~is_crowd, shared, (0, 1))
        return drift

    def _steps(self, points: Array) -> Iterator[tuple[float, Array, list[_Step]]]:
        """Each one's width, the chain's odds in it or in half of it, and its matrices."""
        dt = self.law.clock.step
        moves: tuple[Sequence[Array | None], Array]
        for rows in batches(len(points) - 1, self._size):
            starts, ends, each = points[:-1][rows], points[1:][rows], []
            at = starts if dt else (starts + ends) / 2
            for case in self.law.cases:
                noises = case.game.noises(at).under(*(one(at) for one in case.feedback))
                if dt:
                    moves = (
                        [None] * len(at),
                        np.eye(2 * self.form.dim + 1) + dt * self._drift(case, at),
                    )
                else:
                    halves = np.append(np.column_stack([starts, at]), ends[-1])
                    both = flows(self.law, partial(self._drift, case), halves)
                    moves = list(both[::2]), both[1::2]
                each.append(list(map(_Step, moves[0], *noises, moves[1])))
            widths = np.abs(ends - starts) * (dt or 1)
            odds = np.eye(len(each)) + widths[:, None, None] * Switching(self.law.game).rates
            if self.form.chain and not dt:
                odds = self.form.chain.transition(widths[:, None, None] / 2)
            yield from zip(widths, odds, map(list, zip(*each, strict=True)), strict=True)

    def _switched(self, regimes: Array, odds: Array) -> Array:
        if not self.form.chain:
            return regimes
        bounds = np.cumsum(odds, axis=1)[regimes, :-1]
        return np.asarray(np.sum(self.rng.random([len(regimes), 1]) >= bounds, axis=1))

    def _moved(
        self, regime: int, step: _Step, width: float, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        if step.before is not None:
            y, gaps = _flowed(step.before, y, gaps)
        rates, (moved, apart) = self.form.in_regimes[regime].jump_rates, (0 * y, 0 * gaps)
        for noise in (
            np.flatnonzero(rates == 0).tolist() if step.before is not None else range(len(rates))
        ):
            on_mean, on_own = self._increments(noise, rates[noise], width, gaps.shape[:2])
            first, second = self._struck(step, noise, on_mean, on_own, y, gaps)
            moved, apart = moved + first, apart + second
        if step.before is None:
            y, gaps = _flowed(step.after, y, gaps)
            return y + moved, gaps + apart
        y, gaps = y + moved, gaps + apart
        for noise in np.flatnonzero(rates).tolist():
            y, gaps = self._jumped(step, noise, rates[noise], width, y, gaps)
        return _flowed(step.after, y, gaps)

    def _draws(
        self, noise: int, rate: float, width: float, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The mean's increment `[paths, 1]`, and each player's. A jump's is its count."""

        def draw(size: tuple[int, ...], players: float = 1) -> Array:
            if rate:
                return np.asarray(self.rng.poisson(rate * width * players, size) / players)
            return math.sqrt(width / players) * self.rng.standard_normal(size)

        players, (paths, most) = self._players[noise], shape
        if players == 1:
            return (both := draw((paths, 1))), both
        own = draw(shape)
        if players == np.inf:
            return np.zeros([paths, 1]), own
        return own[:, : int(players)].mean(1, keepdims=True) if players <= most else draw(
            (paths, 1), players
        ), own

    def _increments(
        self, noise: int, rate: float, width: float, shape: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """The same with no mean, and with the variance `width`."""
        on_mean, on_own = self._draws(noise, rate, width, shape)
        if not rate:
            return on_mean, on_own
        expected = rate * width * (self._players[noise] < np.inf)
        return (on_mean - expected) / rate**0.5, (on_own - rate * width) / rate**0.5

    def _struck(
        self, step: _Step, noise: int, on_mean: Array, on_own: Array, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """What those increments add to y and to the gaps."""
        size = y @ step.shared[noise].T
        apart = gaps @ step.apart[noise].T * on_own[..., None]
        apart += size[:, None] * (on_own - on_mean)[..., None]
        return np.column_stack([size * on_mean, np.zeros(len(y))]), apart

    def _jumped(
        self,
        step: _Step,
        noise: int,
        rate: float,
        width: float,
        y: Array,
        gaps: Array,
        apart: int = 3,
    ) -> tuple[Array, Array]:
        """Up to so many jumps in one step are taken one after another, and any more as one."""
        counts = self._draws(noise, rate, width, gaps.shape[:2])
        for done in range(apart):
            most = 1 if done + 1 < apart else None
            on_mean, on_own = (np.clip(one - done, 0, most) / rate**0.5 for one in counts)
            if not (on_mean.any() or on_own.any()):
                break
            first, second = self._struck(step, noise, on_mean, on_own, y, gaps)
            y, gaps = y + first, gaps + second
        return y, gaps


def _flowed(flow: Array, y: Array, gaps: Array) -> tuple[Array, Array]:
    dim = gaps.shape[-1]
    return y @ flow[dim:, dim:].T, gaps @ flow[:dim, :dim].T + (y @ flow[:dim, dim:].T)[:, None]
