"""How fast a population settles under a stationary feedback, which sets every window on it."""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.spectra import UNCERTAIN, growth
from mfg_tf.quadratic.form import Form


class ClosedLoopSpectrum(NamedTuple):
    """The `roots` of the closed loops of a `form`: the mean's, and then a player's about it."""

    form: Form
    roots: Array

    @classmethod
    def of(cls, form: Form, gain: Array, closed: Array) -> "ClosedLoopSpectrum":
        """The mean's drift is `closed` y."""
        (A, B, *_), dim = form.matrices(np.zeros(1)), form.dim
        apart = np.flatnonzero(form.shares[: form.states] < 1)  # A major player has no gap.
        loops = closed[:dim, :dim], (A[0] - B[0] @ gain)[np.ix_(apart, apart)]
        return cls(form, np.concatenate([np.linalg.eigvals(one) for one in loops]))

    @property
    def of_mean(self) -> "ClosedLoopSpectrum":
        return self._replace(roots=self.roots[: self.form.dim])

    @property
    def fastest(self) -> float:
        """A rate that is not small in this game."""
        return (
            float(max(np.abs(self.roots).max(initial=0), self.form.discount, self.form.step)) or 1.0
        )

    @property
    def growth(self) -> float:
        """The rate at which the least stable mode grows."""
        return -float(self._decays.min())

    @property
    def is_stable(self) -> bool:
        """Whether the discounted mean square tends to 0."""
        return self.growth < self.form.discount / 2 - UNCERTAIN * self.fastest

    @property
    def _decays(self) -> Array:
        return -growth(self.roots, self.form.step)

    @property
    def settles(self) -> bool:
        return bool(self._decays.min() > UNCERTAIN * self.fastest)

    @property
    def relaxation(self) -> float:
        """The time constant of the slowest mode that decays, or else that of the discount
        or of the fastest mode.

        It is no longer than that of a mode that grows, which would else overflow on a window.
        """
        rates = self._decays[self._decays > UNCERTAIN * self.fastest]
        slowest = float(rates.min() if len(rates) else self.form.discount or self.fastest)
        return max(1 / max(slowest, -float(self._decays.min())), self.form.step)

    @property
    def memory(self) -> float:
        """The time constant with which late costs fade, or come to be the same as later ones."""
        fading = self.form.discount + 2 * min(float(self._decays.min()), 0)
        settling = self.relaxation if self.settles or not self.form.discount else math.inf
        return max(min(settling, 1 / fading if fading > 0 else math.inf), self.form.step)


def lasting_weights(form: Form, times: Array, widths: Array) -> Array:
    """Weights on a rate at some `times`, for its cost for ever, if it has settled by their middle.

    Their later half also stands for all that follows. With no discount it stands for everything.
    """
    late, rate = widths * (times >= times[-1] / 2), form.discount
    if not rate:
        return np.asarray(late / late.sum())
    weights = widths * np.exp(-rate * times)
    is_grid = not times[0]
    # After a grid's last step come more steps of the same length.
    rest = weights[-1] / math.expm1(rate * widths[-1]) if is_grid else 1 / rate - weights.sum()
    return np.asarray(weights + max(rest, 0) * late / late.sum())


def round_up(time: float) -> float:
    """To one digit.

    >>> round_up(0.23), round_up(30), round_up(31)
    (0.3, 30.0, 40.0)
    """
    unit = 10.0 ** math.floor(math.log10(time))
    return float(f"{math.ceil(time / unit - 1e-9) * unit:.2g}")
