"""The limit of the moments, in a game that lasts for ever."""

from functools import cached_property

import numpy as np
import pandas as pd

from mfg_tf.arrays import Array, matrix_roots
from mfg_tf.errors import InputError
from mfg_tf.game.affine import widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.vectors import Unchecked, Vector
from mfg_tf.language.formulas import OWN
from mfg_tf.numerics.spectra import Limits
from mfg_tf.results.moments import FIGURES, Moments, labels_of, named_in
from mfg_tf.solvers.solutions import Solution


def steady_state(solution: Solution) -> pd.DataFrame:
    if not solution.form.is_endless:
        raise InputError(
            "steady_state needs game.horizon: infinite; for the end of this game, use moments"
        )
    limits, named = _SteadyState(solution), named_in(solution.form)
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        rows = [limits.of(Unchecked([one])) for one in named.items()]
    return pd.DataFrame(np.concatenate(rows), labels_of(solution.form), list(FIGURES))


class _SteadyState:
    settling, settling_exactly, most_steps = 6.0, 24.0, 20_000
    """In time constants: when simulated moments are taken to have settled, and exact ones."""
    noticed = 0.1
    """Of a simulated name's deviation: a change that is not sampling error."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.pace = solution, solution.pace

    def of(self, vector: Vector) -> Array:
        """`[components, figures]`."""
        law = self.solution.law
        is_affine = is_polynomial(vector, 1, MOVING | OWN) and not vector.reads_time
        return (
            self._by_modes(vector)
            if law and law.game.has_additive_noise and is_affine
            else self._late(vector)
        )

    @cached_property
    def _modes(self) -> tuple[Limits, Limits]:
        """The limits of y and of x − m."""
        law, step, scale = self.solution.law, self.solution.form.step, self.pace.fastest
        assert law is not None
        at = law.clock.instants(np.zeros(1))
        A, B, *_ = law.game.matrices(at)
        loops = law.closed(at)[0], (A - B @ law.feedback.gain(at))[0]
        return Limits(loops[0], step, scale), Limits(loops[1], step, scale)

    def _by_modes(self, vector: Vector) -> Array:
        law, initial = self.solution.law, self.solution.form.initial
        assert law is not None

        def figures(at: Array, on_mean: Array, on_gap: Array) -> Array:
            (means, gaps), start = self._modes, np.append(initial.mean, 1)
            (on_mean,), (on_gap,) = on_mean, on_gap
            sizes = np.abs(np.hstack([on_mean[:, :-1], on_gap])).max(axis=1)
            own = matrix_roots(initial.covariance[None])[0], law.game.matrices(at).Sigma[0]
            first, noise = (np.sqrt(law.form.shares) * one for one in own)
            noise = np.hstack([law.game.loading(at, initial.mean[None])[0].T, noise])
            variances = (
                means.variance(on_mean, sizes, widened(first, 1), widened(noise, 1)),
                gaps.variance(on_gap, sizes, *(np.sqrt(1 - law.form.shares) * one for one in own)),
            )
            return np.column_stack([means.mean(on_mean, sizes, start), *np.sqrt(np.abs(variances))])

        return Moments(self.solution, np.zeros(1)).in_batches(vector, figures)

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
        return Moments(solution.until(times[-1] + solution.problem.dt), times)

    @property
    def _settles(self) -> bool:
        law = self.solution.law
        return self.pace.settles and (law is None or law.game.has_additive_noise)

    def _late(self, vector: Vector) -> Array:
        values = self._later.of(vector)
        if self._settles:
            return np.asarray(values.mean(axis=0))
        before, after = np.abs(np.diff(values, axis=0))
        noise = self.noticed * values[-1, :, 1:2] + 1e-6 * np.abs(values[-1]).max(
            axis=1, keepdims=True
        )
        grows = after > np.maximum(before, noise)
        return np.where(grows, np.copysign(np.inf, values[-1] - values[-2]), values[-1])
