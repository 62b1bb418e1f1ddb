"""A coupling that a user has written in Python, as a node of a formula."""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, broadcast, is_numpy
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.config.functions import UserFunction
from mfg_tf.language.formulas import PYTHON, TIME, Formula, combine, variable
from mfg_tf.quadratic.vectors import check_finite, show


class HostCall:
    """Runs NumPy code from inside a TensorFlow graph.

    TensorFlow would bury an exception in one of its own. So the call yields NaN instead, and
    keeps the `failure` for whoever finds the NaN.
    """

    failure: InputError | None = None

    def __call__(
        self, function: Callable[..., Array], arguments: list[Tensor], shape: list[int]
    ) -> Tensor:
        import tensorflow as tf

        dtype = arguments[0].dtype

        def guarded(*arrays: Array) -> Array:
            try:
                return function(*arrays).astype(dtype.as_numpy_dtype)
            except InputError as error:
                self.failure = self.failure or error
                return np.full(shape, np.nan, dtype.as_numpy_dtype)

        return tf.ensure_shape(tf.numpy_function(guarded, arguments, dtype), shape)


class PythonTerm:
    """A function of `times [steps]` and `means [steps, paths, dim]`, with `size` components.

    Its values are checked as they are made. `unit` is a distance over which it may bend.
    """

    def __init__(self, key: str, size: int, source: UserFunction, unit: float) -> None:
        self.key, self.size, self.source, self.unit = key, size, source, unit
        self.host = HostCall()

    def of(self, mean: Formula) -> Formula:
        return combine(PYTHON, (self.size,), self, variable("t", TIME), mean)

    def __call__(self, times: Tensor, means: Tensor) -> Tensor:
        if not is_numpy(means):
            return self.host(self, [times, means], [*means.shape[:2], self.size])
        times, means = np.ravel(times).astype(float), np.asarray(means, float)
        function = self.source.load()
        with np.errstate(all="ignore"):
            values = np.stack([self._call(function, *at) for at in zip(times, means, strict=True)])
        check_finite([self.key] * self.size, values, times, means)
        return values

    def pull_back(self, times: Tensor, means: Tensor, weights: Tensor) -> Tensor:
        """(∂term/∂m)ᵀ `weights`, by central differences that balance rounding against bending."""
        weights = broadcast(weights, [*means.shape[:2], self.size])
        if not is_numpy(means):
            return self.host(self.pull_back, [times, means, weights], list(means.shape))
        widths = np.cbrt(np.finfo(float).eps * (np.abs(means) + self.unit) * self.unit**2)
        columns = []
        for axis, direction in enumerate(np.eye(means.shape[-1])):
            up, down = means + widths * direction, means - widths * direction
            change = np.sum((self(times, up) - self(times, down)) * weights, axis=-1)
            with np.errstate(all="ignore"):
                columns.append(change / (up - down)[..., axis])
        return np.stack(columns, axis=-1)

    def _call(self, function: Callable[..., Array], time: float, means: Array) -> Array:
        if not np.isfinite(means).all():  # Training has diverged: that is not the function's fault.
            return np.full([len(means), self.size], np.nan)
        try:
            values = np.asarray(function(float(time), means.copy()))
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            raise self._error(problem, time, means) from error
        wanted = (len(means), self.size)
        values = values[:, None] if self.size == values.ndim == 1 else values
        if values.shape != wanted or values.dtype.kind not in "biuf":
            problem = f"returned {values.dtype} of shape {values.shape}, not real {wanted},"
            raise self._error(problem, time, means)
        return values.astype(float)

    def _error(self, problem: str, time: float, means: Array) -> Undefined:
        return Undefined(
            f"{self.key}: {self.source} {problem} at t = {time:.4g} on means that begin with "
            f"{show(means[0])}; it must map (t, m [n, {means.shape[1]}]) to [n, {self.size}]"
        )
