"""Paths of an affine game whose noise multiplies a player's own state, jumps or switches.

On a grid they are Euler's, which is the game itself. In continuous time a step is Strang's
splitting: the chain moves, the drift flows exactly, the noise and the jumps strike in the middle,
and the first two follow again. A Brownian noise strikes by Milstein's rule, and jumps strike one
after another, exactly. The steps are as short as the game's own rates call for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import block_diagonal
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.law import Law
from mfg_tf.exact.rare_events import RareEvents
from mfg_tf.exact.sampling import has_gaussian_mean
from mfg_tf.exact.shocks import Shock, Shocks
from mfg_tf.exact.stepping import DRIFT_STEP, NOISE_STEP, graded_points, half_flows, step_points
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.form import Form

_COMPENSATOR_STEP = 10.0
"""The longest step, in time constants of the mean effect of jumps that multiply. A step takes that
effect out and puts it back, which is exact but for the digits that its exponential costs."""


def needs_splitting(law: Law) -> bool:
    """Whether the means alone do. If they are Gaussian, they have an exact transition."""
    form = law.form
    return form.needs_joint_moments and bool(law.clock.step or not has_gaussian_mean(form))


class Draw(NamedTuple):
    """Each is `[times, paths, …]`."""

    means: Array
    regimes: Array
    """The place of each among the chain's."""
    gaps: Array
    """x − m `[times, paths, players, dim]`. A population's N players are the first N."""
    weights: Array
    """The likelihood ratio of each path so far. It is 1 unless rare events were made likelier."""


class _Step(NamedTuple):
    """In one regime: the flows on (x − m, y) before and after the noise, and that noise."""

    before: Array | None
    after: Array
    apart: Array
    shared: Array
    compensators: dict[int, Array]
    """In continuous time, for each jump: the flow that takes its mean effect back out."""


class _Paths(NamedTuple):
    """Where some paths are."""

    y: Array
    gaps: Array
    weights: Array


