"""Importance sampling of common jumps and switches of regime that a sample would seldom contain.

Each rare event is drawn at its own rate plus an extra one, and the simulator gives each path its
likelihood ratio as a weight. Before a time T at which the sample is observed, the extra rate at
time t is proportional to 1 / (T − t + τ), where τ is the shortest time scale that matters. That
spreads the extra events evenly over the logarithm of their age, since an event's effect may fade at
any of the game's rates.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.law import Law
from mfg_tf.exact.shocks import draws_per_mean
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.spectra import spectral_radius

_RARE_FRACTION = 0.02
"""An event is rare if fewer than this fraction of the paths have it within the time τ."""
_EXTRA_EVENTS = 0.7
"""The expected number of extra events on each path. More would show rare events better, and would
add noise to every other estimate."""


class RareEvents:
    """The rare events of a game, and their extra rates for a sample that is observed at `times`.

    The time scale τ is the time constant of the mean's fastest mode, or the first positive time of
    observation if that is less. On time steps it is at least one step.
    """

    def __init__(self, law: Law, times: Array) -> None:
        form = law.form
        self._times = times[times > 0]
        start = law.clock.instants(np.zeros(1))
        fastest_rate = float(spectral_radius(law.closed(start))[0])
        time_constant = 1 / fastest_rate if fastest_rate else np.inf
        shortest_time = min(time_constant, self._times.min(initial=np.inf))
        self._time_scale = max(shortest_time, law.clock.step)
        jump_rates = np.array([regime.jump_rates for regime in form.in_regimes])
        moves_everyone = draws_per_mean(form) == 1
        self.jumps = self._is_rare(jump_rates) & moves_everyone
        """Which jumps are rare, as `[regimes, noises]`."""
        self.switches = self._is_rare(Switching(law.game).rates)
        """Which switches from one regime to another are rare, as `[regimes, regimes]`."""
        self._kinds = max(int((self.jumps.sum(axis=1) + self.switches.sum(axis=1)).max()), 1)

    def _is_rare(self, rates: Array) -> Array:
        return np.asarray((rates > 0) & (rates * self._time_scale < _RARE_FRACTION))

    def extra_events(self, start: float, end: float) -> float:
        """Returns the expected number of extra events of each rare kind between two times.

        The total is shared equally among the kinds of event and the times of observation.
        """
        later_times = self._times[self._times > start]
        age_of_start, age_of_end = (
            np.maximum(later_times - time, 0) + self._time_scale for time in (start, end)
        )
        shares = np.log(age_of_start / age_of_end) / np.log1p(later_times / self._time_scale)
        return float(_EXTRA_EVENTS * shares.sum() / max(len(self._times), 1) / self._kinds)
