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

The couplings' Jacobians, which the code calls `Slopes`, are computed by central finite differences.
With common noise, the width of each difference is about the standard deviation of a sample of
paths, and the differences are averaged over that sample. That is statistical linearisation: it
gives the slope that the population meets on average. With no common noise there is a single path,
and the width is tiny, so the result is the ordinary derivative.

In the code, `means` are m and `controls` are a, each `[steps, paths, size]`. The `problem` holds
the matrices and the couplings, and four of its methods recur:

    problem.product("A", k, v)      A v at step k, or the plain number 0 if A is zero
    problem.over_step(k, v)         Δ v
    problem.discounted(k, v)        γ v
    problem.field(m, a)             the values of b, f, u and g along the paths m and a

`CouplingValues` holds one array for each of b, f, u and g, under the names `drift`, `state`,
`control` and `terminal`.
"""

import math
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
"""The limit on steps × paths × n² for a Jacobian in n coordinates. A larger sample is thinned to
meet it. A higher limit averages over more paths, which gives less noise and takes longer."""
_FEWEST_PATHS = 2
_MOST_PATHS = 256
"""The bounds on the number of paths that this thinning aims for."""
_NUMBERS_PER_CALL = 2**20
"""About how many numbers one call of a coupling is given. More need fewer calls and more memory."""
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
        cls, problem: Problem, means: Tensor, controls: Tensor, coupling_values: CouplingValues
    ) -> "Gradients":
        """Evaluates the gradients along paths that end at the horizon, and may start late."""
        steps = last_steps(problem, controls)
        by_state, by_control = problem.running_gradients(
            steps, means[:-1], controls, coupling_values
        )
        # A zero matrix or coupling gives a term with no axis of paths. Adding zeros broadcasts the
        # sum to its full shape, in both NumPy and TensorFlow.
        zeros = 0 * means
        terminal = problem.product("G", 0, means[-1]) + coupling_values.terminal[0] + zeros[-1]
        return cls(by_state + zeros[:-1], by_control, terminal)


def last_steps(problem: Problem, controls: Tensor) -> slice:
    """Returns the steps that `controls` cover, given that they end at the horizon."""
    return slice(problem.steps - controls.shape[0], None)


def costate(problem: Problem, step: Tensor, by_state: Tensor, next_costate: Tensor) -> Tensor:
    """Evaluates Ψ, given the gradient `by_state` of the running cost and λ′."""
    At_costate = problem.product("A", step, next_costate, transpose=True)
    pulled_back = next_costate + problem.over_step(step, At_costate)  # (I + Δ A)ᵀλ′
    return problem.over_step(step, by_state) + problem.discounted(step, pulled_back)


def stationarity(
    problem: Problem, step: Tensor, by_control: Tensor, next_costate: Tensor
) -> Tensor:
    """Evaluates Γ, given the gradient `by_control` of the running cost and λ′."""
    Bt_costate = problem.product("B", step, next_costate, transpose=True)
    return by_control + problem.discounted(step, Bt_costate)


def drift_externality(
    problem: Problem, step: Tensor, means: Tensor, controls: Tensor, next_costate: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns a planner's γ b_mᵀλ′ and γ b_aᵀλ′ at one `step`. In a Nash game both are 0."""
    # This function of (t, m, a, λ′) returns b_mᵀλ′ and b_aᵀλ′, joined along the last axis. It is
    # None in a Nash game, and also for a planner whose drift does not depend on m or a.
    vector_jacobian_product = problem.objective.pull_back
    if not vector_jacobian_product:
        return 0.0, 0.0
    # The function expects a leading axis of steps, and arguments that all have one dtype.
    time = like(problem.times, means)[step][None]
    costates = cast(next_costate, means)[None]
    joined = vector_jacobian_product(time, means[None], controls[None], costates)[0]
    joined = problem.discounted(step, cast(joined, next_costate))
    return joined[:, : problem.dim], joined[:, problem.dim :]


def adjoint(problem: Problem, paths: MeanPaths, control_slopes: Array) -> tuple[Array, Array]:
    """Runs the adjoint equation backward along `paths`, and returns λ′ and Γ at each step.

    The paths end at the horizon, and may start late. The controls are treated as a feedback, which
    responds to a change δm of the mean by δa = −D δm, where D is `control_slopes`. By the chain
    rule, that adds −Δ DᵀΓ to Ψ. For a planner, γ^k Δ Γ[k] is then the derivative of a path's cost
    in a[k], with the later controls following that feedback.

    At an optimum Γ = 0, so the added term vanishes whatever D is. Away from one, a D that
    stabilises the dynamics keeps λ from growing exponentially.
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
    """The Jacobians of the couplings, as a stack of matrices for each of b, f, u and g.

    A stack has a matrix for each step, or a single one that holds at all steps. A matrix has a row
    for each component of its coupling.
    """

    by_mean: CouplingValues
    """The Jacobians in m, with a column for each component of m."""
    by_control: CouplingValues
    """The Jacobians in a, with a column for each component of a."""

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

    def scaled(self, factor: float, drift_factor: float) -> "Slopes":
        """Multiplies the slopes of f, u and g by `factor`, and those of b by `drift_factor`."""
        factors = [drift_factor, factor, factor, factor]
        return Slopes(*(CouplingValues(*map(mul, factors, jacobians)) for jacobians in self))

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
    # A Nash player's costate follows their own A and B, and a planner's follows the mean's.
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
    # The `pull_back` maps this point to b_mᵀλ and b_aᵀλ, joined along the last axis.
    point = problem.times[:-1], sample.means[:-1], sample.controls, costates
    pull_back = problem.objective.pull_back
    assert pull_back is not None

    def slopes_in(argument: int, widths: Array) -> CouplingValues:
        jacobian = problem.step_discounts * _jacobian(pull_back, point, argument, widths)
        of_state, of_control = np.split(jacobian, [problem.dim], axis=1)
        return CouplingValues(drift=0.0, state=of_state, control=of_control, terminal=0.0)

    def slopes(widths: list[Array]) -> Slopes:
        return Slopes(slopes_in(_MEANS, widths[0][:-1]), slopes_in(_CONTROLS, widths[1]))

    return _narrowed_if_undefined(slopes, [_half_widths(values) for values in sample])


def _narrowed_if_undefined(slopes: Callable[[list[Array]], Slopes], widths: list[Array]) -> Slopes:
    """Returns `slopes(widths)`, or retries with tiny widths if a coupling is undefined."""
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
        if coupling.function:  # A coupling with no function is zero.
            # The first three couplings apply at every step, and g only at the horizon.
            point, (in_mean, in_control) = running if index < 3 else terminal
            by_mean[index] = _jacobian(coupling, point, _MEANS, in_mean)
            if problem.depends_on_mean_control:  # Otherwise no coupling depends on a.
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
    affordable_paths = int(
        np.clip(_MOST_NUMBERS // (steps * size * size), _FEWEST_PATHS, _MOST_PATHS)
    )
    # The sample is thinned to every `stride`-th path, and `| 1` rounds the stride up to an odd
    # number. Importance sampling alternates plain and stretched paths, and an even stride would
    # keep only one of the two kinds.
    stride = math.ceil(paths / affordable_paths) | 1
    times, *arrays = point
    arrays = [values[:, ::stride] for values in arrays]
    paths = arrays[0].shape[1]
    batches = min(size, steps * paths * size**2 // _NUMBERS_PER_CALL + 1)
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
    squared_threshold = 4 * samples.var(axis=2) / samples.shape[2]  # (2 × standard error)²
    return np.sign(mean) * np.sqrt(np.maximum(mean**2 - squared_threshold, 0))
