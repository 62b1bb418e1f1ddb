"""Importance sampling of common jumps and switches of regime that a sample would seldom see.

Each rare event is drawn at its own rate plus an extra one, and each path carries the likelihood
ratio. The extra rate is highest shortly before the times that are asked for, since an event's
effect may fade at any of the game's rates.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.law import Law
from mfg_tf.exact.shocks import players_behind
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.spectra import spectral_radius

_RARE = 0.02
"""An event is rare if fewer than this share of the paths have it within the shortest time that
matters: the time constant of the fastest mode, or the first time that is asked for if that is less.
In discrete time it is at least one period."""
_EXTRA_EVENTS = 0.7
"""On each path. More would show rare events better, and add noise to every other figure."""


class RareEvents:
    """For a sample that is read at some `times`."""

    def __init__(self, law: Law, times: Array) -> None:
        form, start = law.form, law.clock.instants(np.zeros(1))
        self._times = times[times > 0]
        fastest = float(spectral_radius(law.closed(start))[0])
        shortest = min(1 / (fastest or np.inf) or np.inf, self._times.min(initial=np.inf))
        self._memory = max(shortest, law.clock.step)
        rates, switches = (
            np.array([x.jump_rates for x in form.in_regimes]),
            Switching(law.game).rates,
        )
        self.jumps = (rates > 0) & (rates * self._memory < _RARE) & (players_behind(form) == 1)
        """`[regimes, noises]`: which are rare."""
        self.switches = (switches > 0) & (switches * self._memory < _RARE)
        """`[regimes, regimes]`"""
        self._kinds = max(int((self.jumps.sum(axis=1) + self.switches.sum(axis=1)).max()), 1)

    def extra(self, start: float, end: float) -> float:
        """The expected number of extra events of each rare kind, in a step between two times."""
        later = self._times[self._times > start]
        before, after = (np.maximum(later - time, 0) + self._memory for time in (start, end))
        shares = np.log(before / after) / np.log1p(later / self._memory)
        return float(_EXTRA_EVENTS * shares.sum() / max(len(self._times), 1) / self._kinds)
