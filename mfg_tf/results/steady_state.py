"""The limit of the moments, in a game that lasts for ever."""

from functools import cached_property

import numpy as np
import pandas as pd

from mfg_tf.arrays import Array, matrix_roots
from mfg_tf.errors import InputError
from mfg_tf.game.affine import side_by_side, widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.laws import occupation_of
from mfg_tf.game.mixed import MixedOccupation
from mfg_tf.game.vectors import Vector
from mfg_tf.language.formulas import OWN
from mfg_tf.numerics.spectra import Limits
from mfg_tf.results.labels import named_in
from mfg_tf.results.moments import FIGURES, Moments, Slopes, labels_of
from mfg_tf.results.simulated_steady_state import simulated_steady_state
from mfg_tf.solvers.affine_solution import extended
from mfg_tf.solvers.solutions import Solution


def steady_state(solution: Solution) -> pd.DataFrame:
    if not solution.form.is_endless:
        raise InputError(
            "steady_state needs game.horizon: infinite; for the end of this game, use moments"
        )
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        if solution.law:
            limits = _SteadyState(solution)
            rows = np.concatenate([limits.of(name) for name in named_in(solution.form).values()])
        else:
            rows = simulated_steady_state(solution)
    return pd.DataFrame(rows, labels_of(solution.form), list(FIGURES))


class _SteadyState:
    settling, settling_exactly, most_steps = 6.0, 24.0, 20_000
    """In time constants: when simulated moments are taken to have settled, and exact ones."""
    noticed = 0.1
    """Of a simulated name's deviation: a change that is not sampling error."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.pace = solution, solution.pace

    def of(self, vectors: list[Vector]) -> Array:
        """`[components, figures]`, from what the name is in each regime."""
        law = self.solution.law
        is_affine = all(is_polynomial(x, 1, MOVING | OWN) and not x.reads_time for x in vectors)
        if not (law and is_affine and (law.game.has_additive_noise or law.form.is_mixed)):
            return self._late(vectors)
        figures = self._together if law.form.is_mixed else self._by_modes
        return Moments(self.solution, np.zeros(1)).in_batches(vectors, figures)

    @cached_property
    def _mixed(self) -> MixedOccupation:
        assert self.solution.law is not None
        found = occupation_of(self.solution.law)
        assert isinstance(found, MixedOccupation)
        return found

    def _together(self, at: Array, slopes: Slopes) -> Array:
        """From the one system of all the second moments, on w = (x − m, m − centre, 1)."""
        law, n = self._mixed, self.solution.form.states
        on_mean, on_gap = (np.concatenate(each) for each in zip(*slopes, strict=True))
        shared = side_by_side(0 * on_gap[..., :n], on_mean[..., :-1], on_mean @ law.mean(at))
        apart, unit = widened(on_gap[..., :n], 0, law.form.dim + 1), np.eye(shared.shape[-1])[-1]
        mean = law.limit(shared, unit)
        shared = shared - np.nan_to_num(mean, posinf=0, neginf=0)[:, None] * unit
        variance = law.limit(shared, shared) if law.form.has_random_mean else np.zeros_like(mean)
        squares = np.abs([variance, law.limit(apart, apart)])
        return np.column_stack([mean, *np.sqrt(squares)])

    @cached_property
    def _modes(self) -> tuple[Limits, Limits]:
        """The limits of y and of x − m."""
        law, step, scale = self.solution.law, self.solution.form.step, self.pace.fastest
        assert law is not None
        at = law.clock.instants(np.zeros(1))
        A, B, *_ = law.game.matrices(at)
        loops = law.closed(at)[0], (A - B @ law.feedback.gain(at))[0]
        return Limits(loops[0], step, scale), Limits(loops[1], step, scale)

    def _by_modes(self, at: Array, slopes: Slopes) -> Array:
        law, initial, (means, gaps) = self.solution.law, self.solution.form.initial, self._modes
        assert law is not None
        (on_mean,), (on_gap,) = slopes[0]
        sizes = np.abs(np.hstack([on_mean[:, :-1], on_gap])).max(axis=1)
        own = matrix_roots(initial.covariance[None])[0], law.game.matrices(at).Sigma[0]
        first, noise = (np.sqrt(law.form.shares) * one for one in own)
        noise = np.hstack([law.game.loading(at, initial.mean[None])[0].T, noise])
        variances = (
            means.variance(on_mean, sizes, widened(first, 1), widened(noise, 1)),
            gaps.variance(on_gap, sizes, *(np.sqrt(1 - law.form.shares) * one for one in own)),
        )
        mean = means.mean(on_mean, sizes, np.append(initial.mean, 1))
        return np.column_stack([mean, *np.sqrt(np.abs(variances))])

    @cached_property
    def _later(self) -> Moments:
        """At times from one settling to two, or to four if the population may never settle."""
        solution = self.solution
        is_simulated = solution.problem.epsilon and not solution.law
        first = (self.settling if is_simulated else self.settling_exactly) * self.pace.relaxation
        first = max(first, solution.problem.times[solution.problem.head])
        if not (solution.law and solution.is_continuous):
            first = min(first, self.most_steps * solution.problem.dt / 4)
        times = first * (np.linspace(1, 2, 9) if self._settles else np.array([1, 2, 4]))
        return Moments(extended(solution, times[-1] + solution.problem.dt), times)

    @property
    def _settles(self) -> bool:
        law, form = self.solution.law, self.solution.form
        is_known = form.is_mixed or law.game.has_additive_noise if law else not form.scaled_noises
        return self.pace.settles and is_known

    def _late(self, vectors: list[Vector]) -> Array:
        values = self._later.of(vectors)
        if self._settles:
            return np.asarray(values.mean(axis=0))
        before, after = np.abs(np.diff(values, axis=0))
        noise = self.noticed * values[-1, :, 1:2] + 1e-6 * np.abs(values[-1]).max(
            axis=1, keepdims=True
        )
        grows = after > np.maximum(before, noise)
        return np.where(grows, np.copysign(np.inf, values[-1] - values[-2]), values[-1])
