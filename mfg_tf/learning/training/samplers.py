"""Samples the paths on which a feedback is trained, by Euler–Maruyama simulation of the population.

In direct (on-policy) sampling, the population plays the latest feedback on fresh common noise:

    a[k]   = −(η[k] m[k] + H[k](m[k]))
    m[k+1] = m[k] + Δ (A m[k] + B a[k] + b) + shock[k]

Here m is the mean state, a is the mean control, η is the gain and H is the intercept. Δ is the time
step, and A, B and b are the coefficients of the drift. The shock is the common noise over the step,
whose size is `epsilon`.

The paths that are in memory at one time are called a *bank*. This module also defines the interface
that all samplers share, so that a loss does not need to know which one drew its paths. At its end
are the exploring starts that are used in *continuation*, which trains with more common noise first
and then lowers it in stages. A *replica* is one of the devices among which the paths are divided.

Another way to sample is *tilted* fictitious play. It reuses one sample of noise, with the
Girsanov weights of a drift that is called the *tilt*.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, like, scaled
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.problem import Problem, control
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.replicas import Replicas, Stream, normal
from mfg_tf.learning.training.state import Fit, Proxies, Setup, State
from mfg_tf.newton.steady_state import in_every_basin


class Paths(NamedTuple):
    """Paths of the mean, with the model's intercepts on them. They are constants to the loss.

    The mirrors are antithetic samples for a control variate. They are None if none is in use.
    """

    means: Tensor
    """The means m `[steps + 1, paths, dim]`."""
    shocks: Tensor
    """The common noise `[steps, paths, dim]`, whose expectation is zero under the `weights`."""
    weights: Tensor
    """The importance weights `[1 or steps, paths]`, which average 1 over all replicas."""
    intercepts: Tensor
    """The intercepts H `[steps, paths, controls]` at the `means`."""
    mirrors: Tensor | None = None
    """The value that each m[k+1] would have had if shock[k] had had the opposite sign."""
    mirror_intercepts: Tensor | None = None
    """The intercepts at the `mirrors`."""
    resampled_final_means: Tensor | None = None
    """The final means `[2 × pairs, paths, dim]` that antithetic pairs of other last shocks give."""


class Draw(NamedTuple):
    """One bank of `paths` of the mean, with the players who respond to them."""

    paths: Paths
    private_draws: Tensor
    """The players' initial states and private shocks, as `draw_players` returns them."""
    scaling: Tensor
    """The factor by which tilted fictitious play scales the players' states, and otherwise 1."""


class IterationResult(NamedTuple):
    """The model that one iteration has fitted, and the sampler's account of that iteration."""

    fit: Fit
    proxies: Proxies | None
    """The running mean and the tilt that fictitious play carries on. Direct sampling has none."""
    effective_sample_size: float
    notes: list[str]
    """Messages for the user."""
    mean_gap: float | None = None
    """In fictitious play, the root mean square distance between the population's response and the
    running average of its earlier responses."""
    terminal_quantiles: list[float] | None = None
    """The weighted quantiles of the final mean's first coordinate, if the sampler computes them."""


FitModel = Callable[[Iterable[Draw]], Fit]
"""A function that fits the model to one iteration's draws, of which there are `Sampler.banks`."""


class Sampler(Protocol):
    """A source of training paths."""

    banks: int
    """The number of banks that an iteration draws."""

    def first_proxies(self) -> Proxies | None:
        """Returns the initial value of the state that the sampler keeps between iterations."""

    def iterate(self, state: State, epsilon: float, fit_model: FitModel) -> IterationResult:
        """Draws the paths of one iteration, and calls `fit_model` on them."""


