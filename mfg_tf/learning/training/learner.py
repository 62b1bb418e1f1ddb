"""The inner loop of training: least-squares Monte Carlo on one iteration's paths, by Adam.

At time step k, a player in state x uses the control −(η[k] x + H[k](m)), where η is the gain, H is
the intercept and m is the population's mean. A sampler simulates paths of m. On each path, a target
Z[k] says what H[k] should have been, and Adam minimises the mean over steps and paths of

    ½ w (H[k](m[k]) − Z[k])ᵀ K[k] (H[k](m[k]) − Z[k])

Here w is the path's importance weight, and K[k] is the Hessian of a player's cost-to-go in the
control. Z[k] may depend on the path's future, and the minimiser is its conditional expectation
given m[k]. That is the loss `Regression`, which every run uses unless it trains the gain too.

A loss turns each set of paths into training data once, and Adam then takes many steps on that data.
One such set of paths, with its data, is called a *bank*. An iteration uses several banks in turn if
its paths do not all fit in memory.

A *round* is a group of iterations with one schedule of learning rates. In the code, `model` is the
Keras model of the feedback, `epsilon` is the size of the common noise, and a *replica* is one
device. H is fitted on the first `problem.head` steps, which is all of them unless an infinite
horizon was truncated.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, like
from mfg_tf.base.backend import release_freed_memory
from mfg_tf.base.errors import Diverged
from mfg_tf.learning.black_box import BlackBoxSlopes
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.adam import STEPS_PER_BLOCK, Bank, MinibatchAdam
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.programs import warm_up
from mfg_tf.learning.training.replicas import Stream
from mfg_tf.learning.training.samplers import (
    DirectSampler,
    Draw,
    Paths,
    Sampler,
    effective_sample_size,
)
from mfg_tf.learning.training.schedule import Schedule
from mfg_tf.learning.training.state import Fit, Setup, State
from mfg_tf.model.vectors import NotFinite


class Loss(Protocol):
    """A loss turns a set of paths into training data once, and is then evaluated on minibatches."""

    players: int = 1
    """The number of players that one evaluation simulates on each path."""

    def context(self, state: State, epsilon: float) -> Any:
        """Returns any tensors that `prepare` needs in the current round. It is not compiled."""
        return ()

    def prepare(self, model_weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        """Computes the training data on the paths of `draw`."""

    def __call__(self, model_weights: Weights, bank: Bank) -> Tensor:
        """Evaluates the loss on the training data, or on a minibatch of its paths."""


class Target(Protocol):
    """A rule that computes Z on simulated paths."""

    def context(self, state: State, epsilon: float) -> Any:
        """Returns any tensors that the target needs in the current round. It is not compiled."""
        return ()

    def __call__(self, draw: Draw, seed: Tensor, context: Any) -> Tensor:
        """Returns Z `[steps, paths, controls]`. The caller sets the model's current weights."""


