"""Samples the paths on which the model is trained, by Euler–Maruyama simulation of the population.

In direct (on-policy) sampling, the population plays the latest feedback on fresh common noise:

    a[k]   = −(η[k] m[k] + H[k](m[k]))
    m[k+1] = m[k] + Δ (A m[k] + B a[k] + b) + shock[k]

Here m is the mean state, a is the mean control, η is the gain and H is the intercept. Δ is the time
step, and A, B and b are the coefficients of the drift. The shock is the common noise over the step,
whose size is `epsilon`.

The paths that are in memory at one time are called a bank. This module also defines the interface
that all samplers share, so that a loss does not need to know which one drew its paths.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply, like
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.importance_sampling import TailSampler
from mfg_tf.euler.problem import Problem, control
from mfg_tf.learning.models.model import Feedback, Weights
from mfg_tf.learning.training.replicas import Replicas, Stream, normal
from mfg_tf.learning.training.restarts import Restarts, RestartSampler
from mfg_tf.learning.training.state import Fit, Proxies, State
from mfg_tf.newton.basins import in_every_basin
from mfg_tf.newton.control_variates import resampled_final_means, terminal_pair_count


class Setup(NamedTuple):
    """The objects that all the parts of a learner share."""

    problem: Problem
    config: Resolved
    model: Feedback
    replicas: Replicas
    bank_paths: int
    """The number of paths in a bank."""

    @property
    def steps(self) -> Tensor:
        """The indices of all time steps."""
        return np.arange(self.problem.steps, dtype=np.int32)

    @property
    def fitted_steps(self) -> Tensor:
        """The indices of the steps on which the model is fitted.

        An infinite horizon is truncated, and the steps that the truncation affects are left out.
        """
        return self.steps[: self.problem.head]

    @property
    def bank_size(self) -> int:
        """`bank_paths`, rounded up to a multiple of the number of replicas."""
        return self.replicas.share(self.bank_paths) * self.replicas.count

    @property
    def compiles_dynamics(self) -> bool:
        """Whether XLA can compile the dynamics. It cannot compile a call to a Python function."""
        return not self.problem.couplings.drift.calls_python

    @property
    def compiles_costs(self) -> bool:
        """Whether XLA can compile the costs as well as the dynamics."""
        return not self.problem.form.python_terms


class Paths(NamedTuple):
    """Paths of the mean, with the model's intercepts on them. They are constants to the loss.

    The mirrors are antithetic samples for a control variate. If none is in use, the two fields for
    them hold placeholders.
    """

    means: Tensor
    """The means m `[steps + 1, paths, dim]`."""
    shocks: Tensor
    """The common noise `[steps, paths, dim]`, whose expectation is zero under the `weights`."""
    weights: Tensor
    """The importance weights `[1 or steps, paths]`, which average 1 over all replicas."""
    intercepts: Tensor
    """The intercepts H `[steps, paths, controls]` at the `means`."""
    mirrors: Tensor
    """The value that each m[k+1] would have had if shock[k] had had the opposite sign."""
    mirror_intercepts: Tensor
    """The intercepts at the `mirrors`."""
    resampled_final_means: Tensor | None = None
    """The final means `[2 × pairs, paths, dim]` that antithetic pairs of other last shocks give."""


class Draw(NamedTuple):
    """One bank of `paths` of the mean, with the players who respond to them."""

    paths: Paths
    players: Tensor
    """The players' initial states and private shocks, as `draw_players` returns them."""
    scaling: Tensor
    """The factor by which tilted fictitious play scales the players' states, and otherwise 1."""


class IterationResult(NamedTuple):
    """The model that one iteration has fitted, and the sampler's account of that iteration."""

    fit: Fit
    proxies: Proxies | None
    """The sampler's state for the next iteration, if it has any."""
    banks: int
    """The number of banks that were drawn."""
    effective_sample_size: float
    notes: list[str]
    """Messages for the user."""
    mean_gap: float | None = None
    """In fictitious play, the distance between the population's response and the running
    average."""
    terminal_quantiles: list[float] | None = None
    """The weighted quantiles of the final mean's first coordinate, if the sampler computes them."""


FitModel = Callable[[Iterable[Draw], int], Fit]
"""A function that fits the model to some draws. Its second argument is their number."""


class Sampler(Protocol):
    """A source of training paths."""

    banks: int
    """The most banks that an iteration draws."""

    def first_proxies(self) -> Proxies | None:
        """Returns the initial value of the state that the sampler keeps between iterations."""

    def iterate(self, state: State, epsilon: float, fit_model: FitModel) -> IterationResult:
        """Draws the paths of one iteration, and calls `fit_model` on them."""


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
    is_shared = config.private_noise == "shared"
    shape = [1 if is_shared else replicas.share(paths), config.players, problem.dim]

    def draw(replica: int) -> Tensor:
        key = (Stream.PLAYERS, 0 if is_shared else replica, *position)
        seeds = np.random.SeedSequence(config.seed, spawn_key=key).generate_state(4) >> 1
        start_seed, noise_seed = seeds.astype(np.int32).reshape(2, 2)
        starts = tf.cast(problem.initial.sample(shape[0] * shape[1], start_seed), config.dtype)
        Sigma = problem.operators.Sigma[:, None]
        sources = problem.matrices.Sigma.shape[-1]
        noise = normal(noise_seed, [problem.steps, *shape[:2], sources], config.dtype)
        shocks = apply(problem.dt**0.5 * Sigma, noise)
        return tf.concat([tf.reshape(starts, [1, *shape]), shocks], axis=0)

    return replicas.spread(draw)