@dataclass(frozen=True)
class Splitting:
    """If it `has_players`, it has all those of each finite population."""

    law: Law
    rng: np.random.Generator
    has_players: bool
    rare: RareEvents | None = None

    @property
    def form(self) -> Form:
        return self.law.form

    @cached_property
    def _shocks(self) -> Shocks:
        return Shocks(self.form, self.rng)

    @cached_property
    def _noises(self) -> list[int]:
        """Those that are drawn. A crowd's private noise moves no mean."""
        return np.flatnonzero((self._shocks.players < np.inf) | self.has_players).tolist()

    def __call__(
        self,
        at: Array,
        means: Array,
        gaps: Array,
        shift: Array | float = 0.0,
        stretch: Array | None = None,
    ) -> Draw:
        """From these first `means` and `gaps`, with the `shift` and `stretch` of an `Impulse`."""
        clock, is_late = self.law.clock, self.form.is_discrete_time
        widening = 0.0 if stretch is None else gaps @ stretch.T
        gaps = gaps if is_late else gaps + widening
        if clock.step:
            points, order = np.arange(at.max() + 1), 1
        else:
            points, order = self._points(at), -1
        places = (order * points).searchsorted(order * at).clip(max=len(points) - 1)
        y = np.pad(means + shift * (not is_late), [(0, 0), (0, 1)], constant_values=1)
        regimes, weights = np.full(len(y), self.form.first_regime), np.ones(len(y))
        found = Draw(
            *(np.empty([len(at), *x.shape], x.dtype) for x in (means, regimes, gaps, weights))
        )
        steps, times, kept = self._steps(points), clock.times(points), set(places.tolist())
        for k in range(len(points)):
            if k in kept:
                for store, now in zip(found, (y[:, :-1], regimes, gaps, weights), strict=True):
                    store[places == k] = now
            if k + 1 == len(points):
                break
            width, odds, each = next(steps)
            extra = self.rare.extra(times[k], times[k + 1]) if self.rare else 0.0
            if not clock.step:
                regimes = self._switched(regimes, odds, weights, extra / 2)
            for i, step in enumerate(each):
                rows = slice(None) if len(each) == 1 else regimes == i
                paths = _Paths(y[rows], gaps[rows], weights[rows])
                y[rows], gaps[rows], weights[rows] = self._moved(i, step, width, extra, paths)
            if is_late and not k:
                y[:, :-1] += shift
                gaps += widening
            regimes = self._switched(regimes, odds, weights, extra if clock.step else extra / 2)
        return found

    @property
    def _size(self) -> int:
        return 8 * (self.form.dim + 1) ** 2 * (len(self.form.jump_rates) + 1) * len(self.law.cases)

    def _points(self, at: Array) -> Array:
        """The ends of the steps in continuous time."""
        clock = self.law.clock
        probes = clock.quadrature(self.law.feedback)[0]
        probes = probes[:: len(probes) // 256 + 1]
        if self.form.chain or self._moved_parts(self.law, probes)[1][..., :-1].any():
            return step_points(self.law, at, self._density, self._size)
        return graded_points(self.law, at, lambda x: self._moved_parts(self.law, x)[0], probes)

    def _moved_parts(self, case: Law, at: Array) -> tuple[Array, Array]:
        """The drift and the noises, on those coordinates of (x − m, y) that are simulated."""
        moved = slice(0 if self.has_players else self.form.states, None)
        drift, noises = case.on_gap_and_mean(at)
        return drift[..., moved, moved], noises[..., moved, moved]

    def _density(self, at: Array) -> Array:
        """The steps in a unit of time."""
        leaving, densities = -Switching(self.law.game).rates.diagonal(), []
        for case, switches in zip(self.law.cases, leaving, strict=True):
            drift, noises = self._moved_parts(case, at)
            shaken = spectral_radius(np.sum(noises * noises, axis=1))
            density = (spectral_radius(drift) + switches) / DRIFT_STEP + shaken / NOISE_STEP
            compensation = np.sqrt(shaken * case.form.jump_rates.max(initial=0))
            densities.append(np.maximum(density, compensation / _COMPENSATOR_STEP))
        return np.asarray(np.max(densities, axis=0))

    def _drift(self, case: Law, at: Array) -> Array:
        """On (x − m, y), with the mean effect of the jumps."""
        A, B, *_ = case.game.matrices(at)
        return block_diagonal([A - B @ case.feedback.gain(at), case.closed(at)])

    def _jump_matrix(self, noise: int, rate: float, apart: Array, shared: Array) -> Array:
        """On (x − m, y): the mean effect of jumps at a unit rate, from the noise's two matrices."""
        dim = self.form.dim
        matrix = np.zeros(
            [*np.broadcast_shapes(apart.shape[:-2], shared.shape[:-2]), 2 * dim + 1, 2 * dim + 1]
        )
        matrix[..., :dim, :dim] = apart
        rows = slice(dim) if self._shocks.players[noise] == np.inf else slice(dim, -1)
        matrix[..., rows, dim:] = shared
        return np.asarray(matrix / rate**0.5)

    def _steps(self, points: Array) -> Iterator[tuple[float, Array, tuple[_Step, ...]]]:
        """Each one's width, the chain's odds in it or in half of it, and its matrices."""
        dt = self.law.clock.step
        for rows in batches(len(points) - 1, self._size):
            own = np.append(points[:-1][rows], points[1:][rows][-1])
            widths = np.abs(np.diff(own)) * (dt or 1)
            each = [self._steps_in(case, own, widths) for case in self.law.cases]
            odds = np.eye(len(each)) + widths[:, None, None] * Switching(self.law.game).rates
            if self.form.chain and not dt:
                odds = self.form.chain.transition(widths[:, None, None] / 2)
            yield from zip(widths, odds, zip(*each, strict=True), strict=True)

    def _steps_in(self, case: Law, points: Array, widths: Array) -> Iterator[_Step]:
        from scipy.linalg import expm

        dt = self.law.clock.step
        at = points[:-1] if dt else (points[:-1] + points[1:]) / 2
        apart, shared = case.game.noises(at).under(*(curve(at) for curve in case.feedback))
        if dt:
            for k, drift in enumerate(self._drift(case, at)):
                yield _Step(None, np.eye(len(drift)) + dt * drift, apart[k], shared[k], {})
            return
        compensators, rates = {}, case.form.jump_rates
        for noise in (noise for noise in self._noises if rates[noise]):
            effect = self._jump_matrix(noise, rates[noise], apart[:, noise], shared[:, noise])
            compensators[noise] = expm(-rates[noise] * widths[:, None, None] / 2 * effect)
        for k, flows in enumerate(half_flows(self.law, partial(self._drift, case), points)):
            own = {noise: flow[k] for noise, flow in compensators.items()}
            yield _Step(*flows, apart[k], shared[k], own)

    def _switched(self, regimes: Array, odds: Array, weights: Array, extra: float) -> Array:
        """It updates the `weights` in place."""
        if not self.form.chain:
            return regimes
        drawn = odds
        if self.rare:
            drawn = odds + extra * self.rare.switches
            drawn /= drawn.sum(axis=1, keepdims=True)
        bounds = np.cumsum(drawn, axis=1)[regimes, :-1]
        following = np.sum(self.rng.random([len(regimes), 1]) >= bounds, axis=1)
        if self.rare:
            weights *= odds[regimes, following] / drawn[regimes, following]
        return np.asarray(following)

    def _moved(self, regime: int, step: _Step, width: float, extra: float, paths: _Paths) -> _Paths:
        (y, gaps, weights), rates = paths, self.form.in_regimes[regime].jump_rates
        shocks = {}
        for noise in self._noises:
            rate = rates[noise]
            more = extra / width if self.rare and self.rare.jumps[regime, noise] else 0.0
            shocks[noise] = self._shocks.raw(noise, rate + more, width, gaps.shape[:2])
            if more:
                weights = (
                    weights * np.exp(extra) * (rate / (rate + more)) ** shocks[noise].on_mean[:, 0]
                )
        if step.before is None:
            moved, apart = _flowed(step.after, y, gaps)
            for noise, shock in shocks.items():
                standard = self._shocks.standard(noise, rates[noise], width, shock)
                first, second = _struck(step, noise, standard, y, gaps)
                moved, apart = moved + first, apart + second
            return _Paths(moved, apart, weights)
        y, gaps = _flowed(step.before, y, gaps)
        # Noises need not commute, so each order of them is taken half of the time.
        is_reversed = len(shocks) > 1 and self.rng.random() < 0.5
        for noise in reversed(shocks) if is_reversed else shocks:
            if rates[noise]:
                y, gaps = self._jumped(step, noise, rates[noise], shocks[noise], y, gaps)
            else:
                y, gaps = self._shaken(step, noise, width, shocks[noise], y, gaps)
        return _Paths(*_flowed(step.after, y, gaps), weights)

    def _shaken(
        self, step: _Step, noise: int, width: float, shock: Shock, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """Milstein's rule: the noise also strikes its own first effect, by (ΔW² − Δ) / 2."""
        moved, apart = _struck(step, noise, shock, y, gaps)
        shared, players = step.shared[noise], self._shocks.players[noise]
        if players < np.inf and shared[:, :-1].any():
            twice = y @ (shared[:, :-1] @ shared).T
            moved[:, :-1] += twice * (shock.on_mean**2 - width / players) / 2
        if gaps.size and step.apart[noise].any():
            once = gaps @ step.apart[noise].T
            if players == np.inf:
                once += (y @ shared.T)[:, None]
            apart += once @ step.apart[noise].T * (shock.on_own[..., None] ** 2 - width) / 2
        return y + moved, gaps + apart

    def _jumped(
        self, step: _Step, noise: int, rate: float, counts: Shock, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """A count of n jumps applies the nth power of one jump's matrix.

        The drift has their mean effect, so half of that is taken out before them and half after.
        """
        dim, players = self.form.dim, self._shocks.players[noise]
        effect = self._jump_matrix(noise, rate, step.apart[noise], step.shared[noise])
        if 1 < players < np.inf:  # A jump's size does not depend on the gaps of finitely many.
            excess = (counts.on_own - counts.on_mean)[..., None]
            gaps = gaps + (y @ effect[dim:-1, dim:].T)[:, None] * excess
        y, gaps = _flowed(step.compensators[noise], y, gaps)
        if players == np.inf:
            shared = np.broadcast_to(y[:, None], [*gaps.shape[:2], dim + 1])
            gaps = _powers(effect, counts.on_own, np.concatenate([gaps, shared], -1))[..., :dim]
        else:
            totals = np.rint(counts.on_mean * players)
            y = _powers(effect[dim:, dim:] / players, totals[:, 0], y)
            gaps = _powers(effect[:dim, :dim], np.broadcast_to(totals, gaps.shape[:2]), gaps)
        return _flowed(step.compensators[noise], y, gaps)


def _powers(effect: Array, counts: Array, vectors: Array) -> Array:
    """Each of the `vectors` times (I + `effect`) to the power of its count, by squaring."""
    counts, vectors = counts.astype(np.int64), vectors.copy()
    while counts.any():
        is_odd = counts % 2 == 1
        vectors[is_odd] += vectors[is_odd] @ effect.T
        counts, effect = counts // 2, 2 * effect + effect @ effect
    return vectors


def _struck(step: _Step, noise: int, shock: Shock, y: Array, gaps: Array) -> tuple[Array, Array]:
    """What it adds to y and to the gaps."""
    size = y @ step.shared[noise].T
    apart = gaps @ step.apart[noise].T * shock.on_own[..., None]
    apart += size[:, None] * (shock.on_own - shock.on_mean)[..., None]
    return np.column_stack([size * shock.on_mean, np.zeros(len(y))]), apart


def _flowed(flow: Array, y: Array, gaps: Array) -> tuple[Array, Array]:
    dim = gaps.shape[-1]
    if gaps.size:
        gaps = gaps @ flow[:dim, :dim].T + (y @ flow[:dim, dim:].T)[:, None]
    return y @ flow[dim:, dim:].T, gaps
