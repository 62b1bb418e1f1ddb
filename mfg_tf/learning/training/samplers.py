"""The paths of the mean on which a model is fitted, and direct sampling of them.

Every sampler gives `Paths`, so the targets cannot tell one from another.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, like
from mfg_tf.config.schema import Resolved
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.tails import Tails
from mfg_tf.learning.models.model import Feedback, Weights
from mfg_tf.learning.training.players import draw_players
from mfg_tf.learning.training.replicas import Replicas, Stream, normal
from mfg_tf.learning.training.scouts import Restarts, RestartSampler
from mfg_tf.learning.training.state import Fit, Proxies, State
from mfg_tf.newton.basins import in_every_basin
from mfg_tf.newton.variates import other_ends, other_pairs


class Setup(NamedTuple):
    """What all the parts of a run share."""

    problem: Problem
    config: Resolved
    model: Feedback
    replicas: Replicas
    bank_paths: int
    """The paths in memory at once."""

    @property
    def steps(self) -> Tensor:
        return np.arange(self.problem.steps, dtype=np.int32)

    @property
    def fitted(self) -> Tensor:
        """The steps on which a model is fitted."""
        return self.steps[: self.problem.head]

    @property
    def bank_size(self) -> int:
        """`bank_paths`, rounded up to share them evenly between the replicas."""
        return self.replicas.share(self.bank_paths) * self.replicas.count

    @property
    def compiles_dynamics(self) -> bool:
        """Whether XLA can take the dynamics. It cannot call back into Python."""
        return not self.problem.couplings.drift.calls_python

    @property
    def compiles_costs(self) -> bool:
        return not self.problem.form.python_terms


class Paths(NamedTuple):
    """Frozen paths, each tensor `[steps, paths, …]`, with what the last model says on them."""

    means: Tensor
    shocks: Tensor
    """The common noise, which is centred under `weights`."""
    weights: Tensor
    """`[1 or steps, paths]`, averaging 1 over all replicas."""
    intercepts: Tensor
    mirrors: Tensor
    """Each m[k+1] where the opposite of the last shock would have put it."""
    mirror_intercepts: Tensor
    other_ends: Tensor | None = None
    """`[2 × pairs, paths, dim]`: where other shocks, and their opposites, would have put m[p]."""


class Draw(NamedTuple):
    """One bank of `paths`, the `players` on them, and the factor ϖ on those players' states."""

    paths: Paths
    players: Tensor
    scaling: Tensor


class Step(NamedTuple):
    """What one iteration leads to, and what it saw of its paths."""

    fit: Fit
    proxies: Proxies | None
    banks: int
    effective_size: float
    notes: list[str]
    mean_gap: float | None = None
    terminal_quantiles: list[float] | None = None


Respond = Callable[[Iterable[Draw], int], Fit]
"""Fits the model to some banks, given how many there will be."""


class Sampler(Protocol):
    banks: int
    """The most banks that an iteration takes."""

    def first_proxies(self) -> Proxies | None:
        """What the sampler carries from one iteration to the next, if anything."""

    def iterate(self, state: State, epsilon: float, respond: Respond) -> Step:
        """Draws the paths of one iteration, and has `respond` fit the model to them."""


def draw_increments(setup: Setup, seed: Tensor, paths: int) -> Tensor:
    """√Δ ξ, in the precision of the states."""
    problem = setup.problem
    draws = normal(seed, [problem.steps, paths, problem.noise.sources], setup.config.dtype)
    return problem.increments(tf.cast(draws, setup.model.dtype))


def play_model(
    setup: Setup,
    increments: Tensor,
    epsilon: Tensor,
    restarts: Restarts | None = None,
    *,
    mirrored: bool = False,
) -> Paths:
    """A population that plays the model, with equal weights.

    If `mirrored`, each step takes its mirrors too, while the model's units are in the cache.
    """
    problem, model, paths = setup.problem, setup.model, increments.shape[1]

    def arrive(k: Tensor, means: Tensor) -> Tensor:
        return (
            tf.where((restarts.steps == k)[:, None], restarts.points, means) if restarts else means
        )

    def step(last: tuple[Tensor, ...], inputs: Any) -> tuple[Tensor, ...]:
        (means, _, shocks), (k, gain, increment) = last, inputs
        points = tf.concat([means, means - 2 * shocks], axis=0) if mirrored else means
        intercepts = tf.ensure_shape(model.intercepts(points[None], k[None])[0], last[1].shape)
        controls = control(gain, means, intercepts[:paths])
        moved, shocks = problem.advance_mean(k, means, controls, increment, epsilon)
        return arrive(k + 1, moved), intercepts, shocks

    zero = tf.zeros([paths, problem.dim], increments.dtype)
    none = tf.zeros([paths * (1 + mirrored), problem.controls], increments.dtype)
    start = arrive(0, like(in_every_basin(problem).first_means(paths), zero) + zero)
    inputs = (setup.steps, model.gain(setup.steps), increments)
    later, both, shocks = tf.scan(step, inputs, (start, none, zero))
    means, weights = tf.concat([start[None], later], 0), tf.ones([1, paths], setup.config.dtype)
    if not mirrored:
        return Paths(means, shocks, weights, both, means[:1], both[:1])
    mirrors = tf.concat([start[None], later - 2 * shocks], axis=0)
    return Paths(means, shocks, weights, both[:, :paths], mirrors, both[:, paths:])


