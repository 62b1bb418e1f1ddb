"""The limit of long horizons of a Riccati equation, followed roughly until its feedback settles.

Progress is measured by the eigenvalues of the closed loop and of its changes. No change of the
units of the states, the controls or the costs moves those.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.algebraic_clock import Steady
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.spectra import spectral_radius

_SETTLED, _NEAR = 0.02, 0.1
"""Distances between feedbacks: the change under which Newton's method is tried, and the most that
it may then move without having strayed to another solution."""
_STRETCH = 4
"""The feedback is compared between horizons that are this many times apart."""
_STRIDE = 0.15
"""The most that one step in continuous time may change the feedback. Less would be slower, and
more might step over a pole."""
_MOST_STEPS, _MOST_PERIODS = 400, 4000
"""The values may swing or grow without end."""
_LEAST_STEP = 1e-6
"""As a share of the horizon so far: steps shrink below this only at a pole."""


class Reached(NamedTuple):
    value: Array
    horizon: float
    has_settled: bool


@dataclass(frozen=True)
class LongHorizons:
    """A march of a Riccati equation backward in time, from a terminal cost."""

    clock: Steady
    terms: Callable[[Array], Terms]
    """The equation's terms at a given value function. Their `right` matrix is the closed loop."""
    rate: float
    """A typical rate of the game. Its inverse is the first time step."""
    is_regular: Callable[[Array], bool] = lambda _: True
    """In discrete time, the march ends at a value from which this is false."""

    def is_near(self, reached: Reached, closed: Array) -> bool:
        """Whether its feedback is near that of a stationary `closed` loop, even in slow modes."""
        terms = self._terms_at(reached.value)
        if terms is None:
            return False
        return self.distance(terms.right, closed, reached.horizon / _LEAST_STEP) <= _NEAR

    def distance(self, first: Array, second: Array, horizon: float) -> float:
        """The largest change in a mode between two closed loops, over that mode's own rate.

        A mode that is too slow to matter within the `horizon` is measured against that instead.
        """
        half = self.clock.discount / 2
        shift = (math.expm1(half) if self.clock.step else half) + 1 / horizon
        with contextlib.suppress(np.linalg.LinAlgError):
            change = np.linalg.solve(shift * np.eye(len(second)) - second, second - first)
            return float(spectral_radius(change))
        return math.inf

    def values(self, terminal: Array) -> Iterator[Reached]:
        """The values each time the feedback has nearly settled.

        The last is where the march ended, and need not have settled.
        """
        value, horizon, last_change = terminal, 1 / self.rate, 0.0
        before, mark = None, 1 / self.rate
        for horizon, value, closed in self._march(terminal):
            if horizon < mark:
                continue
            if before is not None:
                change = self.distance(before, closed, horizon)
                # A feedback that is still too weak to matter changes little, but ever faster.
                if change <= _SETTLED and change <= max(last_change, _SETTLED**4):
                    yield Reached(value, horizon, has_settled=True)
                last_change = change
            before, mark = closed, _STRETCH * horizon
        yield Reached(value, horizon, has_settled=False)

    def can_start_from(self, terminal: Array) -> bool:
        return self._terms_at(terminal) is not None

    def _terms_at(self, value: Array) -> Terms | None:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            terms = self.terms(value)
            return terms if all(np.isfinite(part).all() for part in terms) else None
        return None

    def _march(self, value: Array) -> Iterator[tuple[float, Array, Array]]:
        """Ever longer horizons, each with its value and its closed loop."""
        horizon, time, terms = 0.0, 1 / self.rate, self._terms_at(value)
        for _ in range(_MOST_PERIODS if self.clock.step else _MOST_STEPS):
            if terms is None or time < _LEAST_STEP * horizon:
                return
            next_terms = None
            with np.errstate(all="ignore"), contextlib.suppress(NumericalFailure):
                next_value, time = self.clock.relaxed(terms, value, time)
                next_terms = self._terms_at(next_value)
            if self.clock.step and (next_terms is None or not self.is_regular(value)):
                return
            if next_terms is not None and (
                self.clock.step or self.distance(terms.right, next_terms.right, time) < _STRIDE
            ):
                horizon, value, terms = horizon + time, next_value, next_terms
                yield horizon, value, terms.right
                time = 1.5 * time
            else:
                time /= 2
