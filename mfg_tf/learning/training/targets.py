"""The targets Z to which an intercept is fitted, along frozen paths."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, scaled
from mfg_tf.euler.box import DIRECTIONS, Box
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.samplers import Draw, Setup
from mfg_tf.learning.training.schedule import Round
from mfg_tf.learning.training.simulated import mirrored_gaps
from mfg_tf.learning.training.state import State
from mfg_tf.newton.backbone import Backbone
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.local import Secants
from mfg_tf.newton.variates import Variate, least_noisy, linear_variate, variate_of, with_other_ends
from mfg_tf.quadratic.python_terms import HostCall


class Target(Protocol):
    def context(self, state: State, epsilon: float) -> Any:
        """The tensors that it needs in the round under way."""

    def __call__(self, draw: Draw, seed: Tensor, context: Any) -> Tensor:
        """Z `[steps, paths, controls]`. The model has the weights that drew the paths."""


class _Step(NamedTuple):
    backbone: Backbone
    variate: Variate
    secants: Secants | None
    share: Tensor


class NewtonTarget:
    """Z = H − δ, where δ is Newton's step on the equilibrium conditions.

    The game is linearised anew at the start of each round, on the paths that the model then plays.
    """

    planner_damping = 0.5
    """The share of the step that a planner takes. Its cost has the couplings' second derivatives,
    so its curvature strays further from the average that the backbone has."""
    most_bootstraps, iterations_a_bootstrap = 8, 4
    """TD(λ) bootstraps from the model up to so many times over the horizon. Each holds a correction
    back by an iteration, so a short round has fewer, or none if it is the first."""

    reach_an_error, most_reach = 200, 20
    """In narrow secants: how far a step may go, for the last round's error and at most."""

    def __init__(self, setup: Setup, monitor: Monitor) -> None:
        self.setup, self.monitor = setup, monitor
        self._last: tuple[Linearisation, _Step] | None = None

    def context(self, state: State, epsilon: float) -> _Step:
        linear, dtype = self.monitor.linearisation(state.anchor, epsilon), self.setup.config.dtype
        if self._last is None or self._last[0] is not linear:
            step = self._step(linear.for_learning(), state.round)
            constants = (x if x is None else tf.constant(x, dtype) for x in tf.nest.flatten(step))
            self._last = linear, tf.nest.pack_sequence_as(step, list(constants))
        share = self.planner_damping * state.round.damping if self.setup.problem.planner else 1.0
        return self._last[1]._replace(share=tf.constant(share, dtype))

    def _step(self, linear: Linearisation, current: Round) -> _Step:
        problem, backbone, secants = linear.riccati.problem, linear.backbone, linear.secants
        bootstraps = min(
            (current.end - current.start) / self.iterations_a_bootstrap, self.most_bootstraps
        )
        if (current.changes or bootstraps == self.most_bootstraps) and not problem.planner:
            least = linear.riccati.full_curvature if secants else np.linalg.inv(backbone.inverse)
            backbone = backbone.with_td_lambda(problem, min(bootstraps / problem.steps, 0.5), least)
        if secants:
            error = max([*current.errors[-1:], current.changes[-1] / 10]) if current.changes else 1
            secants = secants.reaching(min(self.reach_an_error * error, self.most_reach))
        return _Step(backbone, variate_of(problem, backbone), secants, 1.0)

    def __call__(self, draw: Draw, seed: Tensor, context: _Step) -> Tensor:
        (problem, config, model, *_), paths = self.setup, draw.paths

        def lowered(values: Any) -> Any:
            """Gaps and gradients do not grow with the distance to the origin, as the states do."""
            return tf.nest.map_structure(lambda one: tf.cast(one, config.dtype), values)

        gain = model.gain(self.setup.steps)
        controls = control(gain, paths.means[:-1], paths.intercepts)
        field = problem.field(paths.means, controls)
        if config.control_variate:
            means, moves, gap = lowered(mirrored_gaps(self.setup, gain, paths, field))
            martingale = context.variate(problem, means, moves, gap)
        else:
            martingale = apply(context.backbone.costate_slopes[1:], lowered(paths.shocks))
        gradients = lowered(Gradients.along(problem, paths.means, controls, field))
        if paths.other_ends is not None:
            martingale = with_other_ends(problem, martingale, gradients.terminal, paths.other_ends)
        played, (backbone, variate, secants, _) = MeanPaths(paths.means, controls), context
        excess = secants and secants.excess(
            problem, backbone, variate, played, lambda at: control(gain, at, model.along(at))
        )
        corrections = partial(backbone.corrections, problem, played, gradients, excess=excess)
        steps = corrections(martingale)
        if config.control_variate and problem.reads_controls:
            other = corrections(linear_variate(backbone, lowered(paths.shocks), martingale))
            steps = least_noisy(steps, other, paths.weights)
        return paths.intercepts - tf.cast(context.share * steps, model.dtype)


class BestResponseTarget:
    """Z = H − (Δ K)⁻¹ ∂cost/∂H, where a player's cost on each path is least.

    With the gain at its optimum that cost is exactly ½ Σ Δ |H[k] − Z[k]|²_K[k] plus a constant.
    So the `slopes` are needed once a bank, and give the cost's gradient at every H.
    """

    def __init__(self, setup: Setup, slopes: Callable[[Tensor, Draw, Tensor], Tensor]) -> None:
        self.setup, self.slopes = setup, slopes

    def context(self, state: State, epsilon: float) -> tuple[()]:
        return ()

    def __call__(self, draw: Draw, seed: Tensor, context: Any) -> Tensor:
        gain = self.setup.model.gain
        slopes = self.slopes(gain(self.setup.steps), draw, seed)
        inverse = tf.linalg.inv(tf.identity(gain.curvature))
        return draw.paths.intercepts - scaled(1 / self.setup.problem.dt, apply(inverse, slopes))


class ObservedSlopes:
    """The cost's slopes from a black box, in place of automatic differentiation."""

    trajectories_a_path = 2 * DIRECTIONS

    def __init__(self, box: Box) -> None:
        self.box, self.host = box, HostCall()

    def __call__(self, gain: Tensor, draw: Draw, seed: Tensor) -> Tensor:
        def ask(gain: Array, means: Array, intercepts: Array, seed: Array) -> Array:
            return self.box.slopes(gain.astype(float), means, intercepts, int(seed[0]))

        arguments = [gain, draw.paths.means, draw.paths.intercepts, seed]
        return self.host(ask, arguments, list(draw.paths.intercepts.shape))
