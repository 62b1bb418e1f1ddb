"""Monte Carlo simulation of a Markov chain: the loop over time steps, and its random numbers.

Every scheme for a stochastic differential equation, from Euler–Maruyama to an exact Gaussian
transition, is a recursion

    state[k + 1] = transition(k, state[k], noise)

A scheme supplies the transition, and `simulate_paths` runs it. The random numbers come from a
`Noise` that the caller passes in, so a test or a scenario can fix the common noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError

State = TypeVar("State")
Source = TypeVar("Source")


def simulate_paths(
    start: State, transition: Callable[[int, State, Source], State], noise: Source, keep: ArrayLike
) -> Any:
    """Runs a `transition` from the `start`, and returns the states at the steps to `keep`.

    Args:
        start: the state at step 0. It is an array, or a tuple of arrays, whose shapes and types
            every later state keeps.
        transition: given k, the state at step k and the `noise`, returns the state at step k + 1.
            It is called once for each step, in order, and may change its state in place.
        noise: what the transition takes its random numbers from, which is usually a `Noise`.
        keep: the numbers of the steps to record, in any order. The loop ends at the largest.

    Returns:
        An array `[len(keep), …]`, or a tuple of those if the state is a tuple.

    >>> def random_walk(step, positions, noise):
    ...     return positions + noise.common_normals(step, 1)
    >>> noise = Noise(np.random.default_rng(0), paths=2, common=np.ones([3, 2, 1]))
    >>> simulate_paths(np.zeros([2, 1]), random_walk, noise, keep=[3, 1])[..., 0].tolist()
    [[3.0, 3.0], [1.0, 1.0]]
    """
    is_tuple = isinstance(start, tuple)
    state: Any = start
    kept_steps = np.asarray(keep).tolist()
    first_parts = state if is_tuple else (state,)
    records = [np.empty([len(kept_steps), *part.shape], part.dtype) for part in first_parts]
    step = 0
    for row in np.argsort(kept_steps).tolist():
        while step < kept_steps[row]:
            state = transition(step, state, noise)
            step += 1
        for index, part in enumerate(state if is_tuple else (state,)):
            records[index][row] = part
    # NumPy would silently round a later state to fit the record of an integer start.
    for record, part in zip(records, state if is_tuple else (state,), strict=True):
        if not np.can_cast(np.result_type(part), record.dtype, "same_kind"):
            raise TypeError(f"the start has the type {record.dtype}, which truncates later states")
    return tuple(records) if is_tuple else records[0]


@dataclass(frozen=True, eq=False)
class Noise:
    """The random numbers of a simulation on a number of independent `paths`.

    If `common` is given, it holds the standard normals ξ of the common Brownian motions W, as
    `[steps, paths, common noises]`. Over a step k of length Δ, W then changes by √Δ ξ[k]. All other
    random numbers are drawn from `rng`.
    """

    rng: np.random.Generator
    paths: int
    common: Array | None = None

    def __post_init__(self) -> None:
        """Converts any given noise to floats, and raises `InputError` if it is malformed."""
        if self.common is None:
            return
        common = np.asarray(self.common, float)
        object.__setattr__(self, "common", common)
        if common.ndim != 3 or common.shape[1] != self.paths:
            raise InputError(
                f"the common noise has the shape {list(common.shape)}, and must have the shape "
                f"[steps, {self.paths} paths, common noises]"
            )
        if not np.isfinite(common).all():
            raise InputError("the common noise must be finite, and it has an inf or a NaN")

    def check_common(self, steps: int, count: int) -> None:
        """Raises `InputError` unless `common` is None or has the shape `[steps, paths, count]`."""
        if self.common is not None and self.common.shape != (steps, self.paths, count):
            raise InputError(
                f"the common noise has the shape {list(self.common.shape)}, and must have the "
                f"shape {[steps, self.paths, count]}: a row for each time step, and on each path a "
                "standard normal number for each common Brownian motion"
            )

    def normals(self, *shape: int) -> Array:
        """Draws independent standard normals `[paths, *shape]`, as a private noise needs."""
        return self.rng.standard_normal([self.paths, *shape])

    def common_normals(self, step: int, count: int) -> Array:
        """Returns ξ at one `step` as `[paths, count]`. It is drawn if it was not given."""
        if self.common is None:
            return self.normals(count)
        # The given noise may be longer than is needed, but it must reach this step.
        self.check_common(max(len(self.common), step + 1), count)
        return np.asarray(self.common[step])

    def on_other_steps(self, given_times: Array, times: Array) -> "Noise":
        """Returns the same Brownian paths as normals on the steps between other `times`.

        The given normals belong to the steps between the `given_times`, which must span the
        `times`. Within those steps W is drawn as a Brownian bridge, which is its law conditional on
        the given increments. If no normals were given, there is nothing to convert.
        """
        if self.common is None:
            return self
        self.check_common(len(given_times) - 1, self.common.shape[2])
        if times[-1] > given_times[-1] * (1 + 1e-9):  # The two ends may differ by rounding.
            raise InputError(
                f"the common noise ends at t = {given_times[-1]:g}, and is needed until "
                f"t = {times[-1]:g}"
            )
        times = times.clip(given_times[0], given_times[-1])
        all_times = np.union1d(given_times, times)
        widths = np.diff(all_times)[:, None, None]
        given_widths = np.diff(given_times)[:, None, None]
        increments = np.sqrt(widths) * self.rng.standard_normal(
            [len(widths), *self.common.shape[1:]]
        )
        # Free increments become a bridge if what their sum lacks is spread evenly over the step.
        sums = np.add.reduceat(increments, all_times.searchsorted(given_times[:-1]))
        missing_rates = (np.sqrt(given_widths) * self.common - sums) / given_widths
        increments += widths * missing_rates[given_times.searchsorted(all_times[1:]) - 1]
        motions = np.concatenate([np.zeros_like(increments[:1]), increments.cumsum(axis=0)])
        changes = np.diff(motions[all_times.searchsorted(times)], axis=0)
        stds = np.sqrt(np.diff(times))[:, None, None]
        return replace(self, common=changes / np.where(stds > 0, stds, 1))
