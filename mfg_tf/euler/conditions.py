"""The conditions of the stochastic maximum principle in discrete time, and their Jacobians.

The population's mean m, its mean control a and the mean player's costate λ solve a
forward-backward system on the steps k = 0, …, p − 1. With λ′ for λ[k+1]:

    m[k+1] = Φ(m, a) + shock      Φ = m + Δ (A m + B a + b)                 the dynamics
    λ[k]   = Ψ(m, a, λ′)          Ψ = Δ (M m + Lᵀa + f) + γ (I + Δ A)ᵀλ′    the adjoint equation
    0      = Γ(m, a, λ′)          Γ = L m + N a + u + γ Bᵀλ′                stationarity in a

The terminal condition is λ[p] = G m + g, and the last two lines hold in conditional expectation.
Δ is the length of a step and γ its discount factor. A player with the state x and the control α has
the drift A x + B α + b, the running cost ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα, and the terminal
cost ½ xᵀG x + gᵀx. The terms b, f, u and g may depend on m and a, and are called the *couplings*.

A social planner (mean field control) also differentiates the couplings. The externality through
the costs is already included in a planner's f, u and g. The externality through the drift depends
on the costate: it adds γ b_mᵀλ′ to Ψ / Δ and γ b_aᵀλ′ to Γ, where b_m and b_a are Jacobians of b.

The couplings' Jacobians, or `Slopes`, are central finite differences. With common noise they are
wide, and are averaged over a sample of paths. That is statistical linearisation: it gives the slope
that the population meets on average. With no common noise they are narrow, and give the tangent.
A `field` holds the couplings' values along some paths.
"""

from collections.abc import Callable
from functools import partial
from operator import add, mul
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, cast, like, pick
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import LEAST_SIZE, MeanPaths, Problem
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.quadratic.terms import CouplingValues

_MOST_NUMBERS = 2**22
"""The budget of steps × paths × size² for one Jacobian. More paths are less noisy, and slower."""
_SECANT_WIDTH = 0.5
"""The half-width of a difference, in standard deviations of the paths. A wide difference is biased,
but it notices a jump, and it averages out an oscillation even on few paths."""
_TANGENT_WIDTH = 1e-5
"""The least half-width, as a fraction of the range of the paths. It is near the cube root of the
machine epsilon, which balances truncation against rounding in a central difference."""
_MEANS = 1
_CONTROLS = 2
"""The positions of m and of a among a coupling's arguments (t, m, a)."""


class Gradients(NamedTuple):
    """The gradients of a player's costs at the mean, which are the terms of Ψ and Γ without λ′."""

    state: Tensor
    """M m + Lᵀa + f, as `[steps, paths, dim]`."""
    control: Tensor
    """L m + N a + u, as `[steps, paths, controls]`."""
    terminal: Tensor
    """G m + g, as `[paths, dim]`."""

    @classmethod
    def along(
        cls, problem: Problem, means: Tensor, controls: Tensor, field: CouplingValues
    ) -> "Gradients":
        """Evaluates the gradients on paths that cover the last steps, given their couplings."""
        steps = last_steps(problem, controls)
        by_state, by_control = problem.running_gradients(steps, means[:-1], controls, field)
        zero = 0 * means  # Adding this gives a term that vanishes its full shape.
        terminal = problem.product("G", 0, means[-1]) + field.terminal[0] + zero[-1]
        return cls(by_state + zero[:-1], by_control, terminal)


def last_steps(problem: Problem, controls: Tensor) -> slice:
    """Returns the steps that `controls` cover, given that they end at the horizon."""
    return slice(problem.steps - controls.shape[0], None)


def costate(problem: Problem, step: Tensor, by_state: Tensor, next_costate: Tensor) -> Tensor:
    """Evaluates Ψ, given the gradient `by_state` of the running cost and λ′."""
    carried = next_costate + problem.over_step(step, problem.product("A", step, next_costate, True))
    return problem.over_step(step, by_state) + problem.discounted(step, carried)


def stationarity(
    problem: Problem, step: Tensor, by_control: Tensor, next_costate: Tensor
) -> Tensor:
    """Evaluates Γ, given the gradient `by_control` of the running cost and λ′."""
    return by_control + problem.discounted(step, problem.product("B", step, next_costate, True))


