"""The parts that make the training loop Newton's method: its target, its paths and its line search.

At time step k, a player in state x uses the control −(η[k] x + H[k](m)), where m is the
population's mean. The gain η solves a Riccati equation, and a model of the intercept H is trained.

An equilibrium satisfies the conditions of Pontryagin's maximum principle. Along each simulated
path, Newton's method on those conditions gives a correction δ to the intercept. The target
Z = H − δ depends on the path's future, and regressing it on m[k] takes its conditional expectation.
At an equilibrium that expectation is H itself.

Iterations are grouped into rounds. As in the chord method, the game is linearised only about the
paths of the feedback that starts a round, which is called the *anchor*. The solution of that
linearised game is the *backbone*, and its matrices give δ. A poor linearisation slows convergence,
and does not change the equilibrium. A *stage* is a series of rounds at one level of common noise.
Throughout, `epsilon` is the size of the common noise.
"""

import contextlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply
from mfg_tf.base.errors import InputError
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import MeanPaths, control
from mfg_tf.euler.walks import TailSampler, draw_increments, walk
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.best_response import antithetic_differences
from mfg_tf.learning.training.learner import Target
from mfg_tf.learning.training.monitor import Anchor, Monitor, Validation
from mfg_tf.learning.training.samplers import DirectSampler, Draw, Paths
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.state import Setup, State
from mfg_tf.newton.backbone import Backbone
from mfg_tf.newton.control_variates import (
    Variate,
    linear_variate,
    minimum_variance_mix,
    resampled_final_means,
    terminal_pair_count,
    variate_of,
    with_resampled_final_means,
)
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.local_jacobians import SecantEstimator
from mfg_tf.newton.plan_search import check_bounded_below

_STANDARD_ERRORS = 3
"""A rise in a planner's cost is significant if it exceeds this many standard errors."""
_MEDIAN_DEVIATIONS = 10
"""In that standard error, each path's rise is capped at this many median absolute deviations above
the median."""
_TAIL_SAMPLE_FACTOR = 8
"""A rise is confirmed on this many times the validation paths. More paths find rarer losses, and
take longer."""


class _NewtonContext(NamedTuple):
    """The parts of Newton's step that stay fixed throughout a round of iterations."""

    backbone: Backbone
    """The game linearised with Jacobians that are averaged over the paths."""
    variate: Variate
    """The control variate for the costate."""
    secants: SecantEstimator | None
    """The finite differences that correct the Jacobians on each path, if the average is too
    poor."""
    step_length: Tensor
    """The fraction of Newton's step that is taken."""


