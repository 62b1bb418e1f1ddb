"""The compiled parts of a run, and the best response that they make together."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor
from mfg_tf.config.schema import Config
from mfg_tf.errors import Diverged
from mfg_tf.feedback.model import Feedback, Weights
from mfg_tf.game.box import DIRECTIONS, Box
from mfg_tf.game.mean_fields import NotFinite
from mfg_tf.game.model import Problem
from mfg_tf.game.response import Response
from mfg_tf.learning.adam import BLOCK, Bank, Descent, Moments, cosine_rates
from mfg_tf.learning.losses import ExpandedCost, Loss, SimulatedCost, Slopes
from mfg_tf.learning.monitor import Monitor
from mfg_tf.learning.observed import ObservedCost
from mfg_tf.learning.players import draw_players
from mfg_tf.learning.probe import learn_gain
from mfg_tf.learning.replicas import Replicas, Stream
from mfg_tf.learning.samplers import Direct, Paths, Weighted, effective_size
from mfg_tf.learning.state import State
from mfg_tf.planning.defaults import Plan
from mfg_tf.planning.memory import bank_paths, keeps_one_bank

_ROWS_A_BLOCK = 2**23
"""Caps the work in one compiled call, during which no signal is noticed."""
_RESTART = 0.7
"""Each round's peak learning rate, over that of the round before."""


class Fit(NamedTuple):
    """A best response, with the record of each block of Adam steps that led to it."""

    weights: Weights
    moments: Moments
    blocks: list[tuple[int, float, float]]


