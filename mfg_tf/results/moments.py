"""The mean, standard deviation and spread of everything that a game names.

Under an exact law they are exact for an affine name, and for most others. The rest are simulated,
on fixed noise.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from mfg_tf.arrays import Array
from mfg_tf.errors import bad_value, suggestion
from mfg_tf.game.affine import widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.clocks import Curve, batches
from mfg_tf.game.form import Form
from mfg_tf.game.problem import control
from mfg_tf.game.terms import components
from mfg_tf.game.vectors import Vector
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    MEAN_CONTROLS,
    OWN,
    STATES,
    VARIANCES,
)
from mfg_tf.results.arguments import Composite
from mfg_tf.results.labels import named_in, reads_controls
from mfg_tf.results.nonlinear_moments import (
    Slopes,
    by_higher_moments,
    by_quadrature,
    quadratic_means,
)
from mfg_tf.results.sampled import PATHS, SampledMoments, UnreliableSample, root
from mfg_tf.solvers.solutions import Solution

FIGURES = ("mean", "std", "spread")
_MISSED = 0.2
"""A sample has missed a law if a standard deviation is off by this share, which noise seldom is."""


def moments(solution: Solution, times: Array) -> pd.DataFrame:
    columns = pd.MultiIndex.from_product([labels_of(solution.form), FIGURES])
    return _table(Moments(solution, times).of, solution.form, times, columns)


def impulse_response(
    solution: Solution, noise: str, times: Array, paths: int = PATHS
) -> pd.DataFrame:
    form, shock = solution.form, _shock(solution, noise)
    still, moved = (Moments(solution, times, one, paths) for one in (0.0, shock))
    gap = solution.law.carried(np.append(shock, 0), form.has_periods) if solution.law else None

    def response(vectors: list[Vector]) -> Array:
        if not (gap and _is_affine(vectors)):
            before = still.integrated(vectors) if gap else None
            after = None if before is None else still.integrated(vectors, gap)
            if before is None or after is None:
                before, after = still.simulated(vectors), moved.simulated(vectors)
            return np.asarray(after - before)[..., 0]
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


def _shock(solution: Solution, noise: str) -> Array:
    """What a unit of that common noise or jump adds to the mean at first."""
    form, start, names = solution.form, np.zeros(1), noises_of(solution.form)
    if noise not in names:
        advice = suggestion(str(noise), names) if names else "the game has none"
        raise bad_value("noise", noise, f"is not a common noise; {advice}")
    given = {COMMON_NOISE: np.eye(len(names))[None, [names.index(noise)]]}
    if form.variances:
        given[VARIANCES] = form.variances_from(start, solution.spreads(start))
    (gain,), mean = solution.gains(start), form.initial.mean[None]
    played = control(gain, mean, solution.intercepts(0.0, mean))[None]
    given |= {STATES: mean[None], CONTROLS: played, MEAN_CONTROLS: played}
    rate = form.jump_rates[names.index(noise) - len(names)] if form.jump_rates.size else 0
    # A jump is in the noise with the root of its rate, so one of rate 0 is missing from it.
    size = form.common_noise if rate else form.unit_jump_noise or form.common_noise
    return np.asarray(size(start, mean[None], **given)[0, 0] / (rate**0.5 or 1))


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


class Moments:
    """A name is given as what it is in each regime."""

    def __init__(
        self, solution: Solution, times: Array, shift: Array | float = 0.0, paths: int = PATHS
    ) -> None:
        self.solution, self.form = solution, solution.form
        self.times = np.stack([solution.state_times(times), solution.control_times(times)])
        """Those of a name that reads no control, and of one that does."""
        distinct, places = np.unique(self.times, return_inverse=True)
        self._places = places.reshape(2, -1)
        self._sampled = SampledMoments(solution, distinct, shift, paths)

    def of(self, vectors: list[Vector]) -> Array:
        """`[times, components, figures]`."""
        law = self.solution.law
        if law and _is_affine(vectors):
            exact = self._of_affine(vectors)
            if not law.game.has_affine_noise:  # The variance alone has no closed equation.
                exact[..., 1] = self.simulated(vectors)[..., 1]
            return exact
        if not (law and law.game.has_affine_noise):
            return self.simulated(vectors)
        found = self.integrated(vectors)
        if found is None:
            found = self._of_arguments(vectors, partial(by_higher_moments, law), is_batched=False)
        return self._checked_simulation(vectors) if found is None else found

    def simulated(self, vectors: list[Vector]) -> Array:
        return self._sampled.of(vectors, self._places[int(reads_controls(vectors))]).figures

    def integrated(self, vectors: list[Vector], shift: Curve | None = None) -> Array | None:
        """By quadrature, if the name's arguments are Gaussian. Their mean may have a `shift`."""
        law = self.solution.law
        assert law is not None

        def figures(names: list[Composite], at: Array, slopes: Slopes) -> Array | None:
            return by_quadrature(law, names[0], at, slopes, shift(at) if shift else 0.0)

        return self._of_arguments(vectors, figures) if law.game.has_additive_noise else None

    def _checked_simulation(self, vectors: list[Vector]) -> Array:
        """Refuses a figure that few paths carry, if the sample misses its arguments' law."""
        law, places = self.solution.law, self._places[int(reads_controls(vectors))]
        assert law is not None
        found, is_thin = self._sampled.of(vectors, places)
        if not law.game.has_additive_noise and is_thin[..., 1:].any():
            arguments = [Composite(vectors[0]).arguments] * len(vectors)
            figures = self._of_affine(arguments)
            exact, sizes = figures[..., 1:], np.abs(figures).max(axis=(0, 2))[:, None]
            seen = self._sampled.of(arguments, places, like=vectors).figures[..., 1:]
            # Early in a table, a deviation that is still small need not be known as well.
            matters = (exact > 0.1 * exact.max(axis=(0, 2))[:, None]) & (exact > 1e-6 * sizes)
            is_missed = (matters & (np.abs(seen - exact) > _MISSED * exact)).any(axis=1)
            is_wrong = (is_missed & is_thin[..., 1:].any(axis=1)).any(axis=1)
            if is_wrong.any():
                raise UnreliableSample(
                    f"the moments of {vectors[0].keys[0]} at t = {self.times[0][is_wrong][0]:.4g} "
                    "depend on jumps or tails that are too rare for a sample to show; ask for "
                    "fewer or earlier times, or remove that definition"
                )
        if all(is_polynomial(vector, 2, MOVING | OWN) for vector in vectors):
            found[..., 0] = self._of_arguments(vectors, partial(quadratic_means, law))
        return found

    def _of_arguments(
        self,
        vectors: list[Vector],
        figures: Callable[[list[Composite], Array, Slopes], Array | None],
        is_batched: bool = True,
    ) -> Array | None:
        """The `figures` of a nonlinear name, from some instants and its arguments' slopes there."""
        names, found = [Composite(vector) for vector in vectors], []
        arguments = [name.arguments for name in names]
        size = self.form.dim**2 if is_batched else 1
        for at, slopes in self._slopes(arguments, size):
            found.append(figures(names, at, slopes))
            if found[-1] is None:
                return None
        return np.concatenate(found)  # type: ignore[arg-type]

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
        return np.concatenate(
            [figures(*batch) for batch in self._slopes(vectors, self.form.dim**2)]
        )

    def _slopes(self, vectors: list[Vector], size: int) -> Iterator[tuple[Array, Slopes]]:
        """Some of the instants at a time, if each needs matrices of `size` entries."""
        law = self.solution.law
        assert law is not None
        instants = law.clock.instants(self.times[int(reads_controls(vectors))])
        played = law.clock.instants(self.times[1])
        for rows in batches(len(instants), size):
            each = []
            for case, vector in zip(law.cases, vectors, strict=True):
                slopes = case.game.slopes(vector, instants[rows])
                gain, mean_gain = (curve(played[rows]) for curve in case.feedback)
                own = widened(slopes.states, 0, 1) - slopes.controls @ mean_gain
                each.append((slopes.under(mean_gain) + own, slopes.states - slopes.controls @ gain))
            yield instants[rows], each
