"""Simulation of an affine game with multiplicative noise, jumps or regimes, by Strang splitting.

A path consists of the regime, of y = (m, 1), where m is the population's mean, and of the *gaps*
x − m of some players, whose states are x. In each regime the drift and the size of each noise are
linear in (x − m, y). In continuous time, a step does these things in turn:

1. The chain of regimes moves for half of the step.
2. The drift acts for half of the step, by its transition matrix.
3. Each noise acts for the whole step. A Brownian noise follows Milstein's scheme, and the jumps of
   a Poisson noise are applied exactly, one after another.
4. The drift acts for the other half, and then so does the chain.

The steps are as short as the game's own rates require. A game on a grid is simulated by the Euler
scheme instead, since that recursion is the game itself. Rare jumps and switches of regime may be
drawn by importance sampling. A path's *weight* is then its likelihood ratio.

A `Law` is the game with a feedback and its exact moments, and its `conditional_laws` are those in
each regime. Its `clock` numbers points in time by *instants*: the steps of a grid, or else the time
to go.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply
from mfg_tf.exact.affine_game import block_diagonal
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.law import Law
from mfg_tf.exact.sampling import (
    DRIFT_STEP,
    NOISE_STEP,
    InitialCondition,
    draws_per_mean,
    graded_points,
    half_step_transitions,
    has_gaussian_mean,
    noise_between,
    step_points,
)
from mfg_tf.exact.switching import Switching
from mfg_tf.model.game import total_size
from mfg_tf.numerics.linear_systems import spectral_radius
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.quadratic.form import Form

_COMPENSATOR_STEP = 10.0
"""The longest step, in time constants of the compensator of multiplicative jumps. A step adds the
compensator to the drift and takes it out again around the jumps. That is exact, but a long step
loses digits in the two exponentials."""
_INSPECTED_INSTANTS = 256
"""The game's matrices are inspected at up to so many instants, to choose the kind of mesh."""

_RARE_FRACTION = 0.02
"""An event is rare if fewer than this fraction of the paths have it within the time scale τ of
`RareEvents`."""
_EXTRA_EVENTS = 0.7
"""The expected number of extra events on each path. More would show rare events better, and would
add noise to every other estimate."""


def needs_splitting(law: Law) -> bool:
    """Tells whether paths of the mean alone must be drawn by splitting.

    Only a game with multiplicative noise, jumps or regimes can need it (`needs_joint_moments`). In
    continuous time, even such a game has an exact transition if its mean is Gaussian.
    """
    form = law.form
    return form.needs_joint_moments and bool(law.clock.step or not has_gaussian_mean(form))


