"""The stability and the time scales of a population that plays a stationary linear feedback.

They follow from the eigenvalues, or *roots*, of two closed-loop drift matrices: that of the
population's mean m, and that of a player's *gap* x − m, for their state x. The time scales
decide the length of the *window*, which is the finite horizon that stands for an infinite one. The
discount rate is written ρ. The game's `form.step` is 1 in discrete time, and 0 otherwise.
"""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.linear_systems import ROOT_TOLERANCE, growth
from mfg_tf.quadratic.form import Form


class ClosedLoopSpectrum(NamedTuple):
    """The closed-loop `roots` of a game's `form`: first the mean's, and then the gap's."""

    form: Form
    roots: Array

    @classmethod
    def of(cls, form: Form, gain: Array, closed: Array) -> "ClosedLoopSpectrum":
        """Finds the roots from the mean's drift matrix `closed`, and the gap's A − B `gain`.

        A and B are the coefficients of a player's own state and control in their drift.
        """
        A, B, *_ = form.matrices(np.zeros(1))
        # A share is one player's weight in the mean. A major player's is 1, so they have no gap.
        with_gap = np.flatnonzero(form.shares[: form.states] < 1)
        mean_loop = closed[: form.dim, : form.dim]
        gap_loop = (A[0] - B[0] @ gain)[np.ix_(with_gap, with_gap)]
        return cls(
            form, np.concatenate([np.linalg.eigvals(mean_loop), np.linalg.eigvals(gap_loop)])
        )

    @property
    def of_mean(self) -> "ClosedLoopSpectrum":
        """The spectrum of the mean alone."""
        return self._replace(roots=self.roots[: self.form.dim])

    @property
    def fastest(self) -> float:
        """The game's fastest rate, against which other rates are judged to be 0. It is positive.

        It is the largest of the moduli of the roots, ρ, and in discrete time one per period.
        """
        return (
            float(max(np.abs(self.roots).max(initial=0), self.form.discount, self.form.step)) or 1.0
        )

    @property
    def growth(self) -> float:
        """The growth rate of the least stable mode, which is negative if all modes decay."""
        return float(growth(self.roots, self.form.step).max())

    @property
    def is_stable(self) -> bool:
        """Whether the discounted mean square tends to 0, which needs growth slower than ρ / 2."""
        return self.growth < self.form.discount / 2 - ROOT_TOLERANCE * self.fastest

    @property
    def settles(self) -> bool:
        """Whether every mode decays, so that the population converges to a steady state."""
        return self.growth < -ROOT_TOLERANCE * self.fastest

    @property
    def relaxation(self) -> float:
        """The relaxation time, which is the time constant of the slowest mode that decays.

        If no mode decays it is 1 / ρ, or with no discount the time constant of the `fastest` rate.
        It is at most the time constant of a growing mode, which would otherwise overflow on a
        window. In discrete time it is at least one period.
        """
        decay_rates = -growth(self.roots, self.form.step)
        rates = decay_rates[decay_rates > ROOT_TOLERANCE * self.fastest]
        slowest = float(rates.min() if len(rates) else self.form.discount or self.fastest)
        return max(1 / max(slowest, self.growth), self.form.step)

    @property
    def memory(self) -> float:
        """The time constant after which later costs add nothing new to the total.

        Either those costs have been discounted away, net of the growth of the mean square, or the
        population has settled and they no longer change. The shorter of the two times is taken.
        """
        net_discount = self.form.discount - 2 * max(self.growth, 0)
        discounting_time = 1 / net_discount if net_discount > 0 else math.inf
        settling_time = self.relaxation if self.settles or not self.form.discount else math.inf
        return max(min(settling_time, discounting_time), self.form.step)


def round_up(time: float) -> float:
    """Rounds a positive time up to one significant digit.

    >>> round_up(0.23), round_up(30), round_up(31)
    (0.3, 30.0, 40.0)
    """
    unit = 10.0 ** math.floor(math.log10(time))
    # The small offset and the formatting both remove the rounding error of decimal fractions.
    return float(f"{math.ceil(time / unit - 1e-9) * unit:.2g}")
