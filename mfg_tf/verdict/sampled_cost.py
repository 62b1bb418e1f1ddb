"""The expected cost when everyone plays a feedback, by simulating the Euler–Maruyama scheme.

For a continuum of players, only the population's mean is simulated, by randomised quasi-Monte
Carlo. The players' covariance about it adds a term that is known exactly. The standard error comes
from independent scramblings of Sobol points.

For N players who use the same feedback, each is simulated with their own private noise, and their
empirical mean takes the place of the mean field. The distance between those two means shows the
propagation of chaos.

A `Problem` is the game on its time grid. A `Policy` is the feedback α = −(η x + h(m)) on that grid,
for a player's state x and the mean m, with the *gain* η and the *intercept* h.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, compact, rms
from mfg_tf.base.records import Estimate
from mfg_tf.euler.best_response import spread_terms
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import advance_players, draw_increments, walk
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.numerics.simulation import simulate_paths
from mfg_tf.quadratic.terms import CouplingValues, Policy, PopulationCosts

_BATCH_ENTRIES = 2**21
"""The limit on a batch's steps × paths × players × dimension, for the sake of memory."""
_REPLICATES = 16
"""The independent scramblings for each unit of effort."""
_REPLICATE_SIZE = 2**14
"""The steps × paths of one replicate, which trades time for noise."""
_SLOW_MODES = 8
_SOBOL_DIMENSIONS = 128
"""The limits on the modes that get Sobol points, and on those modes × noise sources. Sobol points
gain less in many dimensions."""


class CostSample(NamedTuple):
    """The result of simulating a feedback, for the whole game or for one population."""

    replicates: Array
    """Independent estimates of the cost. With no common noise there is one, which is exact."""
    energy: float
    """The undiscounted E ∫ αᵀN α dt, for the control α and its weight N in the running cost."""
    terminal_means: Array
    """Samples `[paths, dim]` of the population's mean at the horizon."""

    @property
    def cost(self) -> Estimate:
        return Estimate.mean_of(self.replicates)


