"""The second moments of w = (x − m, m − centre, 1), as one linear system with fixed coefficients.

Its unknowns are the entries of E[w wᵀ; regime] that can differ from 0, one regime after another.
"""

from collections.abc import Sequence

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import block_diagonal, widened
from mfg_tf.quadratic.form import Form


def over_regimes(drifts: Sequence[Array], rates: Array, step: float) -> Array:
    """The drift of E[z; regime] for all regimes together, from the drift of z in each."""
    own = block_diagonal(drifts)
    arrivals = np.kron(rates.T, np.eye(drifts[0].shape[-1]))
    return np.asarray(own + arrivals + step * arrivals @ own)


def initial_second_moments(form: Form, centre: Array) -> Array:
    """E[w wᵀ] at time 0."""
    n, point = form.states, np.append(form.initial.mean - centre, 1)
    shared = form.shares * form.initial.covariance
    apart = form.initial.covariance - shared
    return block_diagonal([apart[:n, :n], widened(shared, 1, 1) + np.outer(point, point)])


class MomentSystem:
    """The chain has the given `rates`, and a `step` of 0 is continuous time."""

    def __init__(self, form: Form, rates: Array, step: float) -> None:
        self.form, self.rates, self.step = form, rates, step
        n, size = form.states, form.states + form.dim + 1
        rows, columns = np.triu_indices(size)
        # A gap is uncorrelated with the means, and a major player has none.
        has_gap = np.append(form.shares[:n, 0] < 1, np.ones(size - n, bool))
        kept = ((rows < n) == (columns < n)) & has_gap[rows] & has_gap[columns]
        self.entries = rows[kept], columns[kept]

    def _sandwich(self, left: Array, right: Array) -> Array:
        """Z ↦ left Z rightᵀ, on the entries."""
        a, b = self.entries
        straight, crossed = left[a][:, a] * right[b][:, b], left[a][:, b] * right[b][:, a]
        return np.asarray(straight + (a != b) * crossed)

    def operator(self, drifts: Sequence[Array], noises: Sequence[Array]) -> Array:
        """The system's matrix, from each regime's drift `[w, w]` and noises `[noises, w, w]`."""
        each = []
        for drift, own in zip(drifts, noises, strict=True):
            unit = np.eye(len(drift))
            moved = self._sandwich(drift, unit + self.step * drift) + self._sandwich(unit, drift)
            each.append(sum((self._sandwich(noise, noise) for noise in own), moved))
        return over_regimes(each, self.rates, self.step)

    def start(self, centre: Array) -> Array:
        is_first = np.arange(len(self.rates)) == self.form.first_regime
        return np.kron(is_first, initial_second_moments(self.form, centre)[self.entries])

    def products(self, left: Array, right: Array) -> Array:
        """The rows that give E[(left w) (right w)], from rows `[regimes, rows, w]`."""
        a, b = self.entries
        return np.hstack(left[..., a] * right[..., b] + (a != b) * left[..., b] * right[..., a])
