"""The compiled parts of a run that trains, and the fit that they make together."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor
from mfg_tf.base.errors import Diverged
from mfg_tf.base.heap import release_freed_memory
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import BLOCK, Bank, Descent
from mfg_tf.learning.training.losses import Loss
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.programs import warm_up
from mfg_tf.learning.training.replicas import Stream
from mfg_tf.learning.training.samplers import Direct, Draw, Paths, Sampler, Setup
from mfg_tf.learning.training.schedule import Schedule
from mfg_tf.learning.training.state import Fit, State
from mfg_tf.learning.training.weighted import effective_size
from mfg_tf.quadratic.python_terms import HostCall
from mfg_tf.quadratic.vectors import NotFinite


class Objective(NamedTuple):
    """A `loss`, and what it takes to prepare a bank for it."""

    loss: Loss
    players: int = 1
    """The players that an Adam step simulates on each path."""
    host: HostCall | None = None
    """Its own call back into Python, if it has one."""
    trajectories_a_path: int = 0
    """What it spends of a black box's budget, …"""
    trajectory_budget: float = math.inf
    """… and the count at which training must stop."""


class Learner:
    """What is built and compiled once. `heartbeat` is called between blocks, and may raise."""

    rows_a_block = 2**23
    """Caps the work in one compiled call, during which no signal is noticed."""
    largest_warm_up = 2**22
    """In steps × paths × dimension. Programs that run side by side hold their memory at once."""
    least_weights = most_rows = 4096
    """In `work`: paths cost about as much as so many weights, and a GPU does more rows for free."""

    def __init__(
        self,
        setup: Setup,
        schedule: Schedule,
        sampler: Sampler,
        objective: Objective,
        monitor: Monitor,
        heartbeat: Callable[[], None],
    ) -> None:
        self.setup, self.schedule, self.sampler = setup, schedule, sampler
        self.objective, self.monitor, self.heartbeat = objective, monitor, heartbeat
        self.problem, self.config, self.model, self.replicas, paths = setup
        compiles = setup.compiles_costs and not objective.host
        self._prepare = self.replicas.each(objective.loss.prepare, xla=compiles)
        self._moments = self.replicas.each(self._local_moments)
        self.descent = Descent(objective.loss, paths, self.config.adam.batch, self.replicas)

    def trajectories(self, banks: int) -> int:
        """What a black box evaluates for so many banks."""
        return self.objective.trajectories_a_path * self.setup.bank_size * banks

    def work(self, state: State) -> float:
        """The rows × weights of Adam's steps so far. It stands for time, on any machine."""
        steps, is_per_step = (
            self.problem.steps,
            self.config.model.kind in ("hermite", "mlp_per_step"),
        )
        weights = state.weights.trainable.shape[0] / (steps if is_per_step else 1)
        rows = min(self.problem.head * self.config.adam.batch, self.most_rows)
        return float(
            state.iteration * self.config.adam.steps * rows * max(weights, self.least_weights)
        )

    def warm_up(self, state: State, epsilon: float) -> None:
        """Compiles the programs of an iteration side by side, where none calls back into Python.

        The wait goes to importing what the verdict and the report will need.
        """
        is_pure = self.setup.compiles_costs and not self.objective.host
        is_small = (
            self.problem.steps * self.setup.bank_size * self.problem.dim <= self.largest_warm_up
        )
        if is_pure and is_small and self.replicas.count == 1 and isinstance(self.sampler, Direct):
            context = self.objective.loss.context(state, epsilon)
            with warm_up(["scipy.stats", *["matplotlib.figure"] * self.config.report]):
                bank = self.bank(state.weights, self.sampler.draw(state, epsilon, 0), context)
                self.descent(state.weights, state.moments, bank, np.zeros(1))
            release_freed_memory()

    def fit(self, state: State, epsilon: float, draws: Iterable[Draw], banks: int) -> Fit:
        """An iteration's Adam steps, shared between the `draws`, of which there are `banks`."""
        fit = Fit(state.weights, state.moments, [])
        context = self.objective.loss.context(state, epsilon)
        shares = np.array_split(self.schedule.rates(state.round, state.iteration), banks)
        for index, (draw, rates) in enumerate(zip(draws, shares, strict=True)):
            if index == 0 and self.model.intercept.follows_population:
                fit = fit._replace(weights=self._follow(fit.weights, draw.paths))
            fit = self.minimise(
                fit, self.bank(fit.weights, draw, context, state.iteration, index), rates
            )
            if not (np.isfinite(fit.blocks[-1][1]) and np.isfinite(fit.weights.trainable).all()):
                self.explain_failure(state, self.replicas.gather(draw.paths.means))
        return fit

    def bank(self, weights: Weights, draw: Draw, context: Any = (), *position: int) -> Bank:
        seeds = self.replicas.seeds(self.config.seed, Stream.BOX, *position)
        bank: Bank = self._prepare(weights, draw, seeds, context)
        return bank

    def minimise(self, fit: Fit, bank: Bank, rates: Array) -> Fit:
        """Adam on one bank, a block at a time, until the `rates` run out or the loss is lost."""
        rows = self.problem.steps * self.descent.batch * self.objective.players
        length = int(np.clip(self.rows_a_block // rows, 1, BLOCK))
        for block in np.array_split(rates, math.ceil(len(rates) / length)):
            self.heartbeat()
            weights, moments, loss = self.descent(fit.weights, fit.moments, bank, block)
            fit = Fit(weights, moments, [*fit.blocks, (int(moments.count), loss, float(block[-1]))])
            if not np.isfinite(loss):
                break
        return fit

    def _follow(self, weights: Weights, paths: Paths) -> Weights:
        """Restandardises the model's input, under the tilted law if the weights can bear it."""
        girsanov = self.replicas.gather(paths.weights)[:1]
        girsanov = girsanov if effective_size(girsanov) > 100 else np.ones_like(girsanov)
        shares = self.replicas.scatter(girsanov)
        centres = np.zeros([self.problem.steps, 1, self.problem.dim])
        for _ in range(2):  # About 0 and then about the mean, lest rounding pass for a spread.
            moments = self._moments(weights, paths.means, shares, tf.constant(centres))
            shift, squares = (self.replicas.mean(moment).numpy() for moment in moments)
            centres = centres + shift
        if np.isfinite(squares).all():
            self.model.write(weights)
            self.model.intercept.follow(centres[:, 0], squares - shift.mT @ shift)
            return self.model.read()
        return weights

    def _local_moments(
        self, weights: Weights, means: Tensor, shares: Tensor, origin: Tensor
    ) -> tuple[Tensor, Tensor]:
        """E y and E y yᵀ at each step, in float64, for y the model's input less `origin`."""
        with self.model.using(weights):
            inputs = self.model.backbone.centred(means[:-1], self.setup.steps)
        y = tf.cast(inputs, tf.float64) - origin
        shares = tf.cast(shares[..., None], tf.float64) / y.shape[1]
        return tf.reduce_sum(shares * y, 1, keepdims=True), tf.matmul(shares * y, y, True)

    def explain_failure(self, state: State, means: Array) -> NoReturn:
        """Raises for a run that has blown up, blaming the user's function if it is at fault."""
        problem = self.problem
        hosts = [*(term.host for term in problem.form.python_terms), self.objective.host]
        try:
            if failure := next((host.failure for host in hosts if host and host.failure), None):
                raise failure
            with np.errstate(all="ignore"):
                idle = np.zeros([*means[1:].shape[:2], problem.controls])
                problem.mean_cost(means.astype(float), idle)
                problem.field(means.astype(float), idle)
        except NotFinite as error:
            reach = problem.horizon * self.model.intercept.scale.numpy().max() + problem.epsilon
            if np.abs(error.point - problem.initial.mean).max() < 100 * reach:
                raise  # Farther out, it is training that has gone astray.
        rate = self.config.adam.learning_rate
        can_switch = self.config.method != "newton" and not self.objective.host and rate < 0.1
        advice = (
            "method to newton" if can_switch else f"adam.learning_rate to {min(rate / 4, 0.01):.2g}"
        )
        raise Diverged(f"training blew up in iteration {state.iteration + 1}; set {advice}")
