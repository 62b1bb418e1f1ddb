"""The weighted cost of a player who plays the model against frozen paths.

A loss turns `Paths` into a bank once, and is then evaluated on minibatches of it by Adam.
"""

from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Tensor, apply
from mfg_tf.config.schema import Config
from mfg_tf.feedback.model import Feedback, Weights
from mfg_tf.game.model import Field, Problem, control
from mfg_tf.game.response import Response
from mfg_tf.learning.adam import Bank
from mfg_tf.learning.probe import spread_cost
from mfg_tf.learning.samplers import Paths, trajectory


class Loss(Protocol):
    def prepare(
        self, weights: Weights, paths: Paths, players: Tensor, scaling: Tensor, seed: Tensor
    ) -> Bank:
        """What Adam's steps need of `paths`, for players whose state is scaled by ϖ."""

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        """The loss on a bank, or on a minibatch of one."""


class Slopes(Protocol):
    def slopes(
        self, gain: Tensor, paths: Paths, players: Tensor, scaling: Tensor, seed: Tensor
    ) -> Tensor:
        """∂cost/∂H `[steps, paths, controls]` at the intercepts of `paths`, or an estimate."""


class SimulatedCost:
    """Simulates the players and charges them the game's cost, under any of three estimators.

    `exploration` adds the common noise to the control that is charged, `corrected` only to the
    state, and `noiseless` to neither. Additive noise does not move the minimiser.
    """

    def __init__(self, problem: Problem, config: Config, model: Feedback) -> None:
        self.problem, self.config, self.model = problem, config, model
        self.steps = np.arange(problem.steps)

    def setting(self, paths: Paths, players: Tensor, scaling: Tensor) -> Bank:
        setting = self.problem.field(paths.means)._asdict()
        setting |= {"starts": scaling * players[:1], "private": players[1:]}
        if self.config.estimator != "noiseless":
            setting["shocks"] = scaling * paths.shocks
        return setting

    def costs(self, gain: Tensor, intercepts: Tensor, setting: Bank) -> tuple[Tensor, Tensor]:
        """The players' mean cost `[paths]`, and their states `[steps + 1, paths × players]`."""
        problem, paths, players = self.problem, intercepts.shape[1], setting["starts"].shape[2]

        def for_each_player(values: Tensor) -> Tensor:
            values = values if len(values.shape) == 4 else values[:, :, None]
            steps, size = values.shape[0], values.shape[-1]
            return tf.reshape(
                tf.broadcast_to(values, [steps, paths, players, size]), [steps, -1, size]
            )

        def step(states: Tensor, inputs: Any) -> Tensor:
            gain, intercept, drift, shock = inputs
            return problem.advance(states, control(gain, states, intercept), drift) + shock

        names = [
            name for name in (*Field._fields, "starts", "private", "shocks") if name in setting
        ]
        each = {name: for_each_player(setting[name]) for name in names}
        intercepts, shocks = for_each_player(intercepts), each["private"] + each.get("shocks", 0)
        states = trajectory(step, (gain, intercepts, each["drift"], shocks), each["starts"][0])
        controls = control(gain, states[:-1], intercepts)
        if self.config.estimator == "exploration":
            controls += each["shocks"] / problem.dt
        costs = problem.cost(states, controls, Field(*(each[name] for name in Field._fields)))
        return tf.reduce_mean(tf.reshape(costs, [paths, players]), axis=1), states

    def slopes(
        self, gain: Tensor, paths: Paths, players: Tensor, scaling: Tensor, seed: Tensor
    ) -> Tensor:
        setting = self.setting(paths, players, scaling)
        martingale = self._martingale(paths) if self.config.control_variate else None
        with tf.GradientTape() as tape:
            tape.watch(paths.intercepts)
            costs, states = self.costs(gain, paths.intercepts, setting)
            total = tf.reduce_sum(costs)
            if martingale is not None:  # A fair wager on noise that is yet to come.
                ahead = tf.reshape(states[1:], [*paths.shocks.shape[:2], -1, self.problem.dim])
                total -= tf.reduce_sum(tf.reduce_mean(ahead, axis=2) * martingale)
        return tape.gradient(total, paths.intercepts)

    def _martingale(self, paths: Paths) -> Tensor:
        field, mirrored = self.problem.field(paths.means), self.problem.field(paths.mirrors)
        gap = paths.intercepts - paths.mirror_intercepts
        return Response.of(self.problem).martingale(field, mirrored, gap)

    def prepare(
        self, weights: Weights, paths: Paths, players: Tensor, scaling: Tensor, seed: Tensor
    ) -> Bank:
        with self.model.using(weights):
            codes = self.model.intercept.encode(paths.means[:-1], self.steps)
        extras = {"codes": codes, "weights": paths.weights, "scaling": scaling[None, None]}
        return self.setting(paths, players, scaling) | extras

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        problem, scaling = self.problem, bank["scaling"][0, 0]
        with self.model.using(weights):
            gain = self.model.gain(self.steps)
            intercepts = self.model.intercept.decode(bank["codes"], self.steps)
        intercepts = tf.ensure_shape(intercepts, [*bank["codes"].shape[:2], problem.controls])
        costs, _ = self.costs(gain, intercepts, bank)
        if self.config.estimator == "exploration":
            costs -= problem.dim * problem.steps * (scaling * problem.epsilon) ** 2 / 2
        loss = tf.reduce_mean(bank["weights"][0] * costs)
        if self.config.population == "exact":
            loss += scaling**2 * spread_cost(problem, gain, problem.initial.covariance, 0)
            loss += spread_cost(problem, gain, 0 * problem.initial.covariance, problem.sigma)
        return loss


