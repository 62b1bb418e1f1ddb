"""The mean, standard deviation and spread of everything that a game names.

Under an exact law they are exact for an affine name, and for most others. The rest are simulated,
on fixed noise.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import bad_value, suggestion
from mfg_tf.euler.problem import control
from mfg_tf.exact.affine_game import widened
from mfg_tf.exact.clocks import batches
from mfg_tf.exact.shocks import Impulse
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    MEAN_CONTROLS,
    MEANS,
    OWN,
    STATES,
    VARIANCES,
)
from mfg_tf.quadratic.affinity import MOVING, is_polynomial
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import components
from mfg_tf.quadratic.vectors import Vector
from mfg_tf.results.arguments import Composite
from mfg_tf.results.labels import named_in, reads_controls
from mfg_tf.results.nonlinear_moments import (
    Slopes,
    by_higher_moments,
    by_quadrature,
    quadratic_means,
)
from mfg_tf.results.sampled import PATHS, Estimate, SampledMoments, UnreliableSample, root
from mfg_tf.solutions.solution import Solution

FIGURES = ("mean", "std", "spread")
_FEW_PATHS, _VERY_FEW_PATHS = 20, 5
"""A variance that so many paths carry gives a standard deviation that is uncertain by 11%, or by
over 20%. The first is doubted if there is other evidence, and the second if tails decide it."""
_MISSED = 0.4
"""A sample has missed a law if a standard deviation is off by this share, which noise seldom is."""


def moments(solution: Solution, times: Array) -> pd.DataFrame:
    columns = pd.MultiIndex.from_product([labels_of(solution.form), FIGURES])
    return _table(Moments(solution, times).of, solution.form, times, columns)


def impulse_response(
    solution: Solution, noise: str, times: Array, paths: int = PATHS
) -> pd.DataFrame:
    form, impulse, law = solution.form, _impulse(solution, noise), solution.law
    # Both have an impulse, so that they are worked out by one method and on the same noise.
    nothing = Impulse(0 * impulse.shift, 0 * impulse.stretch)
    still, moved = (Moments(solution, times, given, paths) for given in (nothing, impulse))
    gap = law.carried(np.append(impulse.shift, 0), form.is_discrete_time) if law else None

    def response(vectors: list[Vector]) -> Array:
        if not (gap and _is_affine(vectors)):
            return np.asarray(moved.nonlinear_means(vectors) - still.nonlinear_means(vectors))
        return still.in_batches(
            vectors,
            lambda at, slopes: np.concatenate([on_mean for on_mean, _ in slopes], -1) @ gap(at),
        )

    return _table(response, form, times, pd.Index(labels_of(form)))


def noises_of(form: Form) -> list[str]:
    """Each component of the common noises."""
    sizes = form.noise_names
    is_vector = {k: one.size > 1 or (one.shape and form.has_names) for k, one in sizes.items()}
    return components({k: slice(0, one.size) if is_vector[k] else 0 for k, one in sizes.items()})


def _impulse(solution: Solution, noise: str) -> Impulse:
    """What a unit of that common noise or jump does at first."""
    form, start, names = solution.form, np.zeros(1), noises_of(solution.form)
    if noise not in names:
        advice = suggestion(str(noise), names) if names else "the game has none"
        raise bad_value("noise", noise, f"is not a common noise; {advice}")
    given = {COMMON_NOISE: np.eye(len(names))[None, [names.index(noise)]]}
    if form.variances:
        given[VARIANCES] = form.variances_from(start, solution.spreads(start))
    (gain,), mean = solution.gains(start), form.initial.mean[None]
    played = control(gain, mean, solution.intercepts(0.0, mean))[None]
    # The size is affine in a player's own state, so these players give its slopes as well.
    gaps = np.vstack([np.zeros(form.dim), np.diag(np.sqrt(form.initial.covariance.diagonal()))])
    given |= {STATES: (mean + gaps)[None], CONTROLS: played - gaps @ gain.T, MEAN_CONTROLS: played}
    rate = form.jump_rates[names.index(noise) - len(names)] if form.jump_rates.size else 0
    # A jump is in the noise with the root of its rate, so one of rate 0 is missing from it.
    size = form.common_noise if rate else form.unit_jump_noise or form.common_noise
    moves = np.broadcast_to(size(start, mean[None], **given)[0], gaps.shape) / (rate**0.5 or 1)
    widths = gaps[1:].diagonal()
    return Impulse(moves[0], (moves[1:] - moves[0]).T / np.where(widths > 0, widths, np.inf))


def _table(
    figures: Callable[[list[Vector]], Array], form: Form, times: Array, columns: pd.Index
) -> pd.DataFrame:
    vectors = named_in(form).values()
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        parts = [figures(one).reshape(len(times), -1) for one in vectors] if len(times) else []
    values = np.hstack(parts) if parts else np.zeros([0, len(columns)])
    return pd.DataFrame(values, pd.Index(times, name="t"), columns)


def labels_of(form: Form) -> list[str]:
    places = {name: at for table in form.names for name, at in table.items()}
    shapes = {name: vectors[0].parts[0][1] for name, vectors in named_in(form).items()}
    return components({k: slice(0, x.size) if x.shape else 0 for k, x in shapes.items()} | places)


def _is_affine(vectors: list[Vector]) -> bool:
    return all(is_polynomial(one, 1, MOVING | OWN) for one in vectors)


def _matters(deviations: Array) -> Array:
    """Of `[times, components, 2]`. Early in a table, one that is still small may be less sure."""
    return np.asarray(deviations > 0.1 * deviations.max(axis=(0, 2))[:, None])


class Moments:
    """A name is given as what it is in each regime."""

    def __init__(
        self, solution: Solution, times: Array, impulse: Impulse | None = None, paths: int = PATHS
    ) -> None:
        self.solution, self.form, self._impulse = solution, solution.form, impulse
        self.times = np.stack([solution.state_times(times), solution.control_times(times)])
        """Those of a name that reads no control, and of one that does."""
        distinct, places = np.unique(self.times, return_inverse=True)
        self._places = places.reshape(2, -1)
        self._sampled = SampledMoments(solution, distinct, impulse, paths)

    def of(self, vectors: list[Vector]) -> Array:
        """`[times, components, figures]`."""
        law = self.solution.law
        if law and _is_affine(vectors):
            exact = self._of_affine(vectors)
            if not law.game.has_affine_noise:  # The variance alone has no closed equation.
                exact[..., 1] = self._estimate(vectors).figures[..., 1]
            return exact
        found = self._without_simulation(vectors)
        if found is not None:
            return found
        found, carriers = self._estimate(vectors)
        self._check_tails(vectors, found[..., 1:], carriers[..., 1:])
        if law and law.game.has_affine_noise:
            self._check_arguments(vectors, carriers[..., 1:])
            if all(is_polynomial(vector, 2, MOVING | OWN) for vector in vectors):
                found[..., 0] = self._of_arguments(vectors, partial(quadratic_means, law))
        return found

    def nonlinear_means(self, vectors: list[Vector]) -> Array:
        """`[times, components]`, after the impulse, of a name that is not affine or has no law."""
        found = self._without_simulation(vectors)
        return (self._estimate(vectors).figures if found is None else found)[..., 0]

    def _without_simulation(self, vectors: list[Vector]) -> Array | None:
        law = self.solution.law
        if not (law and law.game.has_affine_noise):
            return None
        method = by_quadrature if law.game.has_additive_noise else by_higher_moments
        return self._of_arguments(vectors, partial(method, law, self._impulse))

    def _estimate(self, vectors: list[Vector], like: list[Vector] | None = None) -> Estimate:
        places = self._places[int(reads_controls(like or vectors))]
        return self._sampled.of(vectors, places, like)

    def _check_tails(self, vectors: list[Vector], deviations: Array, carriers: Array) -> None:
        """Refuses an exponential whose variance a handful of many paths carry."""
        is_thin = _matters(deviations) & (carriers < _VERY_FEW_PATHS) & self.form.has_random_mean
        if is_thin.any() and any(Composite(vector).is_explosive for vector in vectors):
            raise UnreliableSample(vectors[0].keys[0], self.times[0][is_thin.any(axis=(1, 2))][0])

    def _check_arguments(self, vectors: list[Vector], carriers: Array) -> None:
        """Refuses a figure that few paths carry, if the sample misses its arguments' exact law."""
        is_thin = (carriers < _FEW_PATHS).any(axis=1)
        if not (
            is_thin.any() and (self.form.needs_joint_moments or MEANS in self.form.common_reads)
        ):
            return
        arguments = [Composite(vectors[0]).arguments] * len(vectors)
        figures = self._of_affine(arguments)
        exact, sizes = figures[..., 1:], np.abs(figures).max(axis=(0, 2))[:, None]
        seen = self._estimate(arguments, like=vectors).figures[..., 1:]
        matters = _matters(exact) & (exact > 1e-6 * sizes)
        is_missed = (matters & (np.abs(seen - exact) > _MISSED * exact)).any(axis=1)
        is_wrong = (is_missed & is_thin).any(axis=1)
        if is_wrong.any():
            raise UnreliableSample(vectors[0].keys[0], self.times[0][is_wrong][0])

    def _of_arguments(
        self,
        vectors: list[Vector],
        figures: Callable[[list[Composite], Array, Slopes], Array | None],
    ) -> Array | None:
        """The `figures` of a nonlinear name, from some instants and its arguments' slopes there."""
        names, parts = [Composite(vector) for vector in vectors], []
        for at, slopes in self._slopes([name.arguments for name in names]):
            part = figures(names, at, slopes)
            if part is None:
                return None
            parts.append(part)
        return np.concatenate(parts)

    def _of_affine(self, vectors: list[Vector]) -> Array:
        law = self.solution.law
        assert law is not None

        def exact(at: Array, slopes: Slopes) -> Array:
            each = []
            for case, (on_mean, on_gap) in zip(law.cases, slopes, strict=True):
                pairs = (on_mean[..., :-1], case.covariance(at)), (on_gap, case.spread(at))
                squares = (np.sum(a @ covariance * a, -1) for a, covariance in pairs)
                each.append(np.stack([(on_mean @ case.mean(at))[..., 0], *squares]))
            odds = np.array([one.probability(at) for one in law.cases])[..., None]
            means, variances, spreads = np.swapaxes(each, 0, 1)
            mean = np.sum(odds * means, axis=0) / odds.sum(axis=0)
            variances = (variances + (means - mean) ** 2) * self.form.has_random_mean
            sizes = (root(np.sum(odds * one, axis=0)) for one in (variances, spreads))
            return np.stack([mean, *sizes], axis=-1)

        return self.in_batches(vectors, exact)

    def in_batches(self, vectors: list[Vector], figures: Callable[[Array, Slopes], Array]) -> Array:
        """The `figures` of an affine name, from some instants and its slopes at them."""
        return np.concatenate([figures(*batch) for batch in self._slopes(vectors)])

    def _slopes(self, vectors: list[Vector]) -> Iterator[tuple[Array, Slopes]]:
        """Some of the instants at a time, with an affine name's slopes at them."""
        law = self.solution.law
        assert law is not None
        instants = law.clock.instants(self.times[int(reads_controls(vectors))])
        played = law.clock.instants(self.times[1])
        for rows in batches(len(instants), self.form.dim**2):
            each = []
            for case, vector in zip(law.cases, vectors, strict=True):
                slopes = case.game.slopes(vector, instants[rows])
                gain, mean_gain = (curve(played[rows]) for curve in case.feedback)
                own = widened(slopes.states, 0, 1) - slopes.controls @ mean_gain
                each.append((slopes.under(mean_gain) + own, slopes.states - slopes.controls @ gain))
            yield instants[rows], each
