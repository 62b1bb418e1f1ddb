"""The long run of the mean, standard deviation and spread of affine names, from the exact law.

A name is given by its rows `[regimes, components, w]`, on w = (x − m, m, 1).
"""

from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import widened
from mfg_tf.exact.closed_loop import ClosedLoop
from mfg_tf.exact.moment_system import MomentSystem, over_regimes
from mfg_tf.numerics.expansions import Expansion, Term
from mfg_tf.numerics.modes import ROUNDING, Modes, product, without_rounding
from mfg_tf.numerics.spectra import second_moment_drift

_MOST_MOMENTS = 2500
"""The second moments are one dense system, whose work grows with the cube of their number."""


class UnknownLimit(InputError):
    """No method gives a name's limit. The text says why."""


class AffineLimits:
    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.form = loop, loop.form
        self._system = MomentSystem(loop.form, loop.rates, loop.step)
        self._mean_modes: dict[float, Modes] = {}

    def means(self, rows: Array, slowest_decay: float = 0.0) -> list[Expansion]:
        """Each component's mean, without the terms that decay faster than `slowest_decay`."""
        on_means = np.hstack(list(rows[..., self.loop.means]))
        return self._modes_of_means(slowest_decay).expansions(on_means, self._first_means)

    def _modes_of_means(self, slowest_decay: float) -> Modes:
        if slowest_decay not in self._mean_modes:
            loop = self.loop
            drift = over_regimes(
                list(loop.drifts[:, loop.means, loop.means]), loop.rates, loop.step
            )
            self._mean_modes[slowest_decay] = Modes(drift, loop.step, slowest_decay)
        return self._mean_modes[slowest_decay]

    @cached_property
    def _first_means(self) -> Array:
        is_first = np.arange(len(self.loop.rates)) == self.form.first_regime
        return np.kron(is_first, np.append(self.form.initial.mean, 1))

    def probabilities(self) -> list[Expansion]:
        """Of each regime."""
        count, size = self.loop.drifts.shape[:2]
        return self.means(np.eye(count)[..., None] * np.eye(size)[-1])

    @cached_property
    def centre(self) -> Array:
        """The constant part of E m. Moments about it do not lose a small variance to rounding."""
        lifted = self._modes_of_means(0.0).average(self._first_means)
        return np.asarray(lifted.reshape(len(self.loop.rates), -1).sum(axis=0)[:-1])

    def centred(self, matrices: Array) -> Array:
        """Matrices on w, as matrices on (x − m, m − `centre`, 1)."""
        point = np.concatenate([np.zeros(self.form.states), self.centre, [1]])
        return np.concatenate([matrices[..., :-1], product(matrices, point)[..., None]], axis=-1)

    @property
    def has_few_moments(self) -> bool:
        return len(self._system.entries[0]) * len(self.loop.rates) <= _MOST_MOMENTS

    def _is_plain(self, rows: Array) -> bool:
        """Whether the rows are the same in all regimes, and have additive Brownian noise alone."""
        return bool(self.loop.is_gaussian(rows).all() and (rows == rows[0]).all())

    def knows_deviations(self, rows: Array) -> bool:
        is_closed = bool(self.loop.has_closed_moments(rows).all())
        return self._is_plain(rows) or (is_closed and self.has_few_moments)

    def parts(self, rows: Array) -> tuple[Array, Array]:
        """The rows on the means alone, and on a player's gap alone."""
        is_gap = np.arange(rows.shape[-1]) < self.form.states
        return rows * ~is_gap, rows * is_gap

    def deviations(self, rows: Array) -> Array:
        """The limit of each component's standard deviation. The `rows` are one of the `parts`."""
        if self._is_plain(rows):
            loop = self.loop
            return self.gaussian_modes.deviations(rows[0], loop.initial_noise, loop.additive_noise)
        rows = self.centred(rows)
        squares = self._second_modes.expansions(
            self._system.products(rows, rows), self._system.start(self.centre)
        )
        means = self._centred_means(rows)
        pairs = zip(squares, means, strict=True)
        return np.array([(square - mean * mean).root_limit() for square, mean in pairs])

    def _centred_means(self, rows: Array) -> list[Expansion]:
        """Of centred rows, with every term that matters in their squares."""
        point = np.concatenate([np.zeros(self.form.states), -self.centre, [1]])
        rows = np.concatenate([rows[..., :-1], product(rows, point)[..., None]], axis=-1)
        return self.means(rows, max(mean.growth for mean in self.means(rows)))

    def has_gaussian_limit(self, rows: Array) -> bool:
        """Whether `rows` `[components, w]` tend to a Gaussian law that can be worked out."""
        loop, modes = self.loop, self.gaussian_modes
        if not loop.is_gaussian(rows).all():
            return False
        for part in self.parts(rows):
            keeps_start = modes.remembers(part, loop.initial_noise)
            is_shaken = modes.remembers(part, loop.additive_noise)
            if (keeps_start & ~is_shaken).any() and not self.form.initial.is_normal:
                return False
            if (keeps_start | is_shaken).any() and len(loop.inputs(part)) ** 2 > _MOST_MOMENTS:
                return False
        return True

    def gaussian_covariances(self, rows: Array) -> list[list[Expansion]]:
        """Of one of the `parts` of rows that have a Gaussian limit."""
        loop, step, count = self.loop, self.loop.step, len(rows)
        randomness = np.hstack([loop.additive_noise, loop.initial_noise])
        if not self.gaussian_modes.remembers(rows, randomness).any():
            settled = self.gaussian_modes.settled_covariance(rows, loop.additive_noise)
            return [[Expansion([Term(entry)], bool(step)) for entry in row] for row in settled]
        # Lyapunov's equation, on the entries of the covariance and a constant.
        kept = np.setdiff1d(loop.inputs(rows), rows.shape[1] - 1)
        drift = loop.drifts[0][np.ix_(kept, kept)]
        gained, first = (x[kept] @ x[kept].T for x in (loop.additive_noise, loop.initial_noise))
        operator = second_moment_drift(drift, step)
        operator = widened(np.column_stack([operator, gained.ravel()]), 1)
        products = widened(np.kron(rows[:, kept], rows[:, kept]), 0, 1)
        entries = Modes(operator, step).expansions(products, np.append(first, 1))
        return [entries[i * count : (i + 1) * count] for i in range(count)]

    @cached_property
    def gaussian_modes(self) -> Modes:
        """Those of w in the first regime, which serve every Gaussian coordinate."""
        return Modes(self.loop.drifts[0], self.loop.step)

    @cached_property
    def _second_modes(self) -> Modes:
        loop = self.loop
        drifts, noises = self.centred(loop.drifts), self.centred(loop.noises)
        sizes = MomentSystem(self.form, np.abs(loop.rates), loop.step).operator(
            list(np.abs(drifts)), list(np.abs(noises))
        )
        operator = self._system.operator(list(drifts), list(noises))
        return Modes(without_rounding(operator, sizes, ROUNDING), loop.step)