class ExpandedCost:
    """The same cost once the gain is learnt, simulated once a bank instead of once a step.

    With the gain at its optimum, each path's cost is exactly ½ Σ Δ |H[k] − Z[k]|²_K[k] plus a
    constant. One `source` of slopes at the last intercept H₀ gives Z = H₀ − (Δ K)⁻¹ ∂cost/∂H, and
    with it the cost's gradient at every H. The loss is in units of the intercept's size.
    """

    def __init__(self, problem: Problem, config: Config, model: Feedback, source: Slopes) -> None:
        self.problem, self.config, self.model, self.source = problem, config, model, source
        self.steps = np.arange(problem.steps)

    def prepare(
        self, weights: Weights, paths: Paths, players: Tensor, scaling: Tensor, seed: Tensor
    ) -> Bank:
        with self.model.using(weights):
            gain, curvature = self.model.gain(self.steps), tf.identity(self.model.gain.curvature)
            slopes = self.source.slopes(gain, paths, players, scaling, seed)
            targets = paths.intercepts - apply(tf.linalg.inv(curvature), slopes) / self.problem.dt
            weighing = tf.broadcast_to(paths.weights, targets.shape[:2])
            means, targets, weighing = map(self._stagger, (paths.means[:-1], targets, weighing))
            codes = self.model.intercept.encode(means, self.steps)
        return {"codes": codes, "targets": targets, "weights": weighing}

    def _stagger(self, values: Tensor) -> Tensor:
        """Rolls each step's paths by another amount, so that a minibatch sees more of them."""
        paths = values.shape[1]
        if self.config.adam.batch >= self.config.paths:
            return values
        rolls = np.random.default_rng(0).integers(paths, size=[len(self.steps), 1], dtype=np.int32)
        return tf.gather(values, (tf.range(paths) + rolls) % paths, batch_dims=1)

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        with self.model.using(weights):
            misfit = self.model.intercept.decode(bank["codes"], self.steps) - bank["targets"]
            misfit /= self.model.intercept.scale
            squares = tf.reduce_sum(
                misfit * apply(tf.identity(self.model.gain.curvature), misfit), -1
            )
        return tf.reduce_mean(bank["weights"] * squares) / 2
