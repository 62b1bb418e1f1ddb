"""Wraps a coupling that a user has written in Python as a node of a formula.

The user's function maps a time t and a batch of population means m `[n, dim]` to values
`[n, size]`, in NumPy. The wrapper checks what it returns, lets a TensorFlow graph call it through
`tf.numpy_function`, and differentiates it by central finite differences.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, broadcast, is_numpy
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.config.functions import UserFunction
from mfg_tf.language.formulas import PYTHON, TIME, Formula, combine, variable
from mfg_tf.model.vectors import check_finite, format_point


class HostCall:
    """Runs NumPy code from inside a TensorFlow graph.

    TensorFlow would wrap an exception in one of its own, and hide the message. So a call that
    raises `InputError` returns NaN instead, and keeps the first such error as `failure`. The code
    that detects the NaN can then raise it.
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
    """A user's coupling, which is at `key` in the config and has `size` components.

    It maps `times [steps]` and `means [steps, paths, dim]` to `[steps, paths, size]`, and checks
    that the values are real and finite. `unit` is a typical distance in m over which the function's
    slope changes, and sets the step of its finite differences.
    """

    def __init__(self, key: str, size: int, source: UserFunction, unit: float) -> None:
        self.key = key
        self.size = size
        self.source = source
        self.unit = unit
        self.host = HostCall()

    def of(self, mean: Formula) -> Formula:
        """Returns the formula that applies this function to t and `mean`."""
        return combine(PYTHON, (self.size,), self, variable("t", TIME), mean)

    def __call__(self, times: Tensor, means: Tensor) -> Tensor:
        if not is_numpy(means):
            return self.host(self, [times, means], [*means.shape[:2], self.size])
        times = np.ravel(times).astype(float)
        means = np.asarray(means, float)
        function = self.source.load()
        with np.errstate(all="ignore"):
            values = np.stack(
                [
                    self._call(function, time, batch)
                    for time, batch in zip(times, means, strict=True)
                ]
            )
        check_finite([self.key] * self.size, values, times, means)
        return values

    def pull_back(self, times: Tensor, means: Tensor, weights: Tensor) -> Tensor:
        """Returns the vector-Jacobian product (∂term/∂m)ᵀ `weights`, by central differences.

        The step is of the order of the cube root of the machine precision, which balances the
        rounding error against the truncation error. The result has the shape of the `means`.
        """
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
        """Calls the user's function at one time, and checks the shape and type of its result."""
        if not np.isfinite(means).all():  # Training has diverged: that is not the function's fault.
            return np.full([len(means), self.size], np.nan)
        try:
            values = np.asarray(function(float(time), means.copy()))
        except Exception as error:
            problem = f"raised {type(error).__name__}: {error}"
            raise self._error(problem, time, means) from error
        expected_shape = (len(means), self.size)
        if self.size == values.ndim == 1:
            values = values[:, None]
        if values.shape != expected_shape or values.dtype.kind not in "biuf":
            problem = f"returned {values.dtype} of shape {values.shape}, not real {expected_shape},"
            raise self._error(problem, time, means)
        return values.astype(float)

    def _error(self, problem: str, time: float, means: Array) -> Undefined:
        return Undefined(
            f"{self.key}: {self.source} {problem} at t = {time:.4g} on means that begin with "
            f"{format_point(means[0])}; it must map (t, m [n, {means.shape[1]}]) "
            f"to [n, {self.size}]"
        )