class Learner:
    """Holds what is built and compiled once. `pulse` is called between blocks, and may raise."""

    environment = Weighted

    def __init__(
        self,
        problem: Problem,
        config: Config,
        model: Feedback,
        replicas: Replicas,
        pulse: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem, self.config, self.model, self.replicas = problem, config, model, replicas
        self.pulse = pulse
        self.weighted = self.environment(problem, config, model, replicas)
        self.direct = Direct(problem, config, model, replicas)
        self.monitor = Monitor(self.direct)
        self.observed = ObservedCost(Box(problem)) if problem.box else None
        simulated = SimulatedCost(problem, config, model)
        self.source: Slopes = self.observed or simulated
        expanded = ExpandedCost(problem, config, model, self.source)
        self.loss: Loss = simulated if config.gain == "joint" else expanded
        on_host = problem.box or any(coupling.is_python for coupling in problem.couplings)
        self._prepare = replicas.each(self.loss.prepare, xla=not on_host)
        self._moments = replicas.each(_weighted_moments)
        self.descent = Descent(self.loss, bank_paths(config), config.adam.batch, replicas)
        self.bank_size = self.descent.paths * replicas.count
        self.banks = min(math.ceil(config.paths / bank_paths(config)), config.adam.steps)
        """How many banks make one iteration of direct sampling."""
        self.players = draw_players(problem, config, replicas)

    def begin(self, plan: Plan) -> State:
        """The state before the first iteration, with the gain learnt unless it trains jointly."""
        config, box = self.config, plan.pilot.box
        if box:
            self.model.gain.take(plan.pilot.gain, plan.pilot.curvature)
        elif config.gain != "joint":
            is_given = config.gain == "riccati" or config.algorithm == 1
            found = Response.of(self.problem) if is_given else learn_gain(self.problem)
            self.model.gain.take(found.gain, found.curvature)
        goes_direct = config.continuation or config.start_from or self.banks > 1
        is_weighted = keeps_one_bank(config) or (config.sampling == "auto" and not goes_direct)
        proxies = self.weighted.first_proxies() if is_weighted else None
        weights = self.model.read()
        moments, spent = Moments.zeros(weights.trainable), box.trajectories if box else 0
        return State(weights, moments, weights, proxies, trajectories=spent)

    def trajectories(self, banks: int) -> int:
        """What a black box evaluates for so many banks."""
        return 2 * DIRECTIONS * self.bank_size * banks if self.observed else 0

    def best_response(self, state: State, banks: Iterable[Paths]) -> Fit:
        """An iteration's Adam steps, shared between the `banks`."""
        fit, is_direct = Fit(state.weights, state.moments, []), state.proxies is None
        shares = np.array_split(self._rates(state), self.banks if is_direct else 1)
        for index, (paths, rates) in enumerate(zip(banks, shares, strict=True)):
            if index == 0 and self.model.intercept.follows_population:
                fit = fit._replace(weights=self._follow(fit.weights, paths))
            bank = self.bank(fit.weights, paths, is_direct, state.iteration, index)
            fit = self.minimise(fit, bank, rates)
            if not (np.isfinite(fit.blocks[-1][1]) and np.isfinite(fit.weights.trainable).all()):
                self.explain_failure(state, self.replicas.gather(paths.means))
        return fit

    def bank(self, weights: Weights, paths: Paths, is_direct: bool, *position: int) -> Bank:
        players = self.players
        if is_direct and self.config.population == "particles":
            players = draw_players(self.problem, self.config, self.replicas, *position)
        scaling = tf.constant(1.0 if is_direct else self.weighted.scaling, self.config.dtype)
        seeds = self.replicas.seeds(self.config.seed, Stream.BOX, *position)
        bank: Bank = self._prepare(weights, paths, players, scaling, seeds)
        return bank

    def minimise(self, fit: Fit, bank: Bank, rates: Array) -> Fit:
        """Adam on one bank, a block at a time, until the `rates` run out or the loss is lost."""
        rows = self.problem.steps * self.descent.batch
        if (self.config.population, self.config.gain) == ("particles", "joint"):
            rows *= self.config.players
        length = int(np.clip(_ROWS_A_BLOCK // rows, 1, BLOCK))
        for block in np.array_split(rates, math.ceil(len(rates) / length)):
            self.pulse()
            weights, moments, loss = self.descent(fit.weights, fit.moments, bank, block)
            fit = Fit(weights, moments, [*fit.blocks, (int(moments.count), loss, float(block[-1]))])
            if not np.isfinite(loss):
                break
        return fit

    def _rates(self, state: State) -> Array:
        adam, course = self.config.adam, state.course
        if adam.decay == "none":
            return np.full(adam.steps, adam.learning_rate)
        if adam.decay == "iteration":
            return adam.learning_rate * cosine_rates(np.arange(adam.steps), adam.steps)
        steps = (state.iteration - course.start) * adam.steps + np.arange(adam.steps)
        peak = adam.learning_rate * _RESTART ** min(len(course.changes), 5)
        return np.asarray(peak * cosine_rates(steps, (course.end - course.start) * adam.steps))

    def _follow(self, weights: Weights, paths: Paths) -> Weights:
        """Restandardises the model's input, under the tilted law if the weights can bear it."""
        girsanov = self.replicas.gather(paths.weights)[:1]
        girsanov = girsanov if effective_size(girsanov) > 100 else np.ones_like(girsanov)
        shares = self.replicas.scatter(girsanov)
        centres = np.zeros([self.problem.steps, 1, self.problem.dim])
        for _ in range(2):  # About 0 and then about the mean, lest rounding pass for a spread.
            moments = self._moments(paths.means, shares, tf.constant(centres))
            shift, squares = (self.replicas.mean(moment).numpy() for moment in moments)
            centres = centres + shift
        if np.isfinite(squares).all():
            self.model.write(weights)
            self.model.intercept.follow(centres[:, 0], squares - shift.mT @ shift)
            return self.model.read()
        return weights

    def explain_failure(self, state: State, means: Array) -> NoReturn:
        """Raises for a value that is not finite, blaming the user's function if it is at fault."""
        hosts = [one.host for one in (*self.problem.couplings, self.observed) if one]
        try:
            if failure := next((host.failure for host in hosts if host.failure), None):
                raise failure
            with np.errstate(all="ignore"):
                self.problem.field(means.astype(float))
        except NotFinite as error:
            reach = self.problem.horizon * self.model.intercept.scale.numpy() + self.problem.epsilon
            if np.abs(error.point - self.problem.initial.mean).max() < 100 * reach:
                raise  # Farther out, it is training that has gone astray.
        raise Diverged(
            f"training stopped being finite in iteration {state.iteration + 1}; lower "
            "adam.learning_rate, raise time_steps, or try dtype: float64 or sampling: direct"
        )


def _weighted_moments(means: Tensor, weights: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
    """E y and E y yᵀ at each step, in float64, for y = m − origin."""
    means = tf.cast(means[:-1], tf.float64) - origin
    weights = tf.cast(weights[..., None], tf.float64) / means.shape[1]
    return tf.reduce_sum(weights * means, 1, keepdims=True), tf.matmul(weights * means, means, True)