class NewtonTarget(Target):
    """The target Z = H − δ.

    Two methods reduce the variance of Z. A martingale control variate cancels most of the effect of
    future noise on the costate. And TD(λ) replaces part of the future costate by the one that the
    model implies.
    """

    max_bootstraps = 8
    """TD(λ) uses 1 − λ = bootstraps / steps, but at most ½. More bootstraps give less variance, and
    each delays a correction by one iteration on its way back through time."""
    iterations_per_bootstrap = 4
    """Because of that delay, a round has only one bootstrap for this many iterations. The first
    round of a stage has none, unless it is long enough for `max_bootstraps`."""
    secant_reach_per_error = 200
    """How far the secants search for a steeper slope, in multiples of their width, for each unit of
    the last round's relative error. A poor feedback takes long steps, which may cross a steep
    region that a narrow secant would miss."""
    max_secant_reach = 20
    """The upper limit on that distance."""

    def __init__(self, setup: Setup, monitor: Monitor) -> None:
        self.setup = setup
        self.monitor = monitor
        self._cached: tuple[Anchor, _NewtonContext] | None = None

    def context(self, state: State, epsilon: float) -> _NewtonContext:
        """Returns the round's linearisation as tensors. It is made once for each anchor."""
        dtype = self.setup.config.dtype
        anchor = self.monitor.anchor(state.anchor, epsilon)
        if self._cached is None or self._cached[0] is not anchor:
            # `for_learning` scales the Jacobians down until the step is safe to repeat.
            arrays = self._context_in_numpy(anchor.linearisation.for_learning(), state.round)
            tensors = tf.nest.map_structure(
                lambda array: None if array is None else tf.constant(array, dtype), arrays
            )
            self._cached = anchor, tensors
        step_length = self.setup.problem.objective.step_length(state.round.damping)
        return self._cached[1]._replace(step_length=tf.constant(step_length, dtype))

    def _context_in_numpy(self, linear: Linearisation, current: Round) -> _NewtonContext:
        """Chooses λ of TD(λ), and the reach of the secants, for the `current` round."""
        problem = linear.riccati.problem
        backbone, secants = linear.backbone, linear.secants
        round_length = current.end - current.start
        bootstraps = min(round_length / self.iterations_per_bootstrap, self.max_bootstraps)
        # `changes` has an entry for each finished round of this stage, so it is empty in the first.
        may_bootstrap = current.changes or bootstraps == self.max_bootstraps
        # TD(λ) reads the costate off the control, by a player's own first-order condition. A
        # social planner's control does not satisfy that condition.
        if may_bootstrap and problem.objective.is_best_response_fixed_point:
            # TD(λ) needs the smallest Jacobian in the control that any path will use.
            jacobian = linear.riccati.full_curvature if secants else np.linalg.inv(backbone.inverse)
            one_minus_lambda = min(bootstraps / problem.steps, 0.5)
            backbone = backbone.with_td_lambda(problem, one_minus_lambda, jacobian)
        if secants:
            # The last round's error is taken to be at least a tenth of its change in the intercept.
            error = max([*current.errors[-1:], current.changes[-1] / 10]) if current.changes else 1
            reach = min(self.secant_reach_per_error * error, self.max_secant_reach)
            secants = secants.reaching(reach)
        return _NewtonContext(backbone, variate_of(problem, backbone), secants, 1.0)

    def __call__(self, draw: Draw, seed: Tensor, context: _NewtonContext) -> Tensor:
        """Returns Z `[steps, paths, controls]` on the paths of `draw`."""
        problem, config, model, *_ = self.setup
        backbone, variate, secants, step_length = context
        paths = draw.paths

        def in_training_dtype(values: Any) -> Any:
            # States need float64 far from the origin, but differences and gradients stay small.
            return tf.nest.map_structure(lambda tensor: tf.cast(tensor, config.dtype), values)

        gain = model.gains
        controls = control(gain, paths.means[:-1], paths.intercepts)
        couplings = problem.field(paths.means, controls)  # The game's terms that depend on m.
        # The martingale estimates the part of the next costate that is due to the latest shock.
        if config.control_variate:
            differences = in_training_dtype(
                antithetic_differences(self.setup, gain, paths, couplings)
            )
            martingale = variate(problem, *differences)
        else:
            martingale = apply(backbone.costate_slopes[1:], in_training_dtype(paths.shocks))
        gradients = in_training_dtype(Gradients.along(problem, paths.means, controls, couplings))
        if paths.resampled_final_means is not None:
            martingale = with_resampled_final_means(
                problem, martingale, gradients.terminal, paths.resampled_final_means
            )

        def mean_control(means: Tensor) -> Tensor:
            return control(gain, means, model.along(means))

        sample = MeanPaths(paths.means, controls)
        local_jacobians = None
        if secants:  # These measure how each path's Jacobians differ from the backbone's average.
            local_jacobians = secants.excess(problem, backbone, variate, sample, mean_control)
        newton_step_with = partial(
            backbone.corrections, problem, sample, gradients, excess=local_jacobians
        )
        newton_step = newton_step_with(martingale)
        depends_on_mean_control = problem.depends_on_mean_control
        if config.control_variate and depends_on_mean_control:
            # A steep dependence on the mean control magnifies the model's errors in the variate. So
            # the variate is mixed with a linear function of the shocks, in the ratio that has least
            # variance.
            linear = linear_variate(backbone, in_training_dtype(paths.shocks), martingale)
            newton_step = minimum_variance_mix(newton_step, newton_step_with(linear), paths.weights)
        return paths.intercepts - tf.cast(step_length * newton_step, model.dtype)