class DirectSampler:
    """Simulates the population under the latest feedback, with fresh noise in every iteration."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        config, replicas = setup.config, setup.replicas
        # Every bank needs at least one Adam step.
        self.banks = min(math.ceil(config.paths / setup.bank_paths), config.adam.steps)
        local_paths = replicas.share(setup.bank_paths)
        # TensorFlow's own generator is as fast as XLA's, and needs no compiling.
        self._draw_noise = replicas.on_every_replica(
            lambda seed: draw_increments(setup, seed, local_paths), xla=False
        )
        self._sample = replicas.on_every_replica(self._local_sample, xla=setup.compiles_dynamics)

    def first_proxies(self) -> None:
        """Returns None, since direct sampling keeps nothing between iterations."""
        return None

    def iterate(self, state: State, epsilon: float, fit_model: FitModel) -> IterationResult:
        """Fits the model to fresh paths. The effective sample size is reported as their number."""
        # A generator draws each bank only when the learner is ready for it.
        draws = (self.draw(state, epsilon, bank) for bank in range(self.banks))
        n_paths = self.setup.bank_size * self.banks
        return IterationResult(fit_model(draws), None, n_paths, [])

    def draw(self, state: State, epsilon: float, bank: int) -> Draw:
        """Simulates bank number `bank` of the iteration that follows `state`."""
        problem, config, model, replicas, bank_paths = self.setup
        seeds = replicas.seeds(config.seed, Stream.FRESH, state.iteration, bank)
        noise_sizes = tf.constant([epsilon, self._tail_stretch(state, epsilon)], model.dtype)
        return Draw(
            self._sample(state.weights, self._draw_noise(seeds), seeds, noise_sizes),
            draw_players(problem, config, replicas, bank_paths, state.iteration, bank),
            tf.constant(1.0, config.dtype),
        )

    def _tail_stretch(self, state: State, epsilon: float) -> float:
        """Returns the factor by which importance sampling widens the noise. It is 1 for none."""
        return 1.0

    def _local_sample(
        self, model_weights: Weights, increments: Tensor, seed: Tensor, noise_sizes: Tensor
    ) -> Paths:
        """Simulates one replica's paths. `noise_sizes` holds `epsilon` and the tail stretch."""
        setup, config = self.setup, self.setup.config
        epsilon = noise_sizes[0]
        with setup.model.using(model_weights):
            restarts = None
            if isinstance(config.continuation, list) and config.continuation:
                # The setting lists the stages' sizes of the noise, from the largest down.
                restarts = _draw_restarts(
                    setup, config.continuation[0], increments.shape[1], epsilon, seed
                )
            return simulate_population(
                setup, increments, epsilon, restarts, mirrored=config.control_variate
            )


def draw_increments(setup: Setup, seed: Tensor, paths: int) -> Tensor:
    """Draws the common Brownian increments `[steps, paths, sources]`, in the states' precision."""
    problem = setup.problem
    normals = normal(seed, [problem.steps, paths, problem.noise.sources], setup.config.dtype)
    return problem.increments(tf.cast(normals, setup.model.dtype))


def draw_players(
    problem: Problem, config: Resolved, replicas: Replicas, paths: int, *position: int
) -> Tensor:
    """Draws the players on each path, as a tensor `[steps + 1, paths or 1, players, dim]`.

    The first row holds their initial states, and the other rows hold their private shocks. The
    `position` in the run selects the random numbers.

    With `population: exact`, one player stands for infinitely many. That player starts at the mean
    and has no private noise, since the cost of the spread about the mean is known in closed form.
    """
    if config.population == "exact":
        mean_player = np.zeros([problem.steps + 1, 1, 1, problem.dim], config.dtype)
        mean_player[0] = problem.initial.mean
        return tf.constant(mean_player)
    # With shared private noise, every path has the same players.
    is_shared = config.private_noise == "shared"
    shape = [1 if is_shared else replicas.share(paths), config.players, problem.dim]

    def draw(replica: int) -> Tensor:
        key = (Stream.PLAYERS, 0 if is_shared else replica, *position)
        seeds = np.random.SeedSequence(config.seed, spawn_key=key).generate_state(4) >> 1
        # The shift has made the unsigned words fit in int32. Each seed takes two of them.
        start_seed, noise_seed = seeds.astype(np.int32).reshape(2, 2)
        starts = tf.cast(problem.initial.sample(shape[0] * shape[1], start_seed), config.dtype)
        Sigma = problem.operators.Sigma[:, None]  # This matrix multiplies the private noise.
        sources = problem.matrices.Sigma.shape[-1]
        noise = normal(noise_seed, [problem.steps, *shape[:2], sources], config.dtype)
        shocks = apply(problem.dt**0.5 * Sigma, noise)
        return tf.concat([tf.reshape(starts, [1, *shape]), shocks], axis=0)

    return replicas.spread(draw)


