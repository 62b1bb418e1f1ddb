"""The Jacobians of a game's couplings, by central finite differences averaged over paths.

The couplings are the terms through which the population acts on a player: b in the drift, and f,
u and g, the coefficients of the state and the control in the running cost and of the state in the
terminal cost. They are functions of the population's mean m and its mean control ā.

With common noise, the differences are wide and are averaged over a sample of paths. That is
statistical linearisation: it gives the slope that the population meets on average. With no common
noise, the differences are narrow and give the tangent.
"""

from collections.abc import Callable
from functools import partial
from operator import add, mul
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import LEAST_SIZE, Problem
from mfg_tf.numerics.interpolation import interpolated
from mfg_tf.quadratic.terms import CouplingValues

_MOST_NUMBERS = 2**22
"""The budget of steps × paths × size² for one Jacobian. More paths are less noisy, and slower."""
_SECANT_WIDTH = 0.5
"""The half-width of a difference, in standard deviations of the paths. A wide difference is biased,
but it notices a jump, and it averages out an oscillation even on few paths."""
_TANGENT_WIDTH = 1e-5
"""The least half-width, as a fraction of the range of the paths. It is near the cube root of the
machine epsilon, which balances truncation against rounding in a central difference."""


class MeanPaths(NamedTuple):
    """Paths of the mean and its control, or changes to them. They need not obey the dynamics."""

    means: Array
    """`[steps + 1, paths, dim]`"""
    controls: Array
    """`[steps, paths, controls]`"""

    @property
    def centre(self) -> "MeanPaths":
        """The average of the paths, as a single path."""
        return MeanPaths(*(values.mean(axis=1, keepdims=True) for values in self))

    @property
    def deviations(self) -> "MeanPaths":
        """Each path minus the `centre`."""
        return self.plus(self.centre, -1)

    def at(self, positions: Array) -> "MeanPaths":
        """Interpolates onto another grid, whose times lie at these fractional step numbers."""
        means = interpolated(self.means, positions)
        return MeanPaths(means, interpolated(self.controls, positions[:-1]))

    def plus(self, other: "MeanPaths", factor: float = 1.0) -> "MeanPaths":
        return MeanPaths(self.means + factor * other.means, self.controls + factor * other.controls)


class Slopes(NamedTuple):
    """The Jacobians of b, f, u and g in m and in ā, each `[steps or 1, size, dim or controls]`."""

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

    They are the Jacobians of γ (∂b/∂m)ᵀλ and γ (∂b/∂ā)ᵀλ, with the next step's `costates` λ held
    fixed and γ the discount factor. They are returned as additions to the slopes of f and u.
    """
    point = problem.times[:-1], sample.means[:-1], sample.controls, costates
    dim, pull_back = problem.dim, problem.objective.pull_back

    def slopes(widths: list[Array]) -> Slopes:
        assert pull_back is not None
        fields = []
        for argument, zero in enumerate(Slopes.zero(problem), 1):
            width = widths[argument - 1][: problem.steps]
            both = problem.gammas * _jacobian(pull_back, point, argument, width)
            fields.append(zero._replace(state=both[:, :dim], control=both[:, dim:]))
        return Slopes(*fields)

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
    """Differentiates every coupling. `widths` holds the half-widths in m, and then in ā."""
    running = (problem.times[:-1], means[:-1], controls), (widths[0][:-1], widths[1])
    terminal = (problem.times[-1:], means[-1:], controls[-1:]), (widths[0][-1:], widths[1][-1:])
    by_mean, by_control = map(list, Slopes.zero(problem))
    for index, coupling in enumerate(problem.couplings):
        point, width = running if index < 3 else terminal
        if coupling.function:
            by_mean[index] = _jacobian(coupling, point, 1, width[0])
        if coupling.function and problem.reads_controls:
            by_control[index] = _jacobian(coupling, point, 2, width[1])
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
    times = point[0]
    arrays = [values[:, ::stride] for values in point[1:]]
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
    return np.asarray(np.sign(mean) * np.sqrt(np.maximum(mean**2 - squared_threshold, 0)))