def drift_externality(
    problem: Problem, step: Tensor, means: Tensor, controls: Tensor, next_costate: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns a planner's γ b_mᵀλ′ and γ b_aᵀλ′ at one `step`. In a Nash game both are 0."""
    pull_back = problem.objective.pull_back
    if not pull_back:
        return 0.0, 0.0
    time = like(problem.times, means)[step][None]
    costates = cast(next_costate, means)[None]
    both = cast(pull_back(time, means[None], controls[None], costates)[0], next_costate)
    both = problem.discounted(step, both)
    return both[:, : problem.dim], both[:, problem.dim :]


def adjoint(problem: Problem, paths: MeanPaths, control_slopes: Array) -> tuple[Array, Array]:
    """Runs the adjoint equation backward along `paths`, and returns λ′ and Γ at each step.

    The paths cover the last steps. For a planner, γ^k Δ Γ[k] is then the derivative of a path's
    cost in a[k], when later controls respond to a change δm of the mean by −D δm. Every choice of
    the `control_slopes` D gives the same optimum, and a stabilising one keeps λ bounded.
    """
    means, controls = paths
    gradients = Gradients.along(problem, means, controls, problem.field(means, controls))
    next_costate = gradients.terminal
    costates, residuals = [], []
    for row in reversed(range(len(controls))):
        step = problem.steps - len(controls) + row
        by_state, by_control = drift_externality(
            problem, step, means[row], controls[row], next_costate
        )
        costates.append(next_costate)
        residual = stationarity(problem, step, gradients.control[row] + by_control, next_costate)
        residuals.append(residual)
        by_state = by_state + gradients.state[row] - residual @ control_slopes[step]
        next_costate = costate(problem, step, by_state, next_costate)
    return np.array(costates[::-1]), np.array(residuals[::-1])


class Slopes(NamedTuple):
    """The Jacobians of b, f, u and g in m and in a, each `[steps or 1, size, dim or controls]`."""

    by_mean: CouplingValues
    by_control: CouplingValues

    @classmethod
    def zero(cls, problem: Problem) -> "Slopes":
        """Returns the slopes of frozen couplings, with which a Newton step is the best response."""
        return cls(
            *(
                CouplingValues(
                    *(np.zeros([1, coupling.size, columns]) for coupling in problem.couplings)
                )
                for columns in (problem.dim, problem.controls)
            )
        )

    def times(self, factor: float, drift_factor: float) -> "Slopes":
        """Multiplies the slopes of f, u and g by `factor`, and those of b by `drift_factor`."""
        factors = [drift_factor, factor, factor, factor]
        return Slopes(*(CouplingValues(*map(mul, factors, field)) for field in self))

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(*(CouplingValues(*map(add, *pair)) for pair in zip(self, other, strict=True)))

    def change(self, move: MeanPaths) -> CouplingValues:
        """Predicts, to first order, how the couplings change when the paths change by `move`."""
        running = move.means[:-1], move.controls
        terminal = move.means[-1:], move.controls[-1:]
        points = [running, running, running, terminal]
        return CouplingValues(
            *(
                means @ by_mean.mT + controls @ by_control.mT
                for (means, controls), by_mean, by_control in zip(points, *self, strict=True)
            )
        )


def jacobians_at(problem: Problem, slopes: Slopes, step: int) -> Jacobians:
    """Linearises the conditions at one `step`, given the Jacobians `slopes` of the couplings."""
    A, B, M, L, N = (pick(series, step) for series in problem.matrices[:5])
    b_m, f_m, u_m = (pick(series, step) for series in slopes.by_mean[:3])
    b_a, f_a, u_a = (pick(series, step) for series in slopes.by_control[:3])
    mean_dynamics = A + b_m, B + b_a
    adjoint_dynamics = problem.objective.adjoint_dynamics((A, B), mean_dynamics)
    return Jacobians(*mean_dynamics, *adjoint_dynamics, M + f_m, L.T + f_a, L + u_m, N + u_a)


def average_field(problem: Problem, sample: MeanPaths) -> CouplingValues:
    """Returns the couplings at each step, averaged over the paths of `sample`."""
    return CouplingValues(
        *(values.mean(axis=1, keepdims=True) for values in problem.field(*sample))
    )


def average_slopes(problem: Problem, sample: MeanPaths) -> Slopes:
    """Returns the couplings' Jacobians at each step, averaged over the paths of `sample`."""
    half_widths = _affine_half_widths if problem.form.is_affine else _half_widths
    widths = [half_widths(values) for values in sample]
    return _narrowed_if_undefined(partial(_slopes, problem, *sample), widths)


def drift_curvature(problem: Problem, sample: MeanPaths, costates: Array) -> Slopes:
    """Returns the second derivatives of the drift that enter a planner's Newton step.

    They are the Jacobians of γ (∂b/∂m)ᵀλ and γ (∂b/∂a)ᵀλ, with the next step's `costates` λ held
    fixed and γ the discount factor. They are returned as additions to the slopes of f and u.
    """
    point = problem.times[:-1], sample.means[:-1], sample.controls, costates
    pull_back = problem.objective.pull_back
    assert pull_back is not None

    def slopes_in(argument: int, widths: Array) -> CouplingValues:
        jacobian = problem.gammas * _jacobian(pull_back, point, argument, widths)
        of_state, of_control = np.split(jacobian, [problem.dim], axis=1)
        return CouplingValues(drift=0.0, state=of_state, control=of_control, terminal=0.0)

    def slopes(widths: list[Array]) -> Slopes:
        return Slopes(slopes_in(_MEANS, widths[0][:-1]), slopes_in(_CONTROLS, widths[1]))

    return _narrowed_if_undefined(slopes, [_half_widths(values) for values in sample])


def _narrowed_if_undefined(slopes: Callable[[list[Array]], Slopes], widths: list[Array]) -> Slopes:
    try:
        return slopes(widths)
    except Undefined:  # Wide differences reach past the paths, where a coupling may be undefined.
        return slopes([_TANGENT_WIDTH * width for width in widths])


def _ranges(values: Array) -> Array:
    """Returns a positive scale for each component: its range over all steps and paths.

    A constant component takes the largest range, or at least a thousandth of the largest value.
    """
    ranges = np.ptp(values, axis=(0, 1))
    size = np.abs(values).max()
    if size < LEAST_SIZE:
        return np.ones_like(ranges)
    return np.where(ranges > 1e-9 * size, ranges, max(ranges.max(), 1e-3 * size))


def _affine_half_widths(values: Array) -> Array:
    """Returns half-widths that lose no digit to rounding. Any width is exact in an affine game."""
    return np.broadcast_to(_ranges(values) + np.abs(values).max(axis=(0, 1)), values[:, :1].shape)


def _half_widths(values: Array) -> Array:
    """Returns half-widths `[steps, 1, size]` in proportion to the spread of the paths."""
    deviations = values.std(axis=1, keepdims=True)
    deviations[0] = deviations[min(1, len(values) - 1)]  # Every path starts at the same point.
    return np.maximum(_SECANT_WIDTH * deviations, _TANGENT_WIDTH * _ranges(values))


def _slopes(problem: Problem, means: Array, controls: Array, widths: list[Array]) -> Slopes:
    """Differentiates every coupling. `widths` holds the half-widths in m, and then in a."""
    running = (problem.times[:-1], means[:-1], controls), (widths[0][:-1], widths[1])
    terminal = (problem.times[-1:], means[-1:], controls[-1:]), (widths[0][-1:], widths[1][-1:])
    by_mean, by_control = map(list, Slopes.zero(problem))
    for index, coupling in enumerate(problem.couplings):
        if coupling.function:
            point, (in_mean, in_control) = running if index < 3 else terminal
            by_mean[index] = _jacobian(coupling, point, _MEANS, in_mean)
            if problem.reads_controls:
                by_control[index] = _jacobian(coupling, point, _CONTROLS, in_control)
    return Slopes(CouplingValues(*by_mean), CouplingValues(*by_control))


def _jacobian(
    coupling: Callable[..., Array], point: tuple[Array, ...], argument: int, widths: Array
) -> Array:
    """Returns the Jacobian of `coupling(*point)` in `point[argument]`, averaged over paths.

    `point` is the times, followed by arrays `[steps, paths, size]`. The perturbations of many
    coordinates are stacked along the axis of the paths, so that one call evaluates them all.
    """
    steps, paths, size = point[argument].shape
    affordable_paths = int(np.clip(_MOST_NUMBERS // (steps * size * size), 2, 256))
    # An odd stride cannot pick the same member of every pair, if the paths alternate in kind.
    stride = -(-paths // affordable_paths) | 1
    times, *arrays = point
    arrays = [values[:, ::stride] for values in arrays]
    paths = arrays[0].shape[1]
    batches = min(size, steps * paths * size**2 // 2**20 + 1)
    columns = []
    for axes in np.array_split(np.arange(size), batches):
        moves = np.repeat(widths * np.eye(size)[axes], paths, axis=1)
        tiled = [np.tile(values, [1, len(axes), 1]) for values in arrays]
        sides = []
        for sign in (1, -1):
            moved = list(tiled)
            moved[argument - 1] = tiled[argument - 1] + sign * moves
            # Adding zeros gives a coupling that ignores its arguments a value on every path.
            sides.append(coupling(times, *moved) + 0 * moves[..., :1])
        differences = (sides[0] - sides[1]).reshape(steps, len(axes), paths, -1)
        columns.append(_significant_mean(differences) / (2 * widths.mT[:, axes]))
    return np.concatenate(columns, axis=1).mT


def _significant_mean(samples: Array) -> Array:
    """Returns the mean over axis 2, shrunk so that it is 0 within two standard errors of 0.

    A coupling such as cos(10 m) is steep on every path and flat on average. The plain sample mean
    of its slopes would be sampling noise.
    """
    mean = samples.mean(axis=2)
    squared_threshold = 4 * samples.var(axis=2) / samples.shape[2]
    return np.sign(mean) * np.sqrt(np.maximum(mean**2 - squared_threshold, 0))