class Restarts(NamedTuple):
    """When and where each path restarts, and the weights that the paths then have in the loss."""

    steps: Tensor
    """The step `[paths]` at which each path restarts, or −1 if it never does."""
    points: Tensor
    """The mean `[paths, dim]` from which it restarts."""
    weights: Tensor
    """The weights `[steps, paths]`, which average 1."""


def simulate_population(
    setup: Setup,
    increments: Tensor,
    epsilon: Tensor,
    restarts: Restarts | None = None,
    *,
    mirrored: bool = False,
) -> Paths:
    """Simulates the mean of a population that plays the model.

    `restarts` moves some of the paths to new points on the way, and weighs them. Otherwise all
    paths have the weight 1. If `mirrored`, the model is also evaluated at the mirrors. That is done
    in the same call as the means, while the model's parameters are in the CPU's cache.
    """
    problem, model = setup.problem, setup.model
    n_paths = increments.shape[1]

    def with_restarts(step: Tensor, means: Tensor) -> Tensor:
        if restarts is None:
            return means
        return tf.where((restarts.steps == step)[:, None], restarts.points, means)

    def euler_step(previous: tuple[Tensor, ...], inputs: Any) -> tuple[Tensor, ...]:
        means, previous_intercepts, previous_shocks = previous
        step, gain, increment = inputs
        points = tf.concat([means, means - 2 * previous_shocks], axis=0) if mirrored else means
        intercepts = model.intercepts(points[None], step[None])[0]
        intercepts = tf.ensure_shape(intercepts, previous_intercepts.shape)
        controls = control(gain, means, intercepts[:n_paths])
        next_means, shocks = problem.advance_mean(step, means, controls, increment, epsilon)
        return with_restarts(step + 1, next_means), intercepts, shocks

    n_points = 2 * n_paths if mirrored else n_paths
    zero_states = tf.zeros([n_paths, problem.dim], increments.dtype)
    zero_intercepts = tf.zeros([n_points, problem.controls], increments.dtype)
    # In a game with several steady states, some of the paths start near each one.
    first_means = in_every_basin(problem).first_means(n_paths)
    start = with_restarts(0, like(first_means, zero_states) + zero_states)
    inputs = (setup.steps, model.gains, increments)
    initial = (start, zero_intercepts, zero_states)
    next_means, intercepts, shocks = tf.scan(euler_step, inputs, initial)
    means = tf.concat([start[None], next_means], 0)
    path_weights = tf.cast(
        restarts.weights if restarts else tf.ones([1, n_paths]), setup.config.dtype
    )
    if not mirrored:
        return Paths(means, shocks, path_weights, intercepts)
    mirrors = tf.concat([start[None], next_means - 2 * shocks], axis=0)
    return Paths(
        means, shocks, path_weights, intercepts[:, :n_paths], mirrors, intercepts[:, n_paths:]
    )


def simulate_states(
    setup: Setup, start: Tensor, gains: Tensor, intercepts: Tensor, drifts: Tensor, shocks: Tensor
) -> Tensor:
    """Simulates states `[steps + 1, paths, dim]` from `start`, when H and b are known in advance.

    The last four arguments give η, H, b and the shock at each step.
    """

    def euler_step(states: Tensor, inputs: Any) -> Tensor:
        step, gain, intercept, drift, shock = inputs
        return setup.problem.advance(step, states, control(gain, states, intercept), drift) + shock

    later = tf.scan(euler_step, (setup.steps, gains, intercepts, drifts, shocks), start)
    return tf.concat([start[None], later], axis=0)


def effective_sample_size(weights: Array) -> float:
    """Returns Kish's (Σ w)² / Σ w² for `weights [steps, paths]`, at the step where it is least."""
    sizes = weights.sum(axis=1, dtype=float) ** 2 / np.sum(weights**2, axis=1, dtype=float)
    return float(np.min(sizes))


