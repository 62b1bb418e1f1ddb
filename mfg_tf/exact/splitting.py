"""Simulation of an affine game with multiplicative noise, jumps or regimes, by Strang splitting.

A path consists of the regime, of y = (m, 1), where m is the population's mean, and of some players'
gaps x − m. In each regime the drift and the size of each noise are linear in (x − m, y). In
continuous time, a step does these things in turn:

1. The chain of regimes moves for half of the step.
2. The drift acts for half of the step, by its transition matrix.
3. Each noise acts for the whole step. A Brownian noise follows Milstein's scheme, and the jumps of
   a Poisson noise are applied exactly, one after another.
4. The drift acts for the other half, and then so does the chain.

The steps are as short as the game's own rates require. A game on a grid is simulated by the Euler
scheme instead, since that recursion is the game itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import block_diagonal
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.law import Law
from mfg_tf.exact.sampling import (
    DRIFT_STEP,
    NOISE_STEP,
    draws_per_mean,
    graded_points,
    half_step_transitions,
    has_gaussian_mean,
    step_points,
)
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.form import Form

_COMPENSATOR_STEP = 10.0
"""The longest step, in time constants of the compensator of multiplicative jumps. A step adds the
compensator to the drift and takes it out again around the jumps. That is exact, but a long step
loses digits in the two exponentials."""
_PROBE_COUNT = 256
"""The game's matrices are inspected at up to so many instants, to choose the kind of mesh."""

_RARE_FRACTION = 0.02
"""An event is rare if fewer than this fraction of the paths have it within the time τ."""
_EXTRA_EVENTS = 0.7
"""The expected number of extra events on each path. More would show rare events better, and would
add noise to every other estimate."""


def needs_splitting(law: Law) -> bool:
    """Tells whether paths of the mean alone must be drawn by splitting.

    In continuous time, a Gaussian mean has an exact transition and needs no splitting.
    """
    form = law.form
    return form.needs_joint_moments and bool(law.clock.step or not has_gaussian_mean(form))


class Shock(NamedTuple):
    """The increments of one noise over one step."""

    on_mean: Array
    """The increment that moves the population's mean, as `[paths, 1]`."""
    on_players: Array
    """Each player's increment, as `[paths, players]`, or `[paths, 1]` if they all share it."""


class SplittingSample(NamedTuple):
    """Simulated paths at the instants that were asked for."""

    means: Array
    """The population's mean m, as `[instants, paths, dim]`."""
    regimes: Array
    """The index of the current regime, as `[instants, paths]`."""
    gaps: Array
    """x − m, as `[instants, paths, players, dim]`. A population of N players has the first N."""
    weights: Array
    """Each path's likelihood ratio so far, as `[instants, paths]`. It is 1 unless rare events were
    made more likely."""


class _StepMatrices(NamedTuple):
    """The matrices of one step in one regime. The transitions act on (x − m, y)."""

    before_noise: Array | None
    """The drift's transition over the first half of the step, or None on a grid."""
    after_noise: Array
    """The drift's transition over the second half, or on a grid over the whole step."""
    noise_by_gap: Array
    """The coefficients of x − m in the size of each noise, as `[noises, dim, dim]`."""
    noise_by_mean: Array
    """The coefficients of y in the size of each noise, as `[noises, dim, dim + 1]`."""
    compensators: dict[int, Array]
    """The transitions that undo half a step of each jump's mean effect. A grid has none."""


class _PathState(NamedTuple):
    """The state of some paths at one instant. The first axis of each array is the path."""

    y: Array
    gaps: Array
    weights: Array


