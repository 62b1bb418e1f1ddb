"""An affine game as matrices at the instants of a clock.

They act on y = (m, 1), so the last column of each holds its constant.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.clocks import Clock, Curve
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    MEAN_CONTROLS,
    MEANS,
    OWN,
    STATES,
    VARIANCES,
)
from mfg_tf.language.tensors import zeros
from mfg_tf.quadratic.affinity import MOVING, affine_terms, is_polynomial, wide_differences
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import total_size
from mfg_tf.quadratic.terms import Matrices
from mfg_tf.quadratic.vectors import Vector

T = TypeVar("T")
_REMEMBERED = 2**20
"""About how many numbers of recent coefficients are kept."""


class Feedback(NamedTuple):
    """A player's control is α = −η (x − m) − D y, so the mean control is ā = −D y."""

    gain: Curve
    """η"""
    mean_gain: Curve
    """D"""


class Slopes(NamedTuple):
    """An affine vector's matrices on y and on ā, and on a player's own x and α."""

    means: Array
    mean_controls: Array
    states: Array
    controls: Array

    def under(self, mean_gain: Array) -> Array:
        """The matrix on y, when the population plays ā = −D y."""
        return np.asarray(self.means - self.mean_controls @ mean_gain)


class Noises(NamedTuple):
    """The matrices `[instants or 1, noises, dim, ·]` of each noise's size. The private come first.

    A player's is that of the mean player, on y and ā, plus C (x − m) + D (α − ā).
    """

    on_gap: Array
    on_control: Array
    on_means: Array
    on_mean_controls: Array
    is_common: Array
    """`[1, noises, 1, 1]`"""

    def under(self, gain: Array, mean_gain: Array) -> tuple[Array, Array]:
        """The matrices on x − m and on y."""
        apart = self.on_gap - self.on_control @ gain[:, None]
        return apart, self.on_means - self.on_mean_controls @ mean_gain[:, None]


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Of matrices whose leading axes broadcast."""
    if len(blocks) == 1:
        return blocks[0]
    ends = np.cumsum([(0, 0), *(one.shape[-2:] for one in blocks)], axis=0)
    matrix = np.zeros([*np.broadcast_shapes(*(one.shape[:-2] for one in blocks)), *ends[-1]])
    for one, (top, left), (bottom, right) in zip(blocks, ends, ends[1:], strict=False):
        matrix[..., top:bottom, left:right] = one
    return matrix


def widened(matrix: Array, rows: int = 0, columns: int = 0) -> Array:
    """With more rows and columns, of zeros."""
    *leading, height, width = matrix.shape
    wider = np.zeros([*leading, height + rows, width + columns])
    wider[..., :height, :width] = matrix
    return wider


def side_by_side(*blocks: Array, axis: int = -1) -> Array:
    """Matrices `[instants or 1, ·, ·]`, joined."""
    count = max(map(len, blocks))
    each = [one if len(one) == count else one.repeat(count, axis=0) for one in blocks]
    return np.concatenate(each, axis)


class AffineGame:
    """A `form` with no Python in it. If it reads variances, it needs the players' `spread`."""

    def __init__(self, form: Form, clock: Clock) -> None:
        self.form, self.clock, self.gamma = form, clock, np.exp(-form.discount * clock.step)
        self.spread: Curve | None = None
        self.end = clock.instants(np.array([form.horizon]))
        self.conditions = affine_terms(form)
        """b, f, u and g, with a planner's externalities."""
        noise = form.common_noise
        self.has_noise = form.has_common_noise
        self.has_additive_noise = not form.needs_joint_moments and (
            noise.is_zero or MEANS not in noise.reads
        )
        self.has_affine_noise = is_polynomial(noise, 1)
        self._tables: dict[Vector, Callable[..., Slopes]] = {}
        self._recent: dict[tuple[object, bytes], Any] = {}

    def with_spread(self, spread: Curve) -> "AffineGame":
        if spread is self.spread:
            return self
        game = copy.copy(self)
        game.spread, game._recent = spread, {}
        vars(game).pop("in_regimes", None)
        return game

    @cached_property
    def in_regimes(self) -> list["AffineGame"]:
        if not self.form.chain:
            return [self]
        games = (AffineGame(one, self.clock) for one in self.form.in_regimes)
        return [one.with_spread(self.spread) if self.spread else one for one in games]

    def remembered(self, name: object, at: Array, work: Callable[[], T]) -> T:
        """One equation after another asks for the same coefficients at the same instants."""
        if (key := (name, at.tobytes())) not in self._recent:
            if len(self._recent) * len(at) * (self.form.dim + 4) ** 2 > _REMEMBERED:
                self._recent.clear()
            self._recent[key] = work()
        found: T = self._recent[key]
        return found

    def matrices(self, at: Array) -> Matrices:
        return self.remembered("matrices", at, lambda: self.form.matrices(self.clock.times(at)))

    def arguments(self, at: Array | None) -> tuple[Array, dict[str, Array]]:
        """The times and variances at some instants, or with None at the horizon itself."""
        times = np.array([self.form.horizon]) if at is None else self.clock.times(at)
        if not self.form.variances:
            return times, {}
        assert self.spread is not None
        spreads = self.spread(self.end if at is None else at)
        return times, {VARIANCES: self.form.variances_from(times, spreads)}

    def slopes(self, vector: Vector, at: Array | None) -> Slopes:
        if vector not in self._tables:
            self._tables[vector] = _tabulator(self.form, vector)
        table = partial(self._tables[vector], lambda: self.arguments(at))
        return table() if at is None else self.remembered(vector, at, table)

    def dynamics(self, at: Array) -> tuple[Array, Array]:
        """The matrices of y's drift, on y and on ā."""

        def both() -> tuple[Array, Array]:
            (A, B, *_), b = self.matrices(at), self.slopes(self.form.couplings[0], at)
            return widened(widened(A, 0, 1) + b.means, 1), widened(B + b.mean_controls, 1)

        return self.remembered("dynamics", at, both)

    def mean_jacobians(self, at: Array) -> Jacobians:
        """Of the conditions on y."""
        (A, B, M, L, N, *_), (drift, push) = self.matrices(at), self.dynamics(at)
        f, u = (self.slopes(one, at) for one in self.conditions[1:3])
        felt = (drift[:, :-1, :-1], push[:, :-1]) if self.form.has_planner else (A, B)
        by_state = widened(M, 0, 1) + f.means, L.mT + f.mean_controls
        by_control = widened(L, 0, 1) + u.means, N + u.mean_controls
        return Jacobians(drift, push, *felt, *by_state, *by_control)

    def loading(self, at: Array, means: Array) -> Array:
        """E(t, m)ᵀ `[instants, noises, dim]`, at one mean `[instants, dim]` for each."""
        times, variances = self.arguments(at)
        units = np.eye(total_size(self.form.symbols.common_noises) or 1)[None]
        points = np.broadcast_to(means[:, None], [len(at), units.shape[1], self.form.dim])
        return np.asarray(
            self.form.common_noise(times, points, **variances, **{COMMON_NOISE: units})
        )

    @cached_property
    def _channels(self) -> list[tuple[Vector, ...]]:
        return [self.form.channels(is_common) for is_common in (False, True)]

    def noises(self, at: Array) -> Noises:
        """Of a game whose noise is affine."""

        def work() -> Noises:
            (private, common), dim, controls = self._channels, self.form.dim, self.form.controls
            each = [self.slopes(one, at) for one in private + common]
            on_y, on_a, C, D = (
                side_by_side(np.zeros([1, 0, dim, size]), *(x[i][:, None] for x in each), axis=1)
                for i, size in enumerate((dim + 1, controls, dim, controls))
            )
            is_common = np.arange(len(each)).reshape(1, -1, 1, 1) >= len(private)
            return Noises(C, D, on_y + widened(C, 0, 1), on_a + D, is_common)

        return self.remembered("noises", at, work)

    def varying_noises(self, at: Array) -> Noises:
        """The same, or none if their sizes are fixed, since those move no choice."""
        if not self.has_additive_noise:
            return self.noises(at)
        dim, controls = self.form.dim, self.form.controls
        sizes = (dim, dim), (dim, controls), (dim, dim + 1), (dim, controls), (1, 1)
        return Noises(*(np.zeros([1, 0, *one]) for one in sizes))