_N_GUIDES = 32
"""The number of ordinary paths, called guides, around which the candidates are scattered."""
_SCATTER = 1.25
"""The candidates' standard deviation, in units of the first stage's ε × √time. A wider scatter
reaches more distant boundaries, and wastes more candidates."""
_N_CANDIDATES = 32
"""The candidates for each restart. More of them land closer to a boundary, and each costs two
evaluations of the model."""
_EXTRA_WEIGHT = 20.0
"""The weight that is added to a path at its restart. More of it fits the boundary better, at
the expense of the places where the population really goes."""
_FADING_TIME = 0.05
"""The fraction of the time steps over which the extra weight falls by a factor e."""


def _draw_restarts(
    setup: Setup, first_epsilon: float, paths: int, epsilon: Tensor, seed: Tensor
) -> Restarts:
    """Exploring starts: restarts training paths on the boundaries between basins of attraction.

    With little common noise, a game may have several basins that the population's mean can fall
    into. H then changes steeply across the boundary between two of them, and ordinary paths almost
    never visit that boundary. Paths on either side confirm the feedback there, so only paths that
    start on a misplaced boundary can correct it. Without them the boundary drifts in training, and
    a population that should split between the basins always ends up in the same one.

    So when a run uses continuation in the noise, every second path is moved, at a random time step,
    to a point where H is steep. The point is drawn by resampling among scattered candidates. Such a
    path has no weight in the loss before its restart, and then follows the game's true dynamics.

    `first_epsilon` is the size of the common noise in the first stage of continuation, which spans
    the basins. No path is restarted if the present `epsilon` is zero.
    """
    problem, intercept = setup.problem, setup.model.intercepts
    guides = simulate_population(setup, draw_increments(setup, seed + 1, _N_GUIDES), epsilon).means
    dtype = guides.dtype
    n_restarts = (paths + 1) // 2
    uniform = partial(tf.random.stateless_uniform, alg="philox")
    seeds = tf.unstack(tf.random.experimental.stateless_split(seed + 2, 4, alg="philox"))
    steps = uniform([n_restarts], seeds[0], 0, problem.steps, tf.int32)
    guide_indices = np.arange(n_restarts) % _N_GUIDES
    centres = tf.gather_nd(guides, tf.stack([steps, guide_indices], axis=1))
    widths = like(_SCATTER * first_epsilon * np.sqrt(problem.times[1:]), guides)
    shape = [n_restarts, _N_CANDIDATES, problem.dim]
    offsets = tf.gather(widths, steps)[:, None, None] * normal(seeds[1], shape, dtype)
    candidates = centres[:, None] + offsets

    # Steepness is a central difference of H, over a random move of one step's common noise.
    moves = scaled(problem.dt**0.5, epsilon) * normal(seeds[2], shape, dtype)
    differences = intercept(candidates + moves, steps) - intercept(candidates - moves, steps)
    # The Gumbel-max trick picks each candidate with probability proportional to its steepness.
    exponentials = -tf.math.log(uniform(shape[:2], seeds[3], dtype=dtype))
    winners = tf.argmax(tf.norm(differences, axis=-1) / exponentials, axis=1)

    points = tf.repeat(tf.gather(candidates, winners, batch_dims=1), 2, axis=0)[:paths]
    is_restarted = tf.logical_and(np.arange(paths) % 2 == 0, epsilon > 0)
    steps = tf.where(is_restarted, tf.repeat(steps, 2)[:paths], -1)

    # A path weighs 0 before its restart, and then 1 plus an extra weight that fades.
    elapsed = tf.cast(tf.range(problem.steps)[:, None] - steps, dtype)
    extra = _EXTRA_WEIGHT * tf.exp(-tf.abs(elapsed) / (_FADING_TIME * problem.steps))
    weights = tf.where(elapsed < 0, 0 * extra, 1 + extra * tf.cast(is_restarted, dtype))
    return Restarts(steps, points, weights / tf.reduce_mean(weights))