@dataclass(frozen=True)
class SplittingSimulator:
    """The simulator of a population that follows a `law`. Calling it draws the paths.

    With `has_players`, individual players are simulated too, and they must include all the players
    of each finite population. If `rare` is given, those events are drawn by importance sampling.
    """

    law: Law
    rng: np.random.Generator
    has_players: bool
    rare: "RareEvents | None" = None

    @property
    def form(self) -> Form:
        return self.law.form

    @cached_property
    def _shocks(self) -> "ShockSampler":
        return ShockSampler(self.form, self.rng)

    @cached_property
    def _noises(self) -> list[int]:
        """The noises to draw. An infinite population's private noise moves only its players."""
        return np.flatnonzero((self._shocks.players < np.inf) | self.has_players).tolist()

    def __call__(
        self,
        at: Array,
        means: Array,
        gaps: Array,
        shift: Array | float = 0.0,
        stretch: Array | None = None,
    ) -> SplittingSample:
        """Draws paths from the initial `means` `[paths, dim]` and `gaps` `[paths, players, dim]`.

        They are recorded at the instants `at`. The `shift` and `stretch` are those of an `Impulse`,
        which acts at time 0, or in discrete time at the end of the first period.
        """
        clock = self.law.clock
        is_impulse_late = self.form.is_discrete_time
        gap_impulse = 0.0 if stretch is None else gaps @ stretch.T
        if not is_impulse_late:
            gaps = gaps + gap_impulse
        # Instants increase with time on a grid, and decrease in continuous time.
        if clock.step:
            points, direction = np.arange(at.max() + 1), 1
        else:
            points, direction = self._step_points(at), -1
        indices = (direction * points).searchsorted(direction * at).clip(max=len(points) - 1)
        recorded = set(indices.tolist())
        initial_shift = 0.0 if is_impulse_late else shift
        y = np.pad(means + initial_shift, [(0, 0), (0, 1)], constant_values=1)
        regimes = np.full(len(y), self.form.first_regime)
        weights = np.ones(len(y))
        parts = means, regimes, gaps, weights
        sample = SplittingSample(*(np.empty([len(at), *part.shape], part.dtype) for part in parts))
        steps = self._steps(points)
        times = clock.times(points)
        for k in range(len(points)):
            if k in recorded:
                for record, now in zip(sample, (y[:, :-1], regimes, gaps, weights), strict=True):
                    record[indices == k] = now
            if k + 1 == len(points):
                break
            width, chain_transition, regime_steps = next(steps)
            extra_events = self.rare.extra_events(times[k], times[k + 1]) if self.rare else 0.0
            extra_switches = extra_events if clock.step else extra_events / 2
            if not clock.step:
                regimes = self._next_regimes(regimes, chain_transition, weights, extra_switches)
            for regime, step in enumerate(regime_steps):
                rows = slice(None) if len(regime_steps) == 1 else regimes == regime
                state = _PathState(y[rows], gaps[rows], weights[rows])
                state = self._advance(regime, step, width, extra_events, state)
                y[rows], gaps[rows], weights[rows] = state
            if is_impulse_late and k == 0:
                y[:, :-1] += shift
                gaps += gap_impulse
            regimes = self._next_regimes(regimes, chain_transition, weights, extra_switches)
        return sample

    @property
    def _numbers_per_step(self) -> int:
        """About how many numbers one step's matrices hold, which limits the size of a batch."""
        return 8 * (self.form.dim + 1) ** 2 * (len(self.form.jump_rates) + 1) * len(self.law.cases)

    def _step_points(self, at: Array) -> Array:
        """Returns the ends of the steps in continuous time.

        Regimes and multiplicative noise need short steps throughout. With additive jumps and noise
        alone, a graded mesh is enough.
        """
        probes = self.law.clock.quadrature(self.law.feedback)[0]
        probes = probes[:: len(probes) // _PROBE_COUNT + 1]
        if self.form.chain or self._simulated_dynamics(self.law, probes)[1][..., :-1].any():
            return step_points(self.law, at, self._step_density, self._numbers_per_step)

        def drift(instants: Array) -> Array:
            return self._simulated_dynamics(self.law, instants)[0]

        return graded_points(self.law, at, drift, probes)

    def _simulated_dynamics(self, case: Law, at: Array) -> tuple[Array, Array]:
        """Returns the drift and noise matrices on the simulated part of (x − m, y)."""
        simulated = slice(0 if self.has_players else self.form.states, None)
        drift, noises = case.gap_and_mean_dynamics(at)
        return drift[..., simulated, simulated], noises[..., simulated, simulated]

    def _step_density(self, at: Array) -> Array:
        """Returns the number of steps per unit time that the most demanding regime needs."""
        exit_rates = -Switching(self.law.game).rates.diagonal()
        densities = []
        for case, exit_rate in zip(self.law.cases, exit_rates, strict=True):
            drift, noises = self._simulated_dynamics(case, at)
            noise_rate = spectral_radius(np.sum(noises * noises, axis=1))
            density = (spectral_radius(drift) + exit_rate) / DRIFT_STEP + noise_rate / NOISE_STEP
            compensator_rate = np.sqrt(noise_rate * case.form.jump_rates.max(initial=0))
            densities.append(np.maximum(density, compensator_rate / _COMPENSATOR_STEP))
        return np.asarray(np.max(densities, axis=0))

    def _drift(self, case: Law, at: Array) -> Array:
        """Returns the drift matrix of (x − m, y), which includes the mean effect of the jumps."""
        A, B, *_ = case.game.matrices(at)
        return block_diagonal([A - B @ case.feedback.gain(at), case.closed(at)])

    def _jump_matrix(self, noise: int, rate: float, by_gap: Array, by_mean: Array) -> Array:
        """Returns J such that a jump adds J (x − m, y) to (x − m, y), from its noise's matrices.

        Those are for the standardised noise, in which a jump has the size 1 / √`rate`. A private
        jump in an infinite population moves only the gap of the player who jumps. For a population
        of N players, J is the effect of one jump by each of them.
        """
        dim = self.form.dim
        leading_shape = np.broadcast_shapes(by_gap.shape[:-2], by_mean.shape[:-2])
        matrix = np.zeros([*leading_shape, 2 * dim + 1, 2 * dim + 1])
        matrix[..., :dim, :dim] = by_gap
        rows = slice(dim) if self._shocks.players[noise] == np.inf else slice(dim, -1)
        matrix[..., rows, dim:] = by_mean
        return np.asarray(matrix / rate**0.5)

    def _steps(self, points: Array) -> Iterator[tuple[float, Array, tuple[_StepMatrices, ...]]]:
        """Yields each step's width, the chain's transition matrix, and each regime's matrices.

        In continuous time, the chain's transition is over half of the step.
        """
        dt = self.law.clock.step
        for batch in batches(len(points) - 1, self._numbers_per_step):
            batch_points = np.append(points[:-1][batch], points[1:][batch][-1])
            widths = np.abs(np.diff(batch_points)) * (dt or 1)
            regime_steps = [
                self._regime_steps(case, batch_points, widths) for case in self.law.cases
            ]
            if self.form.chain and not dt:
                transitions = self.form.chain.transition(widths[:, None, None] / 2)
            else:
                rates = Switching(self.law.game).rates
                transitions = np.eye(len(regime_steps)) + widths[:, None, None] * rates
            yield from zip(widths, transitions, zip(*regime_steps, strict=True), strict=True)

    def _regime_steps(self, case: Law, points: Array, widths: Array) -> Iterator[_StepMatrices]:
        """Yields one regime's matrices for each step between the `points`."""
        from scipy.linalg import expm

        dt = self.law.clock.step
        at = points[:-1] if dt else (points[:-1] + points[1:]) / 2
        by_gap, by_mean = case.game.noises(at).under(*(curve(at) for curve in case.feedback))
        if dt:
            for k, drift in enumerate(self._drift(case, at)):
                yield _StepMatrices(
                    None, np.eye(len(drift)) + dt * drift, by_gap[k], by_mean[k], {}
                )
            return
        rates = case.form.jump_rates
        compensators = {}
        for noise in self._noises:
            if rates[noise]:
                jump = self._jump_matrix(noise, rates[noise], by_gap[:, noise], by_mean[:, noise])
                compensators[noise] = expm(-rates[noise] * widths[:, None, None] / 2 * jump)
        halves = half_step_transitions(self.law, partial(self._drift, case), points)
        for k, (before, after) in enumerate(halves):
            step_compensators = {noise: matrices[k] for noise, matrices in compensators.items()}
            yield _StepMatrices(before, after, by_gap[k], by_mean[k], step_compensators)

    def _next_regimes(
        self, regimes: Array, transition: Array, weights: Array, extra_events: float
    ) -> Array:
        """Draws each path's next regime, and updates its likelihood ratio in `weights`."""
        if not self.form.chain:
            return regimes
        proposal = transition
        if self.rare:
            proposal = transition + extra_events * self.rare.switches
            proposal /= proposal.sum(axis=1, keepdims=True)
        cumulative = np.cumsum(proposal, axis=1)[regimes, :-1]
        next_regimes = np.sum(self.rng.random([len(regimes), 1]) >= cumulative, axis=1)
        if self.rare:
            weights *= transition[regimes, next_regimes] / proposal[regimes, next_regimes]
        return np.asarray(next_regimes)

    def _advance(
        self, regime: int, step: _StepMatrices, width: float, extra_events: float, state: _PathState
    ) -> _PathState:
        """Applies one step's drift and noises to paths that are all in the same `regime`."""
        y, gaps, weights = state
        rates = self.form.in_regimes[regime].jump_rates
        shocks = {}
        for noise in self._noises:
            rate = rates[noise]
            is_rare = self.rare and self.rare.jumps[regime, noise]
            extra_rate = extra_events / width if is_rare else 0.0
            shocks[noise] = self._shocks.draw(noise, rate + extra_rate, width, gaps.shape[:2])
            if extra_rate:  # The weight gains the ratio of the two Poisson probabilities.
                counts = shocks[noise].on_mean[:, 0]
                weights = weights * np.exp(extra_events) * (rate / (rate + extra_rate)) ** counts
        if step.before_noise is None:  # On a grid, every term is evaluated at the step's start.
            next_y, next_gaps = _apply_transition(step.after_noise, y, gaps)
            for noise, shock in shocks.items():
                standardised = self._shocks.standardised(noise, rates[noise], width, shock)
                y_change, gap_change = _euler_increments(step, noise, standardised, y, gaps)
                next_y, next_gaps = next_y + y_change, next_gaps + gap_change
            return _PathState(next_y, next_gaps, weights)
        y, gaps = _apply_transition(step.before_noise, y, gaps)
        # The noises need not commute, so their order is reversed at random in half of the steps.
        is_reversed = len(shocks) > 1 and self.rng.random() < 0.5
        for noise in reversed(shocks) if is_reversed else shocks:
            if rates[noise]:
                y, gaps = self._apply_jumps(step, noise, rates[noise], shocks[noise], y, gaps)
            else:
                y, gaps = self._milstein_step(step, noise, width, shocks[noise], y, gaps)
        return _PathState(*_apply_transition(step.after_noise, y, gaps), weights)

    def _milstein_step(
        self, step: _StepMatrices, noise: int, width: float, shock: Shock, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """Applies one Brownian noise dz = G z dW by Milstein's scheme, and returns y and the gaps.

        Over a step of width Δ, z gains G z ΔW + G² z (ΔW² − Δ) / 2.
        """
        y_change, gap_change = _euler_increments(step, noise, shock, y, gaps)
        by_gap, by_mean = step.noise_by_gap[noise], step.noise_by_mean[noise]
        players = self._shocks.players[noise]
        if players < np.inf and by_mean[:, :-1].any():
            second_order = y @ (by_mean[:, :-1] @ by_mean).T
            y_change[:, :-1] += second_order * (shock.on_mean**2 - width / players) / 2
        if gaps.size and by_gap.any():
            first_order = gaps @ by_gap.T
            if players == np.inf:
                first_order += (y @ by_mean.T)[:, None]
            gap_change += first_order @ by_gap.T * (shock.on_players[..., None] ** 2 - width) / 2
        return y + y_change, gaps + gap_change

    def _apply_jumps(
        self, step: _StepMatrices, noise: int, rate: float, counts: Shock, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """Applies (I + J)ⁿ for a count of n jumps with the matrix J, and returns y and the gaps.

        The drift already includes the jumps' mean effect, so half of that is undone before the
        jumps and half after them.
        """
        dim = self.form.dim
        players = self._shocks.players[noise]
        jump = self._jump_matrix(noise, rate, step.noise_by_gap[noise], step.noise_by_mean[noise])
        if 1 < players < np.inf:  # In a finite population, a jump's size does not depend on a gap.
            excess_counts = (counts.on_players - counts.on_mean)[..., None]
            gaps = gaps + (y @ jump[dim:-1, dim:].T)[:, None] * excess_counts
        y, gaps = _apply_transition(step.compensators[noise], y, gaps)
        if players == np.inf:
            y_per_player = np.broadcast_to(y[:, None], [*gaps.shape[:2], dim + 1])
            stacked = np.concatenate([gaps, y_per_player], -1)
            gaps = _apply_powers(jump, counts.on_players, stacked)[..., :dim]
        else:
            totals = np.rint(counts.on_mean * players)
            y = _apply_powers(jump[dim:, dim:] / players, totals[:, 0], y)
            gaps = _apply_powers(jump[:dim, :dim], np.broadcast_to(totals, gaps.shape[:2]), gaps)
        return _apply_transition(step.compensators[noise], y, gaps)


def _apply_powers(jump: Array, counts: Array, vectors: Array) -> Array:
    """Multiplies each vector by I + `jump` to the power of its count, by repeated squaring."""
    counts = counts.astype(np.int64)
    vectors = vectors.copy()
    while counts.any():
        is_odd = counts % 2 == 1
        vectors[is_odd] += vectors[is_odd] @ jump.T
        counts = counts // 2
        jump = 2 * jump + jump @ jump  # (I + J)² = I + 2 J + J²
    return vectors


def _euler_increments(
    step: _StepMatrices, noise: int, shock: Shock, y: Array, gaps: Array
) -> tuple[Array, Array]:
    """Returns what one noise adds to y and to the gaps in the Euler–Maruyama scheme."""
    size_at_mean = y @ step.noise_by_mean[noise].T
    gap_change = gaps @ step.noise_by_gap[noise].T * shock.on_players[..., None]
    gap_change += size_at_mean[:, None] * (shock.on_players - shock.on_mean)[..., None]
    return np.column_stack([size_at_mean * shock.on_mean, np.zeros(len(y))]), gap_change


def _apply_transition(transition: Array, y: Array, gaps: Array) -> tuple[Array, Array]:
    """Applies a block upper triangular matrix on (x − m, y), and returns y and the gaps."""
    dim = gaps.shape[-1]
    if gaps.size:
        gaps = gaps @ transition[:dim, :dim].T + (y @ transition[:dim, dim:].T)[:, None]
    return y @ transition[dim:, dim:].T, gaps


@dataclass(frozen=True)
class ShockSampler:
    """Draws the increments of a game's noises.

    In its methods, `noise` is an index into the form's `jump_rates`, `rate` is that noise's jump
    intensity, or 0 if it is Brownian, and `width` is the length of the step.
    """

    form: Form
    rng: np.random.Generator

    @cached_property
    def players(self) -> Array:
        """The number of players whose independent draws of each noise are averaged in a mean."""
        return draws_per_mean(self.form)

    def draw(self, noise: int, rate: float, width: float, shape: tuple[int, ...]) -> Shock:
        """Draws Brownian increments or counts of jumps, for the `shape` `[paths, players]`.

        If all N players are simulated, they are the first N and the mean's increment is their
        average. Otherwise that average is drawn apart from the players' increments.
        """

        def average_increment(size: tuple[int, ...], players: float = 1) -> Array:
            if rate:
                return np.asarray(self.rng.poisson(rate * width * players, size) / players)
            return math.sqrt(width / players) * self.rng.standard_normal(size)

        players = self.players[noise]
        paths, simulated_players = shape
        if players == 1:
            common = average_increment((paths, 1))
            return Shock(common, common)
        private = average_increment(shape)
        if players == np.inf:
            return Shock(np.zeros([paths, 1]), private)
        if players <= simulated_players:
            return Shock(private[:, : int(players)].mean(1, keepdims=True), private)
        return Shock(average_increment((paths, 1), players), private)

    def standardised(self, noise: int, rate: float, width: float, shock: Shock) -> Shock:
        """Compensates and scales counts of jumps, to mean 0 and variance `width` for one player.

        Brownian increments are returned as they are.
        """
        if not rate:
            return shock
        expected = rate * width
        expected_on_mean = expected if self.players[noise] < np.inf else 0.0
        return Shock(
            (shock.on_mean - expected_on_mean) / rate**0.5,
            (shock.on_players - expected) / rate**0.5,
        )


class RareEvents:
    """The rare events of a game, and their extra rates for a sample that is observed at `times`.

    The time scale τ is the time constant of the mean's fastest mode, or the first positive time of
    observation if that is less. On time steps it is at least one step.
    """

    def __init__(self, law: Law, times: Array) -> None:
        form = law.form
        self._times = times[times > 0]
        start = law.clock.instants(np.zeros(1))
        fastest_rate = float(spectral_radius(law.closed(start))[0])
        time_constant = 1 / fastest_rate if fastest_rate else np.inf
        shortest_time = min(time_constant, self._times.min(initial=np.inf))
        self._time_scale = max(shortest_time, law.clock.step)
        jump_rates = np.array([regime.jump_rates for regime in form.in_regimes])
        moves_everyone = draws_per_mean(form) == 1
        self.jumps = self._is_rare(jump_rates) & moves_everyone
        """Which jumps are rare, as `[regimes, noises]`."""
        self.switches = self._is_rare(Switching(law.game).rates)
        """Which switches from one regime to another are rare, as `[regimes, regimes]`."""
        self._kinds = max(int((self.jumps.sum(axis=1) + self.switches.sum(axis=1)).max()), 1)

    def _is_rare(self, rates: Array) -> Array:
        return np.asarray((rates > 0) & (rates * self._time_scale < _RARE_FRACTION))

    def extra_events(self, start: float, end: float) -> float:
        """Returns the expected number of extra events of each rare kind between two times.

        The total is shared equally among the kinds of event and the times of observation.
        """
        later_times = self._times[self._times > start]
        age_of_start, age_of_end = (
            np.maximum(later_times - time, 0) + self._time_scale for time in (start, end)
        )
        shares = np.log(age_of_start / age_of_end) / np.log1p(later_times / self._time_scale)
        return float(_EXTRA_EVENTS * shares.sum() / max(len(self._times), 1) / self._kinds)