def _tabulator(form: Form, vector: Vector) -> Callable[..., Slopes]:
    """A formula that is affine by its algebra gives its terms, and any other its differences."""
    sizes = {MEANS: form.dim, MEAN_CONTROLS: form.controls}
    sizes |= {STATES: form.states, CONTROLS: form.controls}
    read = [size * (name in vector.reads) for name, size in sizes.items()]
    try:
        terms, width = Sorter(MOVING | OWN, 1)(vector.formula), 0.0
        linear, constant = (vector.like(terms.get(k) or zeros((vector.size,))) for k in (1, 0))
    except NotPolynomial:
        linear, constant, width = vector, vector, wide_differences(form)
    ends = np.cumsum(read)

    def evaluate(term: Vector, points: Array, times: Array, variances: dict[str, Array]) -> Array:
        times = times if term.reads_time else times[:1]
        given = {
            name: points[None, :, end - count : end] if count else np.zeros([1, len(points), size])
            for (name, size), count, end in zip(sizes.items(), read, ends, strict=True)
        }
        given = {k: np.broadcast_to(one, [len(times), *one.shape[1:]]) for k, one in given.items()}
        return np.asarray(term(times, **given, **variances)).mT

    def table(times: Array, variances: dict[str, Array]) -> Slopes:
        offset = evaluate(constant, np.zeros([1, ends[-1]]), times, variances)
        slopes = evaluate(linear, (width or 1) * np.eye(ends[-1] or 1), times, variances)
        slopes = (slopes - offset) / width if width else slopes
        on_means, *others = (
            slopes[..., end - count : end] if count else np.zeros([1, vector.size, size])
            for size, count, end in zip(sizes.values(), read, ends, strict=True)
        )
        others[1] = widened(others[1], 0, form.dim - form.states)
        return Slopes(side_by_side(on_means, offset), *others)

    if vector.reads_time:
        return lambda arguments: table(*arguments())
    fixed = table(np.zeros(1), {})
    return lambda _: fixed
