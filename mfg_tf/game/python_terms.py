"""A `mean_field` of a config: a formula or a Python function of t and m, with its checks."""

from collections.abc import Callable, Sequence

import numpy as np

from mfg_tf.arrays import Array, Tensor, is_numpy, like
from mfg_tf.config.functions import UserFunction
from mfg_tf.errors import InputError
from mfg_tf.language.formulas import Formula


class NotFinite(InputError):
    """A coupling is not finite at `point`."""

    def __init__(self, key: str, time: float, point: Array, controls: Array | None) -> None:
        playing = "" if controls is None else f" and the mean control {_show(controls)}"
        super().__init__(
            f"{key} is not finite at t = {time:.4g}, m = {_show(point)}{playing}; "
            "define it for every m that the noise can reach"
        )
        self.point = point


def check_finite(
    keys: Sequence[str], values: Array, times: Array, means: Array, controls: Array | None = None
) -> None:
    """Blames the key of a component of `values` that is not finite where its arguments are."""
    if np.isfinite(values).all():
        return
    bad = ~np.isfinite(values) & np.isfinite(means).all(-1, keepdims=True)
    if controls is not None:
        bad &= np.isfinite(controls).all(-1, keepdims=True)
    if bad.any():
        step, path, component = np.argwhere(bad)[0]
        played = None if controls is None else controls[step, path]
        raise NotFinite(keys[component], times[step], means[step, path], played)


def _show(point: Array) -> str:
    return f"[{', '.join(f'{x:.6g}' for x in point[:8])}{', …' * (len(point) > 8)}]"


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


class MeanField:
    """A function of `times [steps]` and `means [steps, paths, dim]`, with `size` components.

    In NumPy its values are checked as they are made. No gradient ever flows through it.
    """

    def __init__(self, key: str, size: int, source: Formula | UserFunction) -> None:
        self.key, self.size, self.source = key, size, source
        self.host = HostCall()
        self.is_python = isinstance(source, UserFunction)
        self.is_zero = isinstance(source, Formula) and source.is_zero

    def __call__(self, times: Tensor, means: Tensor) -> Tensor:
        """`[steps, paths, size]`, or `[steps, 1, size]` for the zero coupling."""
        shape = [*means.shape[:2], self.size]
        if self.is_zero:
            return like(np.zeros([shape[0], 1, self.size]), means)
        if is_numpy(means):
            return self._checked(np.asarray(times, float), np.asarray(means, float))
        import tensorflow as tf

        times = like(times, means)
        if self.is_python:
            return self.host(self, [times, means], shape)
        return tf.broadcast_to(self._evaluate(times, means), shape)

    def _checked(self, times: Array, means: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._evaluate(times, means), [*means.shape[:2], self.size])
        check_finite([self.key] * self.size, values, times, means)
        return values

    def _evaluate(self, times: Tensor, means: Tensor) -> Tensor:
        if isinstance(self.source, Formula):
            values = self.source.evaluate(times, means=means)
            return values if self.source.shape else values[..., None]
        function = self.source.load()
        return np.stack([self._call(function, *pair) for pair in zip(times, means, strict=True)])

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

    def _error(self, problem: str, time: float, means: Array) -> InputError:
        return InputError(
            f"{self.key}: {self.source} {problem} at t = {time:.4g} on means that begin with "
            f"{_show(means[0])}; it must map (t, m [n, {means.shape[1]}]) to [n, {self.size}]"
        )
