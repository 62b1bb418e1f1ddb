"""Vectors of formulas, whose components remember the key of the config that they came from.

A vector such as the drift is stacked from one formula for each state. When a component evaluates
to NaN or infinity, the error names its key, the time t and the population's mean m.

The kinds of variable, such as `MEAN_CONTROLS`, are those of `language/formulas.py`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, broadcast, is_numpy, like
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.language.algebra import matrix_of
from mfg_tf.language.formulas import COSTATES, MEAN_CONTROLS, TIME, VARIANCES, Formula
from mfg_tf.language.tensors import concatenate

KeyedFormulas = Sequence[tuple[str, Formula]]
"""The parts of one vector, each with the key of the config that it came from."""
_IS_CHECKED = ContextVar("is_checked", default=True)
_MOST_SHOWN = 8
"""The most coordinates of a point that a message lists."""


class NotFinite(Undefined):
    """A formula is not finite when the population's mean is `point`."""

    def __init__(self, key: str, time: float, point: Array, controls: Array | None) -> None:
        with_controls = (
            "" if controls is None else f" and the mean control {format_point(controls)}"
        )
        super().__init__(
            f"{key} is not finite at t = {time:.4g}, m = {format_point(point)}{with_controls}; "
            "define it for every m that the mean can reach"
        )
        self.point = point


@contextlib.contextmanager
def undefined_as_nan() -> Iterator[None]:
    """Turns off `check_finite`, so that a formula returns NaN where it is undefined.

    This lets a search try many points at once, without knowing which of them are valid.
    """
    token = _IS_CHECKED.set(False)
    try:
        yield
    finally:
        _IS_CHECKED.reset(token)


def check_finite(
    keys: Sequence[str], values: Array, times: Array, means: Array, controls: Array | None = None
) -> None:
    """Raises `NotFinite` if one of the `values [steps, paths, size]` is not finite.

    The error names that component's entry in `keys`. A value is excused if its arguments are not
    finite either, since the formula is then not at fault.
    """
    if np.isfinite(values).all() or not _IS_CHECKED.get():
        return
    is_at_fault = ~np.isfinite(values) & np.isfinite(means).all(-1, keepdims=True)
    if controls is not None:
        is_at_fault &= np.isfinite(controls).all(-1, keepdims=True)
    if is_at_fault.any():
        step, path, component = np.argwhere(is_at_fault)[0]
        mean_control = None if controls is None else controls[step, path]
        raise NotFinite(keys[component], times[step], means[step, path], mean_control)


def format_point(point: Array) -> str:
    """Formats the first few coordinates of a point for a message."""
    texts = [f"{coordinate:.6g}" for coordinate in point[:_MOST_SHOWN]]
    if len(point) > _MOST_SHOWN:
        texts.append("…")
    return f"[{', '.join(texts)}]"


class Vector:
    """Formulas that are concatenated into one vector, with a config key for each component.

    `reads` is the set of the kinds of variable on which the vector depends. A variance counts as a
    dependence on time, since it is a known function of time once the players' gain is known.
    """

    def __init__(self, parts: KeyedFormulas) -> None:
        self.parts = parts
        self.formula = concatenate([formula for _, formula in parts])
        self.keys = [key for key, formula in parts for _ in range(formula.size)]
        self.size = len(self.keys)
        self.reads = self.formula.reads
        self.is_zero = all(formula.is_zero for _, formula in parts)
        self.depends_on_time = not self.reads.isdisjoint({TIME, VARIANCES})
        self._constant_matrix: Array | None = None

    def each(self) -> list["Vector"]:
        """Returns each part as a vector of its own."""
        return [Vector([part]) for part in self.parts]

    def like(self, formula: Formula) -> "Vector":
        """Wraps another `formula` of this size as a vector whose components have the same keys."""
        other = type(self)([("", formula)])
        other.keys = self.keys
        return other

    def _values(self, times: Tensor, means: Tensor, **sources: Tensor) -> Tensor:
        """Evaluates the formula as `__call__` does, with no check."""
        with np.errstate(all="ignore"):
            values = self.formula.evaluate(like(times, means), means=means, **sources)
        return broadcast(values, [means.shape[0], max(means.shape[1], values.shape[1]), self.size])

    def __call__(self, times: Tensor, means: Tensor, **sources: Tensor) -> Tensor:
        """Evaluates the vector at `times [steps]` and `means [steps, paths, dim]`.

        The `sources` give the other kinds of variable. The result is `[steps, paths, size]`. With
        NumPy arrays, a value that is not finite raises `NotFinite`.
        """
        values = self._values(times, means, **sources)
        # Costates that are not finite come from a failed solve, and the formula is not at fault.
        if is_numpy(values) and np.isfinite(sources.get(COSTATES, 0)).all():
            controls = sources[MEAN_CONTROLS] if MEAN_CONTROLS in self.reads else None
            check_finite(self.keys, values, times, means, controls)
        return values

    def matrix(self, columns: dict[str, int], times: Array) -> Array:
        """Returns the coefficients `[steps or 1, size, columns]` of a vector that is linear.

        `columns` gives the size of each kind of variable, in the order of the matrix's columns.
        """
        if self._constant_matrix is not None:
            return self._constant_matrix
        matrix = matrix_of(self.formula, columns, times)
        if not np.isfinite(matrix).all():
            step, row, _ = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(
                f"{self.keys[row]}: a coefficient is not finite at t = {times[step]:.4g}; "
                "define it there"
            )
        self._constant_matrix = None if self.depends_on_time else matrix
        return matrix


class UncheckedVector(Vector):
    """A vector for reporting results, which is NaN where it is undefined and raises no error."""

    __call__ = Vector._values
