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
from mfg_tf.game.shocks import Shock, Shocks
from mfg_tf.game.switching import Switching


class Draw(NamedTuple):
    """Each is `[times, paths, …]`."""

    means: Array
    regimes: Array
    """The place of each among the chain's."""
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

    @cached_property
    def _shocks(self) -> Shocks:
        return Shocks(self.form, self.rng)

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

    def _drift(self, case: Law, at: Array) -> Array:
        """On (x − m, y). In continuous time it is that between the jumps."""
        dim, (gain, mean_gain) = self.form.dim, (one(at) for one in case.feedback)
        A, B, *_ = case.game.matrices(at)
        drift = block_diagonal([A - B @ gain, case.closed(at)])
        if not self.law.clock.step and case.form.jump_rates.any():
            apart, shared = case.game.noises(at).under(gain, mean_gain)
            roots, is_crowd = np.sqrt(case.form.jump_rates), self._shocks.players == np.inf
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
        rates = self.form.in_regimes[regime].jump_rates
        if step.before is None:
            moved, apart = self._shaken(step, dict(enumerate(rates)), width, y, gaps)
            y, gaps = _flowed(step.after, y, gaps)
            return y + moved, gaps + apart
        y, gaps = _flowed(step.before, y, gaps)
        brownian = {noise: rate for noise, rate in enumerate(rates) if not rate}
        moved, apart = self._shaken(step, brownian, width, y, gaps)
        y, gaps = y + moved, gaps + apart
        for noise in np.flatnonzero(rates).tolist():
            y, gaps = self._jumped(step, noise, rates[noise], width, y, gaps)
        return _flowed(step.after, y, gaps)

    def _shaken(
        self, step: _Step, rates: dict[int, float], width: float, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """What the noises with these `rates`, all struck at once, add to y and to the gaps."""
        moved, apart = 0 * y, 0 * gaps
        for noise, rate in rates.items():
            shock = self._shocks.standard(noise, rate, width, gaps.shape[:2])
            first, second = _struck(step, noise, shock, y, gaps)
            moved, apart = moved + first, apart + second
        return moved, apart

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
        counts = self._shocks.raw(noise, rate, width, gaps.shape[:2])
        for done in range(apart):
            most = 1 if done + 1 < apart else None
            shock = Shock(*(np.clip(one - done, 0, most) / rate**0.5 for one in counts))
            if not any(one.any() for one in shock):
                break
            first, second = _struck(step, noise, shock, y, gaps)
            y, gaps = y + first, gaps + second
        return y, gaps


def _struck(step: _Step, noise: int, shock: Shock, y: Array, gaps: Array) -> tuple[Array, Array]:
    """What it adds to y and to the gaps."""
    size = y @ step.shared[noise].T
    apart = gaps @ step.apart[noise].T * shock.on_own[..., None]
    apart += size[:, None] * (shock.on_own - shock.on_mean)[..., None]
    return np.column_stack([size * shock.on_mean, np.zeros(len(y))]), apart


def _flowed(flow: Array, y: Array, gaps: Array) -> tuple[Array, Array]:
    dim = gaps.shape[-1]
    return y @ flow[dim:, dim:].T, gaps @ flow[:dim, :dim].T + (y @ flow[:dim, dim:].T)[:, None]