def simulate_population(
    setup: Setup,
    increments: Tensor,
    epsilon: Tensor,
    restarts: Restarts | None = None,
    *,
    mirrored: bool = False,
) -> Paths:
    """Simulates the mean of a population that plays the model. All paths have the weight 1.

    `restarts` moves some of the paths to new points on the way. If `mirrored`, the model is also
    evaluated at the mirrors. That is done in the same call as the means, while its weights are in
    the CPU's cache.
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
    first_means = in_every_basin(problem).first_means(n_paths)
    start = with_restarts(0, like(first_means, zero_states) + zero_states)
    inputs = (setup.steps, model.gain(setup.steps), increments)
    initial = (start, zero_intercepts, zero_states)
    next_means, intercepts, shocks = tf.scan(euler_step, inputs, initial)
    means = tf.concat([start[None], next_means], 0)
    weights = tf.ones([1, n_paths], setup.config.dtype)
    if not mirrored:
        return Paths(means, shocks, weights, intercepts, means[:1], intercepts[:1])
    mirrors = tf.concat([start[None], next_means - 2 * shocks], axis=0)
    return Paths(means, shocks, weights, intercepts[:, :n_paths], mirrors, intercepts[:, n_paths:])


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
        return None

    def iterate(self, state: State, epsilon: float, fit_model: FitModel) -> IterationResult:
        # A generator draws each bank only when the learner is ready for it.
        draws = (self.draw(state, epsilon, bank) for bank in range(self.banks))
        n_paths = self.setup.bank_size * self.banks
        return IterationResult(fit_model(draws, self.banks), None, self.banks, n_paths, [])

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
        self, weights: Weights, increments: Tensor, seed: Tensor, noise_sizes: Tensor
    ) -> Paths:
        """Simulates one replica's paths. `noise_sizes` holds `epsilon` and the tail stretch."""
        setup = self.setup
        problem, config, model, *_ = setup
        epsilon = noise_sizes[0]
        with model.using(weights):
            restarts = None
            if isinstance(config.continuation, list) and config.continuation:
                sampler = RestartSampler(problem, config.continuation[0])
                guide_increments = draw_increments(setup, seed + 1, sampler.n_guides)
                guides = simulate_population(setup, guide_increments, epsilon)
                n_paths = increments.shape[1]
                restarts = sampler.draw(model.intercepts, guides.means, n_paths, epsilon, seed + 2)
            paths = simulate_population(
                setup, increments, epsilon, restarts, mirrored=config.control_variate
            )
        if restarts:
            return paths._replace(weights=tf.cast(restarts.weights, config.dtype))
        return paths


class DirectTailSampler(DirectSampler):
    """Direct sampling for Newton's method, with two further kinds of variance reduction.

    Importance sampling sends some paths into the tails of the common noise. And each path gets
    several alternative last shocks, over which Newton's target averages the terminal cost's slope.

    `tails(anchor, epsilon)` returns the importance sampler for the round that began at `anchor`.
    """

    def __init__(self, setup: Setup, tails: Callable[[Weights, float], TailSampler]) -> None:
        super().__init__(setup)
        self.tails = tails

    def _tail_stretch(self, state: State, epsilon: float) -> float:
        if self.setup.config.continuation:
            # Restarted paths reach the tails already. They also have another distribution than the
            # rest, for which the importance weights would be wrong.
            return 1.0
        return float(self.tails(state.anchor, epsilon).stretch)

    def _local_sample(
        self, weights: Weights, increments: Tensor, seed: Tensor, noise_sizes: Tensor
    ) -> Paths:
        problem, config = self.setup.problem, self.setup.config
        stretched, importance_weights = TailSampler(noise_sizes[1]).reach(problem, increments)
        paths = super()._local_sample(weights, stretched, seed, noise_sizes)
        paths = paths._replace(weights=paths.weights * tf.cast(importance_weights, config.dtype))
        if not config.control_variate:
            return paths
        # Each path borrows the last increments of its neighbours, which are independent of it.
        n_paths = increments.shape[1]
        distances = 1 + np.arange(terminal_pair_count(problem.steps))
        neighbours = (np.arange(n_paths) - distances[:, None]) % n_paths
        borrowed = tf.gather(increments[-1], neighbours)
        ends = resampled_final_means(problem, paths.means, paths.shocks, borrowed, noise_sizes[0])
        return paths._replace(resampled_final_means=ends)
