"""How the couplings change with the mean and its control, by finite differences."""

from collections.abc import Callable
from functools import partial
from operator import add, mul
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import LEAST_SIZE, Problem
from mfg_tf.numerics.interpolation import interpolated
from mfg_tf.quadratic.terms import Field

_NUMBERS = 2**22
"""Caps the points × dimension at which one coupling is differenced, which sets the paths used."""
_SECANT = 0.5
"""The half-width of a difference, in standard deviations of the population. A wide one sees a
jump, and averages out an oscillation on few paths."""
_TANGENT = 1e-5
"""With no noise: the half-width over the distance travelled, near the cube root of rounding."""


class MeanPaths(NamedTuple):
    """Means `[steps + 1, paths, dim]` and their controls. They need not obey the dynamics."""

    means: Array
    controls: Array

    @property
    def centre(self) -> "MeanPaths":
        return MeanPaths(*(values.mean(axis=1, keepdims=True) for values in self))

    @property
    def deviations(self) -> "MeanPaths":
        return self.plus(self.centre, -1)

    def at(self, positions: Array) -> "MeanPaths":
        """The paths on other steps, whose times lie at these `positions` among their own."""
        means = interpolated(self.means, positions)
        return MeanPaths(means, interpolated(self.controls, positions[:-1]))

    def plus(self, other: "MeanPaths", factor: float = 1.0) -> "MeanPaths":
        return MeanPaths(self.means + factor * other.means, self.controls + factor * other.controls)


class Slopes(NamedTuple):
    """The Jacobian `[steps or 1, size, dim or controls]` of each coupling."""

    by_mean: Field
    by_control: Field

    @classmethod
    def zero(cls, problem: Problem) -> "Slopes":
        """Frozen couplings, with which Newton's step is the best response."""
        return cls(
            *(
                Field(*(np.zeros([1, one.size, columns]) for one in problem.couplings))
                for columns in (problem.dim, problem.controls)
            )
        )

    def times(self, factor: float, keeps_drift: bool = False) -> "Slopes":
        factors = [1 if keeps_drift else factor, factor, factor, factor]
        return Slopes(*(Field(*map(mul, factors, field)) for field in self))

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(*(Field(*map(add, *pair)) for pair in zip(self, other, strict=True)))

    def change(self, move: MeanPaths) -> Field:
        """What they predict that a `move` of the paths does to the couplings."""
        points = [(move.means[:-1], move.controls)] * 3 + [(move.means[-1:], move.controls[-1:])]
        return Field(
            *(
                means @ by_mean.mT + controls @ by_control.mT
                for (means, controls), by_mean, by_control in zip(points, *self, strict=True)
            )
        )


def average_field(problem: Problem, sample: MeanPaths) -> Field:
    return Field(*(values.mean(axis=1, keepdims=True) for values in problem.field(*sample)))


def average_slopes(problem: Problem, sample: MeanPaths) -> Slopes:
    """The couplings' Jacobians at each step, averaged over the paths of `sample`.

    Any width is exact for an affine game, so it gets one that loses no digit to rounding.
    """
    widths = [_reach(values) if problem.form.is_affine else _widths(values) for values in sample]
    return _within_reach(partial(_slopes, problem, *sample), widths)


def drift_curvature(problem: Problem, sample: MeanPaths, costates: Array) -> Slopes:
    """The Jacobians of γ b_mᵀλ′ and γ b_āᵀλ′ at fixed `costates`, as slopes of f and u."""
    point, dim = (problem.times[:-1], sample.means[:-1], sample.controls, costates), problem.dim

    def slopes(widths: list[Array]) -> Slopes:
        fields = []
        for argument, zero in enumerate(Slopes.zero(problem), 1):
            assert problem.pull_back is not None
            width = widths[argument - 1][: problem.steps]
            both = problem.gammas * _jacobian(problem.pull_back, point, argument, width)
            fields.append(zero._replace(state=both[:, :dim], control=both[:, dim:]))
        return Slopes(*fields)

    return _within_reach(slopes, [_widths(values) for values in sample])


def _within_reach(slopes: Callable[[list[Array]], Slopes], widths: list[Array]) -> Slopes:
    try:
        return slopes(widths)
    except Undefined:  # The differences reach past the population, where a coupling may fail.
        return slopes([_TANGENT * width for width in widths])


def _travel(values: Array) -> Array:
    """The range of each component. One that stays put borrows the others', or else its size."""
    ranges, size = np.ptp(values, axis=(0, 1)), np.abs(values).max()
    if size < LEAST_SIZE:
        return np.ones_like(ranges)
    return np.where(ranges > 1e-9 * size, ranges, max(ranges.max(), 1e-3 * size))


def _reach(values: Array) -> Array:
    return np.broadcast_to(_travel(values) + np.abs(values).max(axis=(0, 1)), values[:, :1].shape)


def _widths(values: Array) -> Array:
    deviations = values.std(axis=1, keepdims=True)
    deviations[0] = deviations[min(1, len(values) - 1)]  # Every path starts at one point.
    return np.maximum(_SECANT * deviations, _TANGENT * _travel(values))


def _slopes(problem: Problem, means: Array, controls: Array, widths: list[Array]) -> Slopes:
    running = (problem.times[:-1], means[:-1], controls), (widths[0][:-1], widths[1])
    terminal = (problem.times[-1:], means[-1:], controls[-1:]), (widths[0][-1:], widths[1][-1:])
    by_mean, by_control = map(list, Slopes.zero(problem))
    for i, coupling in enumerate(problem.couplings):
        point, width = running if i < 3 else terminal
        if coupling.function:
            by_mean[i] = _jacobian(coupling, point, 1, width[0])
        if coupling.function and problem.reads_controls:
            by_control[i] = _jacobian(coupling, point, 2, width[1])
    return Slopes(Field(*by_mean), Field(*by_control))


def _jacobian(
    coupling: Callable[..., Array], point: tuple[Array, ...], argument: int, widths: Array
) -> Array:
    """Central differences in one `argument` of `point`, with the axes laid along the paths."""
    steps, paths, size = point[argument].shape
    stride = -(-paths // int(np.clip(_NUMBERS // (steps * size * size), 2, 256))) | 1
    times, *arrays = point[0], *(values[:, ::stride] for values in point[1:])
    paths = arrays[0].shape[1]
    columns = []
    for axes in np.array_split(np.arange(size), min(size, steps * paths * size**2 // 2**20 + 1)):
        moves = np.repeat(widths * np.eye(size)[axes], paths, axis=1)
        here = [np.tile(values, [1, len(axes), 1]) for values in arrays]
        sides = []
        for sign in (1, -1):
            moved = [x + sign * moves if i == argument else x for i, x in enumerate(here, 1)]
            sides.append(coupling(times, *moved) + 0 * moves[..., :1])
        gaps = (sides[0] - sides[1]).reshape(steps, len(axes), paths, -1)
        columns.append(_significant_mean(gaps) / (2 * widths.mT[:, axes]))
    return np.concatenate(columns, axis=1).mT


def _significant_mean(samples: Array) -> Array:
    """The mean over axis 2, shrunk to 0 where it is within two standard errors of that.

    A coupling such as cos(10 m) is steep on every path and flat on average. Its sample mean would
    be a slope that is not there.
    """
    mean, noise = samples.mean(axis=2), 4 * samples.var(axis=2) / samples.shape[2]
    return np.asarray(np.sign(mean) * np.sqrt(np.maximum(mean**2 - noise, 0)))
