"""Formulas side by side, evaluated with a check that names the key of the config at fault."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, broadcast, is_numpy, like
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.language.algebra import matrix_of
from mfg_tf.language.formulas import COSTATES, MEAN_CONTROLS, TIME, VARIANCES, Formula
from mfg_tf.language.tensors import concatenate

Keyed = Sequence[tuple[str, Formula]]
"""The parts of one vector, each with the key of the config that it came from."""
_IS_CHECKED = ContextVar("is_checked", default=True)


class NotFinite(Undefined):
    """A coupling is not finite at `point`."""

    def __init__(self, key: str, time: float, point: Array, controls: Array | None) -> None:
        playing = "" if controls is None else f" and the mean control {show(controls)}"
        super().__init__(
            f"{key} is not finite at t = {time:.4g}, m = {show(point)}{playing}; "
            "define it for every m that the mean can reach"
        )
        self.point = point


@contextlib.contextmanager
def undefined_as_nan() -> Iterator[None]:
    """Lets a search try many points at once, at some of which a formula may be undefined."""
    token = _IS_CHECKED.set(False)
    try:
        yield
    finally:
        _IS_CHECKED.reset(token)


def check_finite(
    keys: Sequence[str], values: Array, times: Array, means: Array, controls: Array | None = None
) -> None:
    """Blames the key of a component of `values` that is not finite where its arguments are."""
    if np.isfinite(values).all() or not _IS_CHECKED.get():
        return
    bad = ~np.isfinite(values) & np.isfinite(means).all(-1, keepdims=True)
    if controls is not None:
        bad &= np.isfinite(controls).all(-1, keepdims=True)
    if bad.any():
        step, path, component = np.argwhere(bad)[0]
        played = None if controls is None else controls[step, path]
        raise NotFinite(keys[component], times[step], means[step, path], played)


def show(point: Array) -> str:
    return f"[{', '.join(f'{x:.6g}' for x in point[:8])}{', …' * (len(point) > 8)}]"


class Vector:
    def __init__(self, parts: Keyed) -> None:
        self.parts, self.formula = parts, concatenate([formula for _, formula in parts])
        self.keys = [key for key, formula in parts for _ in range(formula.size)]
        self.size, self.reads = len(self.keys), self.formula.reads
        self.is_zero = all(formula.is_zero for _, formula in parts)
        self.reads_time = not self.reads.isdisjoint({TIME, VARIANCES})
        self._fixed: Array | None = None

    def each(self) -> list["Vector"]:
        return [Vector([part]) for part in self.parts]

    def like(self, formula: Formula) -> "Vector":
        """Another vector of this size, whose components have the same keys."""
        other = type(self)([("", formula)])
        other.keys = self.keys
        return other

    def _values(self, times: Tensor, means: Tensor, **sources: Tensor) -> Tensor:
        """`[steps, paths, size]`, at `times [steps]` and `means [steps, paths, dim]`."""
        with np.errstate(all="ignore"):
            values = self.formula.evaluate(like(times, means), means=means, **sources)
        return broadcast(values, [means.shape[0], max(means.shape[1], values.shape[1]), self.size])

    def __call__(self, times: Tensor, means: Tensor, **sources: Tensor) -> Tensor:
        """The same, and NumPy's values are checked."""
        values = self._values(times, means, **sources)
        if is_numpy(values) and np.isfinite(sources.get(COSTATES, 0)).all():
            controls = sources[MEAN_CONTROLS] if MEAN_CONTROLS in self.reads else None
            check_finite(self.keys, values, times, means, controls)
        return values

    def matrix(self, columns: dict[str, int], times: Array) -> Array:
        """`[steps or 1, size, columns]`, if it is linear in sources of those sizes."""
        if self._fixed is not None:
            return self._fixed
        matrix = matrix_of(self.formula, columns, times)
        if not np.isfinite(matrix).all():
            step, row, _ = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(
                f"{self.keys[row]}: a coefficient is not finite at t = {times[step]:.4g}; "
                "define it there"
            )
        self._fixed = None if self.reads_time else matrix
        return matrix


class Unchecked(Vector):
    """A result, which is NaN where it is undefined."""

    __call__ = Vector._values
