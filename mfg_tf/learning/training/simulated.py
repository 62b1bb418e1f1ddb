"""The paper's objective: the weighted cost of a player who plays the model against frozen paths."""

from typing import Any

import tensorflow as tf

from mfg_tf.base.arrays import Tensor, apply, like, scaled
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import control
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import Bank
from mfg_tf.learning.training.probe import spread_cost
from mfg_tf.learning.training.samplers import Draw, Paths, Setup
from mfg_tf.learning.training.state import State
from mfg_tf.learning.training.weighted import trajectory
from mfg_tf.newton.variates import control_variate
from mfg_tf.quadratic.terms import Field


def mirrored_gaps(setup: Setup, gain: Tensor, paths: Paths, field: Field) -> tuple[Any, ...]:
    """The means, controls and couplings of `paths`, less those of their mirror images."""
    controls = control(gain, paths.mirrors[:-1], paths.mirror_intercepts)
    means, intercepts = paths.means - paths.mirrors, paths.intercepts - paths.mirror_intercepts
    gap = field.minus(setup.problem.field(paths.mirrors, controls))
    return means, control(gain, means[:-1], intercepts), gap


class SimulatedCost:
    """Simulates the players and charges them the game's cost, under any of three estimators.

    `exploration` adds the common noise to the control that is charged, `corrected` only to the
    state, and `noiseless` to neither. Additive noise does not move the minimiser.

    As a loss it trains the gain too, and simulates at every Adam step.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.problem, self.config, self.model = setup, *setup[:3]

    def _setting(self, gain: Tensor, draw: Draw) -> Bank:
        """All that the players face, apart from the cost that they cannot change."""
        paths, players, scaling = draw
        controls = control(gain, paths.means[:-1], paths.intercepts)
        setting = self.problem.field(paths.means, controls)._asdict()
        setting |= {"means": paths.means, "mean_controls": controls}
        setting |= {"starts": scaling * players[:1], "private": players[1:]}
        if self.config.estimator != "noiseless":
            setting["shocks"] = scaling * paths.shocks
        return setting

    def _excess(self, gain: Tensor, intercepts: Tensor, setting: Bank) -> tuple[Tensor, Tensor]:
        """The players' mean `excess_cost [paths]`, and states `[steps + 1, paths × players]`."""
        problem, paths, players = self.problem, intercepts.shape[1], setting["starts"].shape[2]

        def for_each_player(values: Tensor) -> Tensor:
            values = values if len(values.shape) == 4 else values[:, :, None]
            steps, size = values.shape[0], values.shape[-1]
            return tf.reshape(
                tf.broadcast_to(values, [steps, paths, players, size]), [steps, -1, size]
            )

        def step(states: Tensor, inputs: Any) -> Tensor:
            k, gain, intercept, drift, shock = inputs
            return problem.advance(k, states, control(gain, states, intercept), drift) + shock

        names = (*Field._fields, "means", "mean_controls", "starts", "private", "shocks")
        each = {name: for_each_player(setting[name]) for name in names if name in setting}
        intercepts, shocks = for_each_player(intercepts), each["private"] + each.get("shocks", 0)
        inputs = (self.setup.steps, gain, intercepts, each["drift"], shocks)
        states = trajectory(step, inputs, each["starts"][0])
        controls = control(gain, states[:-1], intercepts)
        if self.config.estimator == "exploration":
            controls += scaled(1 / problem.dt, each["shocks"])
        field = Field(*(each[name] for name in Field._fields))
        costs = problem.excess_cost(states, controls, each["means"], each["mean_controls"], field)
        return tf.reduce_mean(tf.reshape(costs, [paths, players]), axis=1), states

    def slopes(self, gain: Tensor, draw: Draw, seed: Tensor) -> Tensor:
        """∂cost/∂H `[steps, paths, controls]`, in current value."""
        problem, paths, setting = self.problem, draw.paths, self._setting(gain, draw)
        discounts = like(problem.discounts[:, None, None], paths.means)
        martingale = self._martingale(gain, paths, setting) if self.config.control_variate else None
        with tf.GradientTape() as tape:
            tape.watch(paths.intercepts)
            costs, states = self._excess(gain, paths.intercepts, setting)
            total = tf.reduce_sum(costs)
            if martingale is not None:  # Its mean is zero, whatever the player does.
                ahead = tf.reshape(states[1:], [*paths.shocks.shape[:2], -1, problem.dim])
                total -= tf.reduce_sum(discounts[1:] * tf.reduce_mean(ahead, axis=2) * martingale)
        return tape.gradient(total, paths.intercepts) / discounts[:-1]

    def _martingale(self, gain: Tensor, paths: Paths, setting: Bank) -> Tensor:
        """A control variate for s = λ − P m, the part of the costate that the player's own noise
        does not move."""
        field, values = Field(*map(setting.get, Field._fields)), Riccati.of(self.problem).values
        means, controls, gap = mirrored_gaps(self.setup, gain, paths, field)
        odd = control_variate(self.problem, means, controls, gap, values)
        return odd - apply(values[1:], means[1:]) / 2

    def context(self, state: State, epsilon: float) -> tuple[()]:
        return ()

    def prepare(self, weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        with self.model.using(weights):
            setting = self._setting(self.model.gain(self.setup.steps), draw)
            codes = self.model.intercept.encode(draw.paths.means[:-1], self.setup.steps)
        mean_cost = self.problem.mean_cost(setting["means"], setting["mean_controls"])
        extras = {"codes": codes, "weights": draw.paths.weights, "mean_cost": mean_cost[None]}
        return setting | extras | {"scaling": draw.scaling[None, None]}

    def costs(self, weights: Weights, bank: Bank) -> Tensor:
        """The players' mean cost on each path."""
        with self.model.using(weights):
            gain = self.model.gain(self.setup.steps)
            intercepts = self.model.intercept.decode(bank["codes"], self.setup.steps)
        intercepts = tf.ensure_shape(intercepts, [*bank["codes"].shape[:2], self.problem.controls])
        return bank["mean_cost"][0] + self._excess(gain, intercepts, bank)[0]

    def __call__(self, weights: Weights, bank: Bank) -> Tensor:
        problem, scaling, costs = self.problem, bank["scaling"][0, 0], self.costs(weights, bank)
        if self.config.estimator == "exploration":
            costs -= scaled(problem.dim * problem.steps * problem.epsilon**2 / 2, scaling**2)
        loss = tf.reduce_mean(bank["weights"][0] * costs)
        if self.config.population == "exact":
            with self.model.using(weights):
                gain = self.model.gain(self.setup.steps)
            start, Sigma = problem.initial.covariance, problem.matrices.Sigma
            loss += scaling**2 * spread_cost(problem, gain, start, 0 * start[None])
            loss += spread_cost(problem, gain, 0 * start, Sigma @ Sigma.mT)
        return loss
