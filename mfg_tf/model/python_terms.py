"""Wraps a user's Python function of time and the population's mean as a node of a formula.

It is a `mean_field` of a game as matrices, or an entry of `game.definitions`. The function maps a
time t and a batch of population means m `[n, dim]` to values `[n, size]`, in NumPy. The wrapper
checks what it returns, lets a TensorFlow graph call it through `tf.numpy_function`, and
differentiates it by central finite differences.
"""

from collections.abc import Callable

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, broadcast, is_numpy
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.config.functions import UserFunction
from mfg_tf.language.formulas import PYTHON, Formula, combine
from mfg_tf.model import rules
from mfg_tf.model.vectors import check_finite, format_point

_OTHER_TIMES = (0.37, 1.0, 7.0, 1000.0)
"""Where a function must not depend on time, it is compared at these times with its value at 0."""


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
        """Returns `function(*arguments)` as a tensor of this `shape`."""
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
    """A user's function, which is at `key` in the config and has `size` components.

    It maps `times [steps or 1]` and `means [steps, paths, dim]` to `[steps, paths, size]`, and
    checks that the values are real and finite.
    """

    unit: float = 1.0
    """A typical distance in m over which the function's slope changes. It sets the step of the
    finite differences, and is measured once the whole game has been read."""

    def __init__(self, key: str, size: int, source: UserFunction) -> None:
        self.key = key
        self.size = size
        self.source = source
        self.host = HostCall()
        self._needs_time_check = False

    def __str__(self) -> str:
        return str(self.source)

    def of(self, time: Formula, mean: Formula) -> Formula:
        """Returns the formula that applies this function to `time` and `mean`.

        The `time` is a constant under an infinite horizon. The function must then not depend on t,
        which is checked when it is first called.
        """
        self._needs_time_check = time.value is not None
        return combine(PYTHON, (self.size,), self, time, mean)

    def __call__(self, times: Tensor, means: Tensor) -> Tensor:
        """Evaluates the user's function, with one call for each time."""
        if not is_numpy(means):
            return self.host(self, [times, means], [*means.shape[:2], self.size])
        times, means = np.asarray(times, float), np.asarray(means, float)
        if times.size > len(times):  # Each path has a time of its own.
            return self._at_own_times(times, means)
        times = np.broadcast_to(times.ravel(), len(means))
        function = self.source.load()
        with np.errstate(all="ignore"):
            values = np.stack(
                [
                    self._call(function, time, batch)
                    for time, batch in zip(times, means, strict=True)
                ]
            )
        check_finite([self.key] * self.size, values, times, means)
        if self._needs_time_check and np.isfinite(values[0]).any():
            self._check_constant_in_time(function, means[0], values[0])
        return values

    def _at_own_times(self, times: Array, means: Array) -> Array:
        """Evaluates each point at its own one of the `times [steps, paths]`, grouped by time."""
        means = np.broadcast_to(means, [*times.shape, means.shape[-1]])
        values = np.full([*times.shape, self.size], np.nan)
        for time in np.unique(times):
            is_now = times == time
            values[is_now] = self(np.array([time]), means[is_now][None])[0]
        return values

    def _check_constant_in_time(
        self, function: Callable[..., Array], means: Array, values: Array
    ) -> None:
        """Refuses a function whose values at later times differ from its `values` at t = 0."""
        for time in _OTHER_TIMES:
            with np.errstate(all="ignore"):
                later = self._call(function, time, means)
            if not np.allclose(later, values, rtol=1e-12, atol=0, equal_nan=True):
                raise InputError(
                    f"{self.key}: {self.source} has other values at t = {time:g} than at 0, and t "
                    f"{rules.NO_TIME_IF_HORIZON_IS_INFINITE}"
                )
        self._needs_time_check = False

    def pull_back(self, times: Tensor, means: Tensor, adjoint: Tensor) -> Tensor:
        """Returns the vector-Jacobian product (∂term/∂m)ᵀ `adjoint`, by central differences.

        The step is of the order of the cube root of the machine precision, which balances the
        rounding error against the truncation error. The first is about eps (|m| + `unit`) / step,
        and the second (step / `unit`)². The result has the shape of the `means`.
        """
        adjoint = broadcast(adjoint, [*means.shape[:2], self.size])
        if not is_numpy(means):
            return self.host(self.pull_back, [times, means, adjoint], list(means.shape))
        widths = np.cbrt(np.finfo(float).eps * (np.abs(means) + self.unit) * self.unit**2)
        columns = []
        for axis, direction in enumerate(np.eye(means.shape[-1])):
            up, down = means + widths * direction, means - widths * direction
            change = np.sum((self(times, up) - self(times, down)) * adjoint, axis=-1)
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
            advice = ""
            has_other_size = values.shape[:-1] == (len(means),) and values.shape[1] != self.size
            if has_other_size and self.key.startswith("game.definitions."):
                advice = f", or have size: {values.shape[1]} beside it"
            raise self._error(problem, time, means, advice)
        return values.astype(float)

    def _error(self, problem: str, time: float, means: Array, advice: str = "") -> Undefined:
        return Undefined(
            f"{self.key}: {self.source} {problem} at t = {time:.4g} on means that begin with "
            f"{format_point(means[0])}; it must map (t, m [n, {means.shape[1]}]) "
            f"to [n, {self.size}]{advice}"
        )