def _sobol_batches(
    problem: Problem, rng: np.random.Generator, effort: int, replicate_size: int = _REPLICATE_SIZE
) -> Iterator[Array]:
    """Yields Brownian increments `[steps, replicates, paths, sources]`, in batches."""
    if not problem.epsilon:  # The game has no common noise.
        yield np.zeros([problem.steps, 1, 1, problem.noise.sources])
        return
    # Sobol points are balanced only when their number is a power of 2.
    paths = 2 ** int(np.log2(np.clip(replicate_size // problem.steps, 32, 512)))
    count = _REPLICATES * effort
    batch_size = max(2 * _BATCH_ENTRIES // (paths * problem.steps * problem.dim), 1)
    for first in range(0, count, batch_size):
        size = min(batch_size, count - first)
        yield np.stack([_sobol_increments(problem, rng, paths) for _ in range(size)], axis=1)


def _sobol_increments(problem: Problem, rng: np.random.Generator, paths: int) -> Array:
    """Brownian increments from a cosine expansion, like the Karhunen–Loève construction.

    The slowest modes decide most of the cost, so their coefficients are scrambled Sobol points. The
    other modes are pseudo-random.
    """
    from scipy import fft, special, stats  # These take a second to import.

    sources = problem.noise.sources
    # The slow modes have their own stream, so that they do not change with the number of steps.
    slow_rng, fast_rng = rng.spawn(2)
    modes = fast_rng.standard_normal([problem.steps, paths, sources])
    n_slow = min(problem.steps, _SLOW_MODES, max(_SOBOL_DIMENSIONS // sources, 1))
    # The shift by half of Sobol's resolution keeps the points off 0, whose quantile is −∞.
    uniforms = stats.qmc.Sobol(n_slow * sources, rng=slow_rng).random(paths) + 2.0**-31
    modes[:n_slow] = special.ndtri(uniforms).reshape(paths, n_slow, -1).swapaxes(0, 1)
    return problem.increments(fft.idct(modes, axis=0, norm="ortho"))


def sample_costs(
    problem: Problem, policy: Policy, rng: np.random.Generator, effort: int = 1
) -> list[CostSample]:
    """Simulates the cost of `policy`: the whole game's, and then each named population's."""
    return _simulate(problem, policy, _sobol_batches(problem, rng, effort))


def cost_replicates(solution: LinearFeedback, rng: np.random.Generator, effort: int) -> Array:
    """Independent estimates `[replicates, 1 + populations]` of the costs, the whole game's first.

    In continuous time, Richardson's extrapolation gives 2 × (cost on halved steps) − (cost on whole
    steps). Both are simulated on the same Brownian paths.
    """

    def replicates(stepped: LinearFeedback, batches: Iterable[Array]) -> Array:
        samples = _simulate(stepped.problem, stepped.policy, batches)
        return np.stack([sample.replicates for sample in samples], 1)

    if not solution.is_continuous:
        return replicates(solution, _sobol_batches(solution.problem, rng, effort))
    costs = []
    for increments in _sobol_batches(solution.halved.problem, rng, effort, 2 * _REPLICATE_SIZE):
        fine = replicates(solution.halved, [increments])
        coarse = replicates(solution, [increments[::2] + increments[1::2]])
        costs.append(2 * fine - coarse)
    return np.concatenate(costs)


def _simulate(problem: Problem, policy: Policy, batches: Iterable[Array]) -> list[CostSample]:
    """Plays `policy` on the `batches` of increments, for the game and then each population."""
    game = problem
    if problem.form.market:  # Prices are stacked with the controls, but nobody pays for them.
        controls_only = slice(problem.form.n_player_controls)
        game = problem.paid_by(
            PopulationCosts(
                "", slice(None), controls_only, problem.running_cost, problem.terminal_cost
            )
        )
    # Each payer is a copy of the problem in which only that payer's costs count.
    payers = [game, *map(problem.paid_by, problem.populations)]
    costs, energies, terminal_batches = [], [], []
    for increments in batches:
        steps, n_replicates, _, sources = increments.shape
        means, _, controls, _ = walk(problem, policy, increments.reshape(steps, -1, sources))
        costs.append(
            [payer.mean_cost(means, controls).reshape(n_replicates, -1).mean(1) for payer in payers]
        )
        energies.append([payer.energy(controls) for payer in payers])
        terminal_batches.append(means[-1].copy())  # A view would keep the whole batch in memory.
    terminal_means = np.concatenate(terminal_batches)
    samples = []
    for payer, at_mean, path_energies in zip(
        payers, np.hstack(costs), np.hstack(energies), strict=True
    ):
        # The players' covariance about the mean adds to both the cost and the energy. The energy
        # also gets that of the control's rounding error, as a floor for a control that is 0.
        spread_cost, exact_energy = spread_terms(payer, policy.gain)
        exact_energy += payer.least_energy(policy.gain, means)
        energy = float(path_energies.mean() + exact_energy)
        samples.append(CostSample(at_mean + spread_cost, energy, terminal_means))
    return samples


class FinitePopulation(NamedTuple):
    """How the mean field feedback performs with a finite number of players."""

    cost: Estimate
    """The average cost of a player."""
    distance: float
    """The root mean square distance of the empirical mean to the mean field, on the same noise."""


def finite_population(
    problem: Problem, policy: Policy, players: int, paths: int, seed: int
) -> FinitePopulation:
    """Simulates so many `players` under `policy`, on so many `paths` of the common noise."""
    problem = problem.selfish  # A planner's problem adds externalities, which nobody pays.
    rng = np.random.default_rng([seed, players])
    batch_size = max(1, _BATCH_ENTRIES // (problem.steps * players * problem.dim))
    costs, differences = [], []
    for first in range(0, paths, batch_size):
        increments = draw_increments(problem, rng, min(batch_size, paths - first))
        states, controls = _simulate_players(problem, policy, increments, players, rng)
        costs.append(_average_cost(problem, states, controls))
        differences.append(states.mean(axis=2) - walk(problem, policy, increments).means)
    cost = Estimate.mean_of(np.concatenate(costs))
    return FinitePopulation(cost, rms(np.concatenate(differences, axis=1)))


def _simulate_players(
    problem: Problem, policy: Policy, increments: Array, players: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The states `[steps + 1, paths, players, dim]` and controls, under the common `increments`."""
    paths = increments.shape[1]
    gain = compact(policy.gain)

    def transition(
        step: int, state: tuple[Array, Array], rng: np.random.Generator
    ) -> tuple[Array, Array]:
        states, time = state[0], problem.times[step, None]
        means = states.mean(axis=1)
        controls = control(gain[step], states, policy.intercept(step, means)[:, None])
        drift = problem.couplings.drift(time, means[None], controls.mean(axis=1)[None])[0]
        common_shocks = problem.noise.shocks(time, means, increments[step], problem.epsilon)
        moved, _ = advance_players(problem, step, states, controls, drift[:, None], rng)
        return moved + common_shocks[:, None], controls

    # A state of the loop has the players' states, and the controls that led to them.
    states = problem.initial.draw(rng, paths * players).reshape(paths, players, problem.dim)
    start = states.astype(float), np.zeros([paths, players, problem.controls])
    states, controls = simulate_paths(start, transition, rng, range(problem.steps + 1))
    return states, controls[1:]


def _average_cost(problem: Problem, states: Array, controls: Array) -> Array:
    """The players' average cost `[paths]`: that at the empirical mean, plus their excess."""
    players = states.shape[2]
    means, mean_controls = states.mean(axis=2), controls.mean(axis=2)

    # `excess_cost` takes each player as a path, so the axes of paths and players are merged.
    def merged(values: Array) -> Array:
        return values.reshape(len(values), -1, values.shape[-1])

    def repeated(shared: Array) -> Array:
        return shared if shared.shape[1] == 1 else shared.repeat(players, axis=1)

    # These are the game's terms that depend on the means, which all players on a path share.
    couplings = CouplingValues(*map(repeated, problem.field(means, mean_controls)))
    excess = problem.excess_cost(
        merged(states), merged(controls), repeated(means), repeated(mean_controls), couplings
    )
    average_excess = excess.reshape(-1, players).mean(axis=1)
    return problem.mean_cost(means, mean_controls) + average_excess