class Shock(NamedTuple):
    """The increments of one noise over one step.

    For a common noise the mean and the players have the same one. For a private noise of N players,
    the mean's is the average of theirs, which vanishes if N is infinite.
    """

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
    The `noise` gives the random numbers, and in the methods a `source` is the index of one of the
    game's noises in `Form.jump_rates`.
    """

    law: Law
    noise: Noise
    has_players: bool
    rare: "RareEvents | None" = None

    @property
    def form(self) -> Form:
        return self.law.form

    @cached_property
    def _draws_per_mean(self) -> Array:
        """The number of players whose independent draws of each noise are averaged in a mean."""
        return draws_per_mean(self.form)

    @cached_property
    def _sources(self) -> list[int]:
        """The noises to draw. An infinite population's private noise moves only its players."""
        return np.flatnonzero((self._draws_per_mean < np.inf) | self.has_players).tolist()

    def __call__(
        self, at: Array, start: InitialCondition, deviations: Array, gaps: Array
    ) -> SplittingSample:
        """Draws paths from the `start`, and records them at the instants `at`.

        At time 0, m − E m is `deviations [paths, dim]` and x − m is `gaps [paths, players, dim]`.
        Any given common noise is on even steps that cover the horizon.
        """
        clock = self.law.clock
        if clock.step:
            points, keep, noise = np.arange(at.max() + 1), at, self.noise
        else:
            points = self._step_points(at)
            keep = (-points).searchsorted(-at).clip(max=len(points) - 1)
            noise = noise_between(self.law, self.noise, points)
        steps = self._steps(points)
        times = clock.times(points)
        late_gap_impulse = apply(start.late.stretch, gaps)

        def transition(k: int, state: tuple[Array, ...], noise: Noise) -> tuple[Array, ...]:
            y, regimes, gaps, weights = state
            width, chain_transition, regime_steps = next(steps)
            extra_events = self.rare.extra_events(times[k], times[k + 1]) if self.rare else 0.0
            # In continuous time the chain moves twice in a step, and each move gets half.
            extra_switches = extra_events if clock.step else extra_events / 2
            if not clock.step:
                regimes = self._next_regimes(regimes, chain_transition, weights, extra_switches)
            for regime, step in enumerate(regime_steps):
                rows = slice(None) if len(regime_steps) == 1 else regimes == regime
                given = None if noise.common is None else noise.common[k, rows]
                in_regime = _PathState(y[rows], gaps[rows], weights[rows])
                y[rows], gaps[rows], weights[rows] = self._advance(
                    regime, step, width, extra_events, in_regime, given
                )
            if k == 0:  # In discrete time, an impulse takes effect at the end of the first period.
                y[:, :-1] += start.late.shift
                gaps += late_gap_impulse
            regimes = self._next_regimes(regimes, chain_transition, weights, extra_switches)
            return y, regimes, gaps, weights

        initial_state: tuple[Array, ...] = (
            np.pad(start.mean + deviations, [(0, 0), (0, 1)], constant_values=1),
            np.full(noise.paths, self.form.first_regime),
            gaps + apply(start.stretch, gaps),
            np.ones(noise.paths),
        )
        y, *others = simulate_paths(initial_state, transition, noise, keep)
        return SplittingSample(y[..., :-1], *others)

    @property
    def _numbers_per_step(self) -> int:
        """About how many numbers one step's matrices hold, which limits the size of a batch.

        In each regime, the drift and each noise have up to two matrices of the order 2 (dim + 1).
        """
        matrices = (len(self.form.jump_rates) + 1) * len(self.law.conditional_laws)
        return 8 * (self.form.dim + 1) ** 2 * matrices

    def _step_points(self, at: Array) -> Array:
        """Returns the ends of the steps in continuous time.

        Regimes and multiplicative noise need short steps throughout. With additive jumps and noise
        alone, a graded mesh is enough.
        """
        inspected = self.law.clock.quadrature(self.law.feedback)[0]
        inspected = inspected[:: len(inspected) // _INSPECTED_INSTANTS + 1]
        # A noise is multiplicative if it has a coefficient outside the column of the constant.
        if self.form.chain or self._simulated_dynamics(self.law, inspected)[1][..., :-1].any():
            return step_points(self.law, at, self._step_density, self._numbers_per_step)

        def drift(instants: Array) -> Array:
            return self._simulated_dynamics(self.law, instants)[0]

        return graded_points(self.law, at, drift, inspected)

    def _simulated_dynamics(self, regime_law: Law, at: Array) -> tuple[Array, Array]:
        """Returns the drift and noise matrices on the simulated part of (x − m, y)."""
        simulated = slice(0 if self.has_players else self.form.states, None)
        drift, noises = regime_law.gap_and_mean_dynamics(at)
        return drift[..., simulated, simulated], noises[..., simulated, simulated]

    def _step_density(self, at: Array) -> Array:
        """Returns the number of steps per unit time that the most demanding regime needs."""
        exit_rates = -Switching(self.law.game).rates.diagonal()
        densities = []
        for regime_law, exit_rate in zip(self.law.conditional_laws, exit_rates, strict=True):
            drift, noises = self._simulated_dynamics(regime_law, at)
            noise_rate = spectral_radius(np.sum(noises * noises, axis=1))
            density = (spectral_radius(drift) + exit_rate) / DRIFT_STEP + noise_rate / NOISE_STEP
            # Jumps of size J at the rate λ have the noise rate λ J², and the compensator λ J.
            compensator_rate = np.sqrt(noise_rate * regime_law.form.jump_rates.max(initial=0))
            densities.append(np.maximum(density, compensator_rate / _COMPENSATOR_STEP))
        return np.max(densities, axis=0)

    def _drift(self, regime_law: Law, at: Array) -> Array:
        """Returns the drift matrix of (x − m, y), which includes the mean effect of the jumps."""
        return block_diagonal([regime_law.gap_drift(at), regime_law.closed(at)])

    def _jump_matrix(self, source: int, rate: float, by_gap: Array, by_mean: Array) -> Array:
        """Returns J such that a jump adds J (x − m, y) to (x − m, y), from its noise's matrices.

        Those are for the standardised noise, in which a jump has the size 1 / √`rate`. A private
        jump in an infinite population moves only the gap of the player who jumps. For a population
        of N players, J is the effect of one jump by each of them.
        """
        dim = self.form.dim
        leading_shape = np.broadcast_shapes(by_gap.shape[:-2], by_mean.shape[:-2])
        matrix = np.zeros([*leading_shape, 2 * dim + 1, 2 * dim + 1])
        matrix[..., :dim, :dim] = by_gap
        rows = slice(dim) if self._draws_per_mean[source] == np.inf else slice(dim, -1)
        matrix[..., rows, dim:] = by_mean
        return matrix / rate**0.5

    def _steps(self, points: Array) -> Iterator[tuple[float, Array, tuple[_StepMatrices, ...]]]:
        """Yields each step's width, the chain's transition matrix, and each regime's matrices.

        In continuous time, the chain's transition is over half of the step.
        """
        dt = self.law.clock.step
        for batch in batches(len(points) - 1, self._numbers_per_step):
            batch_points = points[batch.start : batch.stop + 1]
            widths = np.abs(np.diff(batch_points)) * (dt or 1)
            regime_steps = [
                self._regime_steps(regime_law, batch_points, widths)
                for regime_law in self.law.conditional_laws
            ]
            if self.form.chain and not dt:
                transitions = self.form.chain.transition(widths[:, None, None] / 2)
            else:
                rates = Switching(self.law.game).rates
                transitions = np.eye(len(regime_steps)) + widths[:, None, None] * rates
            yield from zip(widths, transitions, zip(*regime_steps, strict=True), strict=True)

    def _regime_steps(
        self, regime_law: Law, points: Array, widths: Array
    ) -> Iterator[_StepMatrices]:
        """Yields one regime's matrices for each step between the `points`."""
        from scipy.linalg import expm

        dt = self.law.clock.step
        at = points[:-1] if dt else (points[:-1] + points[1:]) / 2
        by_gap, by_mean = regime_law.game.noises(at).under(*regime_law.feedback.at(at))
        if dt:
            for k, drift in enumerate(self._drift(regime_law, at)):
                yield _StepMatrices(
                    None, np.eye(len(drift)) + dt * drift, by_gap[k], by_mean[k], {}
                )
            return
        rates = regime_law.form.jump_rates
        compensators = {}
        for source in self._sources:
            if rates[source]:
                jump = self._jump_matrix(
                    source, rates[source], by_gap[:, source], by_mean[:, source]
                )
                compensators[source] = expm(-rates[source] * widths[:, None, None] / 2 * jump)
        halves = half_step_transitions(self.law, partial(self._drift, regime_law), points)
        for k, (before, after) in enumerate(halves):
            step_compensators = {source: matrices[k] for source, matrices in compensators.items()}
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
        next_regimes = np.sum(self.noise.rng.random([len(regimes), 1]) >= cumulative, axis=1)
        if self.rare:
            weights *= transition[regimes, next_regimes] / proposal[regimes, next_regimes]
        return next_regimes

    def _draw(
        self, source: int, rate: float, width: float, shape: tuple[int, ...], given: Array | None
    ) -> Shock:
        """Draws one noise over a step of this `width`, for the `shape` `[paths, players]`.

        The result counts jumps of the intensity `rate`, or is Brownian if that is 0. `given` has
        any normals `[paths, common noises]` that the caller has fixed. If all N players are
        simulated, they are the first N and the mean's increment is their average. Otherwise that
        average is drawn apart from the players' increments.
        """
        rng = self.noise.rng

        def average_increment(size: tuple[int, ...], players: float = 1) -> Array:
            if rate:
                return rng.poisson(rate * width * players, size) / players
            return math.sqrt(width / players) * rng.standard_normal(size)

        if given is not None and not rate:
            column = (
                source - len(self._draws_per_mean) + total_size(self.form.symbols.common_noises)
            )
            if column >= 0:  # The common noises follow the private ones.
                common = math.sqrt(width) * given[:, column, None]
                return Shock(common, common)
        players = self._draws_per_mean[source]
        paths, simulated_players = shape
        if players == 1:  # A common noise, or that of a major player, has a single draw.
            common = average_increment((paths, 1))
            return Shock(common, common)
        private = average_increment(shape)
        if players == np.inf:
            return Shock(np.zeros([paths, 1]), private)
        if players <= simulated_players:
            return Shock(private[:, : int(players)].mean(1, keepdims=True), private)
        return Shock(average_increment((paths, 1), players), private)

    def _standardised(self, source: int, rate: float, width: float, shock: Shock) -> Shock:
        """Compensates and scales counts of jumps, to mean 0 and variance `width` for one player.

        Brownian increments are returned as they are.
        """
        if not rate:
            return shock
        expected = rate * width
        expected_on_mean = expected if self._draws_per_mean[source] < np.inf else 0.0
        return Shock(
            (shock.on_mean - expected_on_mean) / rate**0.5,
            (shock.on_players - expected) / rate**0.5,
        )

    def _advance(
        self,
        regime: int,
        step: _StepMatrices,
        width: float,
        extra_events: float,
        state: _PathState,
        given: Array | None,
    ) -> _PathState:
        """Applies one step's drift and noises to paths that are all in the same `regime`.

        Importance sampling adds `extra_events` to the expected count of each rare jump. `given` has
        any standard normals of the common noise that the caller has fixed.
        """
        y, gaps, weights = state
        rates = self.form.in_regimes[regime].jump_rates
        shocks = {}
        for source in self._sources:
            rate = rates[source]
            is_rare = self.rare and self.rare.jumps[regime, source]
            extra_rate = extra_events / width if is_rare else 0.0
            shocks[source] = self._draw(source, rate + extra_rate, width, gaps.shape[:2], given)
            if extra_rate:  # The weight gains the ratio of the two Poisson probabilities.
                counts = shocks[source].on_mean[:, 0]
                weights = weights * np.exp(extra_events) * (rate / (rate + extra_rate)) ** counts
        if step.before_noise is None:  # On a grid, every term is evaluated at the step's start.
            next_y, next_gaps = _apply_transition(step.after_noise, y, gaps)
            for source, shock in shocks.items():
                standardised = self._standardised(source, rates[source], width, shock)
                y_change, gap_change = _euler_increments(step, source, standardised, y, gaps)
                next_y, next_gaps = next_y + y_change, next_gaps + gap_change
            return _PathState(next_y, next_gaps, weights)
        y, gaps = _apply_transition(step.before_noise, y, gaps)
        # The noises need not commute, so their order is reversed at random in half of the steps.
        is_reversed = len(shocks) > 1 and self.noise.rng.random() < 0.5
        for source in reversed(shocks) if is_reversed else shocks:
            if rates[source]:
                y, gaps = self._apply_jumps(step, source, rates[source], shocks[source], y, gaps)
            else:
                y, gaps = self._milstein_step(step, source, width, shocks[source], y, gaps)
        return _PathState(*_apply_transition(step.after_noise, y, gaps), weights)

    def _milstein_step(
        self, step: _StepMatrices, source: int, width: float, shock: Shock, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """Applies one Brownian noise dz = G z dW by Milstein's scheme, and returns y and the gaps.

        Over a step of width Δ, z gains G z ΔW + G² z (ΔW² − Δ) / 2.
        """
        y_change, gap_change = _euler_increments(step, source, shock, y, gaps)
        by_gap, by_mean = step.noise_by_gap[source], step.noise_by_mean[source]
        players = self._draws_per_mean[source]
        # Milstein's term is needed only where the noise's size depends on what that noise moves.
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
        self, step: _StepMatrices, source: int, rate: float, counts: Shock, y: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """Applies (I + J)ⁿ for a count of n jumps with the matrix J, and returns y and the gaps.

        The drift already includes the jumps' mean effect, so half of that is undone before the
        jumps and half after them.
        """
        dim = self.form.dim
        players = self._draws_per_mean[source]
        jump = self._jump_matrix(
            source, rate, step.noise_by_gap[source], step.noise_by_mean[source]
        )
        if 1 < players < np.inf:  # In a finite population, a jump's size does not depend on a gap.
            excess_counts = (counts.on_players - counts.on_mean)[..., None]
            gaps = gaps + (y @ jump[dim:-1, dim:].T)[:, None] * excess_counts
        y, gaps = _apply_transition(step.compensators[source], y, gaps)
        if players == np.inf:
            y_per_player = np.broadcast_to(y[:, None], [*gaps.shape[:2], dim + 1])
            stacked = np.concatenate([gaps, y_per_player], -1)
            gaps = _apply_powers(jump, counts.on_players, stacked)[..., :dim]
        else:
            totals = np.rint(counts.on_mean * players)
            y = _apply_powers(jump[dim:, dim:] / players, totals[:, 0], y)
            gaps = _apply_powers(jump[:dim, :dim], np.broadcast_to(totals, gaps.shape[:2]), gaps)
        return _apply_transition(step.compensators[source], y, gaps)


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
    step: _StepMatrices, source: int, shock: Shock, y: Array, gaps: Array
) -> tuple[Array, Array]:
    """Returns what one noise adds to y and to the gaps in the Euler–Maruyama scheme."""
    size_at_mean = y @ step.noise_by_mean[source].T
    gap_change = gaps @ step.noise_by_gap[source].T * shock.on_players[..., None]
    gap_change += size_at_mean[:, None] * (shock.on_players - shock.on_mean)[..., None]
    return np.column_stack([size_at_mean * shock.on_mean, np.zeros(len(y))]), gap_change


def _apply_transition(transition: Array, y: Array, gaps: Array) -> tuple[Array, Array]:
    """Applies a block upper triangular matrix on (x − m, y), and returns y and the gaps."""
    dim = gaps.shape[-1]
    if gaps.size:
        gaps = gaps @ transition[:dim, :dim].T + (y @ transition[:dim, dim:].T)[:, None]
    return y @ transition[dim:, dim:].T, gaps


class RareEvents:
    """Importance sampling of common jumps and switches of regime that a sample would seldom have.

    Each rare event is drawn at its own rate plus an extra one, and each path gets its likelihood
    ratio as a weight. Before each time T of the `times` at which the sample is observed, the extra
    rate at time t is proportional to 1 / (T − t + τ). That spreads the extra events evenly over the
    logarithm of their age, since an event's effect may fade at any of the game's rates.

    The time scale τ is the time constant of the mean's fastest mode, or the first positive time of
    observation if that is less. On time steps it is at least one step.
    """

    def __init__(self, law: Law, times: Array) -> None:
        form = law.form
        self._times = times[times > 0]
        fastest_rate = float(spectral_radius(law.closed(law.first_instant))[0])
        time_constant = 1 / fastest_rate if fastest_rate else np.inf
        shortest_time = min(time_constant, self._times.min(initial=np.inf))
        self._time_scale = max(shortest_time, law.clock.step)
        jump_rates = np.array([regime.jump_rates for regime in form.in_regimes])
        moves_everyone = draws_per_mean(form) == 1
        self.jumps = self._is_rare(jump_rates) & moves_everyone
        """Which jumps are rare, as `[regimes, noises]`."""
        self.switches = self._is_rare(Switching(law.game).rates)
        """Which switches from one regime to another are rare, as `[regimes, regimes]`."""
        # This is the most kinds of rare event that any one regime has.
        self._kinds = max(int((self.jumps.sum(axis=1) + self.switches.sum(axis=1)).max()), 1)

    def _is_rare(self, rates: Array) -> Array:
        return (rates > 0) & (rates * self._time_scale < _RARE_FRACTION)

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