@dataclass(eq=False)
class Learner:
    """Holds the parts of a run that are built and compiled once, and fits the model with them."""

    setup: Setup
    schedule: Schedule
    sampler: Sampler
    loss: Loss
    monitor: Monitor
    raise_if_interrupted: Callable[[], None]
    """Called before each block of Adam steps. It raises an error if the run must stop."""
    box: BlackBoxSlopes | None
    """The black box that the `loss` queries, if the game's costs are not given by formulas."""

    rows_per_block = 2**23
    """The most time steps × paths × players, over all Adam steps, in one compiled call. Longer
    calls have less overhead, but no signal is noticed during one."""
    largest_warm_up = 2**22
    """The most time steps × paths × dimension for which programs are compiled in parallel. Each is
    run once to compile it, and programs that run in parallel hold their memory at the same time."""
    min_counted_weights = 4096
    """`work` counts at least this many weights, since simulating the paths costs about as much."""
    max_counted_rows = 4096
    """`work` counts at most this many rows in a minibatch, since a GPU does more at no cost."""
    min_effective_paths = 100
    """Weighted moments of the model's input need more effective paths than this."""

    def __post_init__(self) -> None:
        self.problem, self.config, self.model, self.replicas, bank_paths = self.setup
        self._uses_xla = not (self.problem.form.python_terms or self.box)  # XLA cannot call Python.
        self._prepare = self.replicas.on_every_replica(self.loss.prepare, xla=self._uses_xla)
        self._input_moments = self.replicas.on_every_replica(self._local_input_moments)
        self.descent = MinibatchAdam(self.loss, bank_paths, self.config.adam.batch, self.replicas)

    def work(self, state: State) -> float:
        """Measures the training so far, as Adam steps × rows in a minibatch × weights for a row.

        A row is one path at one time step. The schedule uses this measure in place of elapsed time,
        so that its decisions are the same on every machine.
        """
        has_weights_per_step = self.config.model.kind in ("hermite", "mlp_per_step")
        copies = self.problem.steps if has_weights_per_step else 1
        n_weights = max(state.weights.trainable.shape[0] / copies, self.min_counted_weights)
        rows = min(self.problem.head * self.config.adam.batch, self.max_counted_rows)
        return float(state.iteration * self.config.adam.steps * rows * n_weights)

    def warm_up(self, state: State, epsilon: float) -> None:
        """Compiles the XLA programs of an iteration in parallel, to shorten the first one.

        This is done only for a small run on one device, with direct sampling and no calls into
        Python. While it waits, it imports the slow modules that the final check and report need.
        """
        size = self.problem.steps * self.setup.bank_size * self.problem.dim
        if not self._uses_xla or size > self.largest_warm_up or self.replicas.count > 1:
            return
        if not isinstance(self.sampler, DirectSampler):
            return
        slow_modules = ["scipy.stats"]
        if self.config.report:
            slow_modules.append("matplotlib.figure")
        context = self.loss.context(state, epsilon)
        with warm_up(slow_modules):
            bank = self.bank(state.weights, self.sampler.draw(state, epsilon, 0), context)
            self.descent(state.weights, state.moments, bank, np.zeros(1))
        release_freed_memory()

    def fit(self, state: State, epsilon: float, draws: Iterable[Draw]) -> Fit:
        """Takes one iteration's Adam steps, divided evenly among the `draws`.

        The draws may be generated one at a time. `epsilon` is the size of the common noise.
        """
        fit = Fit(state.weights, state.moments, [])
        context = self.loss.context(state, epsilon)
        rates_by_bank = np.array_split(
            self.schedule.rates(state.round, state.iteration), self.sampler.banks
        )
        for index, (draw, rates) in enumerate(zip(draws, rates_by_bank, strict=True)):
            if index == 0 and self.model.intercept.follows_population:
                # A polynomial basis must be centred and scaled where the population now is.
                fit = fit._replace(weights=self._restandardised(fit.weights, draw.paths))
            # The bank has no name here, so that it is freed before the next one is drawn.
            fit = self.minimise(
                fit, self.bank(fit.weights, draw, context, state.iteration, index), rates
            )
            if not (np.isfinite(fit.last_loss) and np.isfinite(fit.weights.trainable).all()):
                self.explain_failure(state, self.replicas.gather(draw.paths.means))
        return fit

    def bank(self, model_weights: Weights, draw: Draw, context: Any = (), *position: int) -> Bank:
        """Turns a `draw` into training data. Its `position` in the run seeds any black box."""
        seeds = self.replicas.seeds(self.config.seed, Stream.BOX, *position)
        bank: Bank = self._prepare(model_weights, draw, seeds, context)
        return bank

    def minimise(self, fit: Fit, bank: Bank, rates: Array) -> Fit:
        """Takes an Adam step on one `bank` for each learning rate, in blocks of steps.

        It stops early if the loss of a block is not finite.
        """
        rows = self.problem.steps * self.descent.batch * self.loss.players
        block_length = int(np.clip(self.rows_per_block // rows, 1, STEPS_PER_BLOCK))
        for block_rates in np.array_split(rates, math.ceil(len(rates) / block_length)):
            self.raise_if_interrupted()
            model_weights, moments, loss = self.descent(fit.weights, fit.moments, bank, block_rates)
            record = (int(moments.count), loss, float(block_rates[-1]))
            fit = Fit(model_weights, moments, [*fit.blocks, record])
            if not np.isfinite(loss):
                break
        return fit

    def _restandardised(self, model_weights: Weights, paths: Paths) -> Weights:
        """Returns `model_weights` with the input standardised by its moments on the `paths`.

        The moments use the paths' importance weights, unless those leave too few effective paths.
        """
        path_weights = self.replicas.gather(paths.weights)[:1]
        if not effective_sample_size(path_weights) > self.min_effective_paths:
            path_weights = np.ones_like(path_weights)
        local_weights = self.replicas.scatter(path_weights)
        centres = np.zeros([self.problem.steps, 1, self.problem.dim])
        # This is the two-pass algorithm: moments about zero, and then about the mean. With one
        # pass, rounding error could be mistaken for a variance.
        for _ in range(2):
            moments = self._input_moments(
                model_weights, paths.means, local_weights, tf.constant(centres)
            )
            first, second = (self.replicas.mean(moment).numpy() for moment in moments)
            centres = centres + first
        if np.isfinite(second).all():
            self.model.write(model_weights)
            self.model.intercept.follow(centres[:, 0], second - first.mT @ first)
            return self.model.read()
        return model_weights

    def _local_input_moments(
        self, model_weights: Weights, means: Tensor, path_weights: Tensor, origin: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Computes the first two moments of the model's input about `origin`, on one replica.

        They are in float64, with the shapes `[steps, 1, dim]` and `[steps, dim, dim]`.
        """
        with self.model.using(model_weights):
            inputs = self.model.affine_part.centred(means[:-1], self.setup.steps)
        deviations = tf.cast(inputs, tf.float64) - origin
        shares = tf.cast(path_weights[..., None], tf.float64) / deviations.shape[1]
        first = tf.reduce_sum(shares * deviations, 1, keepdims=True)
        return first, tf.matmul(shares * deviations, deviations, transpose_a=True)

    def explain_failure(self, state: State, means: Array) -> NoReturn:
        """Raises the error that best explains why training has produced values that are not finite.

        If one of the game's own functions fails on the paths `means`, at a point where the
        population could plausibly be, that failure is raised. Otherwise the error is `Diverged`.
        """
        problem = self.problem
        python_callers: list[Any] = [*problem.form.python_terms, self.box]
        try:
            for caller in python_callers:  # Each has kept any error that it met inside a graph.
                if caller and caller.host.failure:
                    raise caller.host.failure
            # Unlike TensorFlow, the NumPy versions check their values and name the faulty term.
            with np.errstate(all="ignore"):
                zero_controls = np.zeros([*means[1:].shape[:2], problem.controls])
                problem.mean_cost(means.astype(float), zero_controls)
                problem.field(means.astype(float), zero_controls)  # The terms that depend on m.
        except NotFinite as error:
            # This is about how far a typical control and the noise can move the mean.
            reach = problem.horizon * self.model.intercept.scale.numpy().max() + problem.epsilon
            # A failure much farther out than this is a result of the divergence, and not its cause.
            if np.abs(error.point - problem.initial.mean).max() < 100 * reach:
                raise
        rate = self.config.adam.learning_rate
        # At a moderate rate, the likelier cause is that the best responses themselves diverge.
        if self.config.method != "newton" and not self.box and rate < 0.1:
            advice = "method to newton"
        else:
            advice = f"adam.learning_rate to {min(rate / 4, 0.01):.2g}"
        raise Diverged(f"training blew up in iteration {state.iteration + 1}; set {advice}")


class Regression(Loss):
    """The loss that fits the intercept to a `target`.

    Every time step has the same weight, because a discounted loss would neglect the late ones.
    """

    def __init__(self, setup: Setup, target: Target) -> None:
        self.setup = setup
        self.target = target

    def context(self, state: State, epsilon: float) -> Any:
        """Returns the tensors that the target needs in the current round."""
        return self.target.context(state, epsilon)

    def prepare(self, model_weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        """Returns the model's `features`, its `targets`, and the paths' `weights`."""
        model = self.setup.model
        with model.using(model_weights):
            targets = self.target(draw, seed, context)
            path_weights = tf.broadcast_to(draw.paths.weights, targets.shape[:2])
            means, targets, path_weights = map(
                self._staggered, (draw.paths.means, targets, path_weights)
            )
            features, targets = model.examples(means, targets, self.setup.fitted_steps)
        return {"features": features, "targets": targets, "weights": path_weights}

    def _staggered(self, values: Tensor) -> Tensor:
        """Takes the fitted steps of `values [steps, paths, …]`, and rotates the paths at each.

        The rotation differs between steps, so a minibatch takes each step from different paths, and
        its rows are less correlated. It is the same in every call, which keeps the means aligned
        with their targets.
        """
        config = self.setup.config
        values = values[: self.setup.problem.head]
        if config.adam.batch >= config.paths:
            return values
        steps, paths = values.shape[:2]
        shifts = np.random.default_rng(0).integers(paths, size=[steps, 1], dtype=np.int32)
        return tf.gather(values, (tf.range(paths) + shifts) % paths, batch_dims=1)

    def __call__(self, model_weights: Weights, bank: Bank) -> Tensor:
        return regression_loss(self.setup, model_weights, bank)


def regression_loss(setup: Setup, model_weights: Weights, bank: Bank) -> Tensor:
    """Evaluates the weighted least-squares loss on the `features` and `targets` in `bank`.

    The residuals are divided by the model's scale, and K by the mean diagonal of N in each
    population, where ½ αᵀN α is the running cost of the control. So the loss does not depend on
    the game's units.
    """
    model, problem = setup.model, setup.problem
    diagonal = np.diagonal(problem.matrices.N, axis1=1, axis2=2)
    control_costs = problem.by_population(lambda block: diagonal[:, block].mean() or 1.0)
    cost_unit = control_costs.reshape(-1, 1)[: model.gain.curvature.shape[1]]
    with model.using(model_weights):
        residuals = model.intercept.decode(bank["features"], setup.fitted_steps) - bank["targets"]
        residuals /= model.intercept.scale
        K = tf.identity(model.gain.curvature)[: problem.head]
        squares = tf.reduce_sum(residuals * apply(K / like(cost_unit, K), residuals), -1)
    return tf.reduce_mean(bank["weights"] * squares) / 2