class Direct:
    """The population plays the last feedback on fresh noise, which needs no Girsanov weights."""

    def __init__(self, setup: Setup) -> None:
        self.setup, config = setup, setup.config
        self.banks = min(math.ceil(config.paths / setup.bank_paths), config.adam.steps)
        paths = setup.replicas.share(setup.bank_paths)
        # TensorFlow's own generator is as fast as XLA's, and needs no compiling.
        self._noise = setup.replicas.each(
            lambda seed: draw_increments(setup, seed, paths), xla=False
        )
        self._sample = setup.replicas.each(self._local_sample, xla=setup.compiles_dynamics)

    def first_proxies(self) -> None:
        return None

    def iterate(self, state: State, epsilon: float, respond: Respond) -> Step:
        draws = (self.draw(state, epsilon, bank) for bank in range(self.banks))
        size = self.setup.bank_size * self.banks
        return Step(respond(draws, self.banks), None, self.banks, size, [])

    def draw(self, state: State, epsilon: float, bank: int) -> Draw:
        problem, config, model, replicas, paths = self.setup
        seeds = replicas.seeds(config.seed, Stream.FRESH, state.iteration, bank)
        levels = tf.constant([epsilon, self._stretch(state, epsilon)], model.dtype)
        return Draw(
            self._sample(state.weights, self._noise(seeds), seeds, levels),
            draw_players(problem, config, replicas, paths, state.iteration, bank),
            tf.constant(1.0, config.dtype),
        )

    def _stretch(self, state: State, epsilon: float) -> float:
        return 1.0

    def _local_sample(
        self, weights: Weights, increments: Tensor, seed: Tensor, levels: Tensor
    ) -> Paths:
        """The `levels` are ε and the stretch of the tails."""
        setup, epsilon = self.setup, levels[0]
        problem, config, model, *_ = setup
        with model.using(weights):
            restarts = None
            if isinstance(stages := config.continuation, list) and stages:
                scouts = RestartSampler(problem, stages[0])
                guides = play_model(setup, draw_increments(setup, seed + 1, scouts.guides), epsilon)
                count = increments.shape[1]
                restarts = scouts.place(model.intercepts, guides.means, count, epsilon, seed + 2)
            paths = play_model(
                setup, increments, epsilon, restarts, mirrored=config.control_variate
            )
        return (
            paths._replace(weights=tf.cast(restarts.weights, config.dtype)) if restarts else paths
        )


class IntoTails(Direct):
    """The same with `Tails`, and with other last shocks for Newton's target to average over."""

    def __init__(self, setup: Setup, tails: Callable[[Weights, float], Tails]) -> None:
        super().__init__(setup)
        self.tails = tails

    def _stretch(self, state: State, epsilon: float) -> float:
        """Scouts go there already, and the weights are right only for paths that are all alike."""
        has_scouts = bool(self.setup.config.continuation)
        return 1.0 if has_scouts else float(self.tails(state.anchor, epsilon).stretch)

    def _local_sample(
        self, weights: Weights, increments: Tensor, seed: Tensor, levels: Tensor
    ) -> Paths:
        (problem, config, *_), count = self.setup, increments.shape[1]
        stretched, shares = Tails(levels[1]).reach(problem, increments)
        paths = super()._local_sample(weights, stretched, seed, levels)
        paths = paths._replace(weights=paths.weights * tf.cast(shares, config.dtype))
        if not config.control_variate:
            return paths
        # The other paths' increments are independent of this one's mean.
        lenders = (np.arange(count) - 1 - np.arange(other_pairs(problem.steps))[:, None]) % count
        borrowed = tf.gather(increments[-1], lenders)
        ends = other_ends(problem, paths.means, paths.shocks, borrowed, levels[0])
        return paths._replace(other_ends=ends)