class DirectTailSampler(DirectSampler):
    """Direct sampling for Newton's method, with two further kinds of variance reduction.

    Importance sampling sends some paths into the tails of the common noise. And each path gets
    several alternative last shocks, over which Newton's target averages the terminal cost's slope.
    """

    def __init__(self, setup: Setup, monitor: Monitor) -> None:
        super().__init__(setup)
        self.monitor = monitor

    def _tail_stretch(self, state: State, epsilon: float) -> float:
        """Returns the factor by which the noise is widened on the paths that go into the tails."""
        if self.setup.config.continuation:
            # Continuation in the noise restarts some paths at distant points, which reach the tails
            # already. The importance weights would also be wrong for those paths.
            return 1.0
        return float(self.monitor.anchor(state.anchor, epsilon).linearisation.tails.stretch)

    def _local_sample(
        self, model_weights: Weights, increments: Tensor, seed: Tensor, noise_sizes: Tensor
    ) -> Paths:
        """Returns one replica's paths, with importance weights and alternative final means."""
        epsilon, stretch = noise_sizes[0], noise_sizes[1]
        problem, config = self.setup.problem, self.setup.config
        stretched, importance_weights = TailSampler(stretch).reach(problem, increments)
        paths = super()._local_sample(model_weights, stretched, seed, noise_sizes)
        paths = paths._replace(weights=paths.weights * tf.cast(importance_weights, config.dtype))
        if not config.control_variate:
            return paths
        # Each path borrows the last increments of its neighbours, which are independent of it.
        n_paths = increments.shape[1]
        distances = 1 + np.arange(terminal_pair_count(problem.steps))
        neighbours = (np.arange(n_paths) - distances[:, None]) % n_paths
        borrowed = tf.gather(increments[-1], neighbours)
        ends = resampled_final_means(problem, paths.means, paths.shocks, borrowed, epsilon)
        return paths._replace(resampled_final_means=ends)


def cost_has_risen(anchor: Anchor, model_weights: Weights, validation: Validation) -> bool:
    """Tests whether a round has raised the mean cost above its anchor's, as a line search would.

    The round has reached these `model_weights`, and `validation` measures those. The test is
    one-sided, on paired paths. Only a social planner uses it, because a Nash equilibrium minimises
    no single cost.
    """
    monitor = anchor.monitor
    with np.errstate(all="ignore"):
        before = monitor.costs(anchor.sample)
        # Antithetic paths are not independent, so each pair counts as one observation.
        rises = (monitor.costs(validation.sample) - before).reshape(2, -1).mean(axis=0)
        is_significant = _is_significant(rises, before)
    if not validation.is_blowing_up:
        return is_significant and _rises_with_tails(anchor, model_weights)
    if not is_significant:
        # Paths that run away at no extra cost suggest that the cost is unbounded below.
        check_bounded_below(Riccati.of(monitor.setup.problem), validation.sample)
    return is_significant


def _rises_with_tails(anchor: Anchor, model_weights: Weights) -> bool:
    """Tests whether the rise remains on a larger sample that reaches the tails of the noise.

    A feedback that insures against a rare loss costs more on nearly every path, so the small
    sample would reject it. This test uses importance sampling, on `_TAIL_SAMPLE_FACTOR` times the
    paths.
    """
    monitor = anchor.monitor
    if not anchor.epsilon:
        return True
    problem = monitor.problem.with_noise_level(
        anchor.epsilon
    )  # This sets the size of the common noise.
    n_paths = _TAIL_SAMPLE_FACTOR * monitor.increments.shape[1]
    plain = draw_increments(problem, np.random.default_rng(1), n_paths)
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        increments, path_weights = anchor.linearisation.tails.reach(problem, plain)
        costs = []
        for candidate in (anchor.weights, model_weights):
            with monitor.model.using(candidate):
                paths = walk(problem, monitor.model.policy(), increments)
            costs.append(path_weights * problem.mean_cost(paths.means, paths.controls))
        return _is_significant(costs[1] - costs[0], costs[0])
    return True


def _is_significant(rises: Array, costs: Array) -> bool:
    """Tests whether the mean of the `rises` is above zero. A NaN counts as a rise.

    The standard error is that of the winsorised rises. Otherwise a few paths that go far astray
    would inflate it, and so hide the rise that they cause.
    """
    median = np.median(rises)
    cap = median + _MEDIAN_DEVIATIONS * np.median(np.abs(rises - median))
    margin = _STANDARD_ERRORS * np.minimum(rises, cap).std() / np.sqrt(len(rises))
    rounding_error = 1e-12 * np.abs(costs).mean()
    return not rises.mean() <= margin + rounding_error
