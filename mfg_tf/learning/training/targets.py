"""The targets Z to which an intercept is fitted, along frozen paths."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from mfg_tf.arrays import Array, Tensor, apply, scaled
from mfg_tf.game.box import DIRECTIONS, Box
from mfg_tf.game.conditions import Gradients
from mfg_tf.game.problem import Problem, control
from mfg_tf.game.python_terms import HostCall
from mfg_tf.game.riccati import Riccati
from mfg_tf.game.slopes import MeanPaths
from mfg_tf.learning.training.monitor import Monitor
from mfg_tf.learning.training.samplers import Draw, Setup
from mfg_tf.learning.training.simulated import mirrored_gaps
from mfg_tf.learning.training.state import State
from mfg_tf.solvers.backbone import Backbone, guarded_backbone, slopes_on
from mfg_tf.solvers.variates import OwnVariate, PlannerVariate, variate_of

_PLANNER_DAMPING = 0.5
"""The share of Newton's step that a planner takes. Its cost has the couplings' second derivatives,
so its curvature strays further from the average that the backbone has."""
_MOST_BOOTSTRAPS, _ITERATIONS_A_BOOTSTRAP = 8, 4
"""TD(λ) bootstraps from the model up to so many times over the horizon. Each holds a correction
back by an iteration on its way to earlier steps, so a short round has fewer, or none if first."""


class Target(Protocol):
    def context(self, state: State, epsilon: float) -> Any:
        """The tensors that it needs in the round under way."""

    def __call__(self, draw: Draw, seed: Tensor, context: Any) -> Tensor:
        """Z `[steps, paths, controls]`. The model has the weights that drew the paths."""


class _Step(NamedTuple):
    backbone: Backbone
    variate: OwnVariate | PlannerVariate
    share: Tensor


class NewtonTarget:
    """Z = H − δ, where δ is Newton's step on the equilibrium conditions.

    The game is linearised anew at the start of each round, on the paths that the model then plays.
    """

    def __init__(self, setup: Setup, monitor: Monitor) -> None:
        self.setup, self.monitor, self.riccati = setup, monitor, Riccati.of(setup.problem)
        self._last: tuple[MeanPaths, _Step] | None = None

    def context(self, state: State, epsilon: float) -> _Step:
        sample, dtype = self.monitor.sample(state.anchor, epsilon), self.setup.config.dtype
        if self._last is None or self._last[0] is not sample:
            riccati = self.riccati.at_level(epsilon)
            _, backbone = guarded_backbone(riccati, slopes_on(riccati, sample))
            problem, current = riccati.problem, state.round
            bootstraps = min(
                (current.end - current.start) / _ITERATIONS_A_BOOTSTRAP, _MOST_BOOTSTRAPS
            )
            if (current.changes or bootstraps == _MOST_BOOTSTRAPS) and not problem.planner:
                backbone = backbone.with_td_lambda(problem, min(bootstraps / problem.steps, 0.5))
            step = _Step(backbone, variate_of(problem, backbone), 1.0)
            self._last = sample, tf.nest.map_structure(lambda one: tf.constant(one, dtype), step)
        share = _PLANNER_DAMPING * state.round.damping if self.setup.problem.planner else 1.0
        return self._last[1]._replace(share=tf.constant(share, dtype))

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
            others = lowered(_terminal_costates(problem, paths.other_ends))
            own = gradients.terminal - martingale[-1]  # The average over this path's own pair.
            average = (2 * own + tf.reduce_sum(others, axis=0)) / (2 + others.shape[0])
            martingale = tf.concat([martingale[:-1], [gradients.terminal - average]], axis=0)
        played = MeanPaths(paths.means, controls)
        steps = context.backbone.corrections(problem, played, gradients, martingale)
        return paths.intercepts - tf.cast(context.share * steps, model.dtype)


def _terminal_costates(problem: Problem, ends: Tensor) -> Tensor:
    """G m + g at `ends [samples, paths, dim]`."""
    rows = tf.reshape(ends, [1, -1, problem.dim])
    idle = tf.zeros([1, rows.shape[1], problem.controls], rows.dtype)
    costates = problem.couplings.terminal(problem.times[-1:], rows, idle) + 0 * rows
    return tf.reshape(costates + problem.product("G", 0, rows), ends.shape)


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
