"""Value iteration for a stationary Riccati equation: the limit of ever longer finite horizons.

The equation is marched backward in time from a terminal cost. In discrete time that is the Riccati
recursion. In continuous time it is pseudo-transient continuation, by linearly implicit Euler steps
of adaptive length. The march is rough. It only has to show where the feedback settles, so that a
caller can finish by Newton's method, or compare the limit with a known solution.

A feedback is represented by its *closed loop*, the drift matrix of the state under that feedback.
Progress is measured by eigenvalues of closed loops and of their changes, which do not depend on the
units of the states, the controls or the costs.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.algebraic_clock import StationaryClock
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.spectra import spectral_radius

_SETTLED = 0.02
"""A feedback has nearly settled once it changes by less than this distance. A smaller value makes
the march longer, and a larger one gives Newton's method a worse start."""
_NEAR = 0.1
"""The largest distance that Newton's method may move a settled feedback, and still count as having
found the same solution."""
_HORIZON_RATIO = 4
"""The feedback is compared between horizons that are this many times apart. A smaller ratio would
take slow change for convergence, and a larger one would march for longer than is needed."""
_MOST_CHANGE = 0.15
"""The most that one step in continuous time may change the feedback. Less would be slower, and
more might step over a pole."""
_MOST_STEPS, _MOST_PERIODS = 400, 4000
"""Limits on the march in continuous and in discrete time, as a value may oscillate or diverge."""
_LEAST_STEP = 1e-6
"""The least time step, as a share of the horizon so far. Steps shrink below it only at a pole."""


class Iterate(NamedTuple):
    """The value function's Hessian after the march has covered some `horizon`."""

    value: Array
    horizon: float
    has_settled: bool


@dataclass(frozen=True)
class ValueIteration:
    """A march of a Riccati equation backward in time, from a terminal cost."""

    clock: StationaryClock
    terms: Callable[[Array], Terms]
    """The equation's terms at a given value function. Their `right` matrix is the closed loop."""
    rate: float
    """A typical rate of the game. Its inverse is the first time step."""
    is_regular: Callable[[Array], bool] = lambda _: True
    """In discrete time, the march ends at a value for which this is false."""

    def is_near(self, iterate: Iterate, closed_loop: Array) -> bool:
        """Whether an iterate's feedback is near a stationary `closed_loop`, even in slow modes."""
        terms = self._finite_terms(iterate.value)
        if terms is None:
            return False
        return self.distance(terms.right, closed_loop, iterate.horizon / _LEAST_STEP) <= _NEAR

    def distance(self, first: Array, second: Array, horizon: float) -> float:
        """Returns the largest change of a mode between two closed loops, relative to its own rate.

        That is the spectral radius of (s I − second)⁻¹ (second − first). The shift s is the
        boundary of stability, about half the discount rate, plus 1 / `horizon`. So a mode that is
        too slow to matter within the horizon is measured against the horizon instead.
        """
        half_discount = self.clock.discount / 2
        shift = (math.expm1(half_discount) if self.clock.step else half_discount) + 1 / horizon
        with contextlib.suppress(np.linalg.LinAlgError):
            change = np.linalg.solve(shift * np.eye(len(second)) - second, second - first)
            return float(spectral_radius(change))
        return math.inf

    def iterates(self, terminal: Array) -> Iterator[Iterate]:
        """Marches from a `terminal` value, and yields an iterate whenever it has nearly settled.

        The last iterate is where the march ended, and is marked as not settled.
        """
        value = terminal
        horizon = next_check = 1 / self.rate
        last_closed_loop = None
        last_change = 0.0
        for horizon, value, closed_loop in self._march(terminal):
            if horizon < next_check:
                continue
            if last_closed_loop is not None:
                change = self.distance(last_closed_loop, closed_loop, horizon)
                # A feedback that is still too weak to matter changes little, but ever faster.
                if change <= _SETTLED and change <= max(last_change, _SETTLED**4):
                    yield Iterate(value, horizon, has_settled=True)
                last_change = change
            last_closed_loop = closed_loop
            next_check = _HORIZON_RATIO * horizon
        yield Iterate(value, horizon, has_settled=False)

    def can_start_from(self, terminal: Array) -> bool:
        """Whether the best control against this `terminal` value is defined."""
        return self._finite_terms(terminal) is not None

    def _finite_terms(self, value: Array) -> Terms | None:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            terms = self.terms(value)
            return terms if all(np.isfinite(part).all() for part in terms) else None
        return None

    def _march(self, value: Array) -> Iterator[tuple[float, Array, Array]]:
        """Yields ever longer horizons, each with its value and its closed loop.

        In continuous time, a step that changes the feedback too much is halved and tried again.
        """
        horizon = 0.0
        step = 1 / self.rate
        terms = self._finite_terms(value)
        for _ in range(_MOST_PERIODS if self.clock.step else _MOST_STEPS):
            if terms is None or step < _LEAST_STEP * horizon:
                return
            next_terms = None
            with np.errstate(all="ignore"), contextlib.suppress(NumericalFailure):
                next_value, step = self.clock.pseudo_time_step(terms, value, step)
                next_terms = self._finite_terms(next_value)
            if self.clock.step and (next_terms is None or not self.is_regular(value)):
                return
            if next_terms is not None and (
                self.clock.step or self.distance(terms.right, next_terms.right, step) < _MOST_CHANGE
            ):
                horizon = horizon + step
                value, terms = next_value, next_terms
                yield horizon, value, terms.right
                step = 1.5 * step
            else:
                step /= 2
