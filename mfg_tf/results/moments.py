"""The mean, standard deviation and spread of everything that a game names.

They are exact for an affine name under an exact law. Any other is simulated, on fixed noise.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from mfg_tf.arrays import Array, matrix_root, matrix_roots
from mfg_tf.errors import bad_value, suggestion
from mfg_tf.game.affine import widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.clocks import batches
from mfg_tf.game.form import Form
from mfg_tf.game.pieces import Variables
from mfg_tf.game.terms import components
from mfg_tf.game.vectors import Unchecked, Vector
from mfg_tf.language.formulas import COMMON_NOISE, CONTROLS, MEAN_CONTROLS, OWN, VARIANCES, walk
from mfg_tf.results.simulation import population
from mfg_tf.solvers.solutions import Solution

FIGURES = ("mean", "std", "spread")
PATHS, _FEWEST_PATHS, _NUMBERS = 2**14, 2**8, 2**24
_PLAYERS, _PATHS_WITH_PLAYERS = 2**9, 2**11


def moments(solution: Solution, times: Array) -> pd.DataFrame:
    columns = pd.MultiIndex.from_product([labels_of(solution.form), FIGURES])
    return _table(Moments(solution, times).of, solution.form, times, columns)


def impulse_response(
    solution: Solution, noise: str, times: Array, paths: int = PATHS
) -> pd.DataFrame:
    form, shock = solution.form, _shock(solution, noise)
    still, moved = (Moments(solution, times, one, paths) for one in (0.0, shock))
    gap = solution.law and solution.law.carried(np.append(shock, 0), form.has_periods)

    def response(vector: Vector) -> Array:
        if gap and is_polynomial(vector, 1, MOVING | OWN):
            return still.in_batches(vector, lambda at, on_mean, _: on_mean @ gap(at))
        return np.asarray(moved.of(vector) - still.of(vector))[..., 0]

    return _table(response, form, times, pd.Index(labels_of(form)))


def noises_of(form: Form) -> list[str]:
    """Each component of the common noises."""
    sizes = form.noise_names
    is_vector = {k: one.size > 1 or (one.shape and form.has_names) for k, one in sizes.items()}
    return components({k: slice(0, one.size) if is_vector[k] else 0 for k, one in sizes.items()})


def _shock(solution: Solution, noise: str) -> Array:
    """What a unit of that common noise adds to the mean at time 0, or in periods at time 1."""
    form, start, names = solution.form, np.zeros(1), noises_of(solution.form)
    if noise not in names:
        advice = suggestion(str(noise), names) if names else "the game has none"
        raise bad_value("noise", noise, f"is not a common noise; {advice}")
    given = {COMMON_NOISE: np.eye(len(names))[None, [names.index(noise)]]}
    if form.variances:
        given[VARIANCES] = form.variances_from(start, solution.spreads(start))
    return np.asarray(form.common_noise(start, form.initial.mean[None, None], **given)[0, 0])


def _table(
    figures: Callable[[Vector], Array], form: Form, times: Array, columns: pd.Index
) -> pd.DataFrame:
    vectors = (Unchecked([(k, one)]) for k, one in named_in(form).items())
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        parts = [figures(one).reshape(len(times), -1) for one in vectors] if len(times) else []
    values = np.hstack(parts) if parts else np.zeros([0, len(columns)])
    return pd.DataFrame(values, pd.Index(times, name="t"), columns)


def named_in(form: Form) -> Variables:
    return form.observed() | form.symbols.states | form.symbols.controls


def labels_of(form: Form) -> list[str]:
    places = {name: at for table in form.names for name, at in table.items()}
    own = {k: slice(0, one.size) if one.shape else 0 for k, one in named_in(form).items()}
    return components(own | places)


def _root(variances: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(variances, 0)))


def _row(vector: Vector) -> int:
    return int(not vector.reads.isdisjoint({CONTROLS, MEAN_CONTROLS}))


class Moments:
    def __init__(
        self, solution: Solution, times: Array, shift: Array | float = 0.0, paths: int = PATHS
    ) -> None:
        self.solution, self.form, self.shift, self.paths = solution, solution.form, shift, paths
        self.times = np.stack([solution.state_times(times), solution.control_times(times)])
        """Those of a name that reads no control, and of one that does."""
        self._distinct, places = np.unique(self.times, return_inverse=True)
        self._places = places.reshape(2, -1)
        self._populations: dict[int, tuple[Array, Array, Array]] = {}

    def of(self, vector: Vector) -> Array:
        """`[times, components, figures]`."""
        law = self.solution.law
        if law and law.game.has_affine_noise and is_polynomial(vector, 1, MOVING | OWN):

            def exact(at: Array, on_mean: Array, on_gap: Array) -> Array:
                pairs = (on_mean[..., :-1], law.covariance(at)), (on_gap, law.spread(at))
                sizes = (_root(np.sum(a @ covariance * a, -1)) for a, covariance in pairs)
                return np.stack([(on_mean @ law.mean(at))[..., 0], *sizes], axis=-1)

            return self.in_batches(vector, exact)
        return np.stack([self._simulated(vector, k) for k in range(self.times.shape[1])])

    def in_batches(self, vector: Vector, figures: Callable[[Array, Array, Array], Array]) -> Array:
        """The `figures` of an affine name, from instants and its matrices on y and on x − m."""
        law, found = self.solution.law, []
        assert law is not None
        instants = law.clock.instants(self.times[_row(vector)])
        played = law.clock.instants(self.times[1])
        for rows in batches(len(instants), self.form.dim**2):
            at = instants[rows]
            slopes = law.game.slopes(vector, at)
            gain, mean_gain = (curve(played[rows]) for curve in law.feedback)
            on_mean = (
                slopes.under(mean_gain) + widened(slopes.states, 0, 1) - slopes.controls @ mean_gain
            )
            found.append(figures(at, on_mean, slopes.states - slopes.controls @ gain))
        return np.concatenate(found)

    @cached_property
    def _sample(self) -> tuple[Array, Array, Array, Array]:
        """Means, mean controls, spreads and gains, at the distinct times."""
        problem, times = self.solution.problem, self._distinct
        is_exact = self.solution.law and self.solution.is_continuous
        rows = (len(times) if is_exact else problem.steps) * problem.dim
        paths = int(np.clip(_NUMBERS // 4 // rows, _FEWEST_PATHS, self.paths))
        paths = paths if self.form.has_random_mean else 1
        means, controls = self.solution.sample(times, np.random.default_rng(0), paths, self.shift)
        return means, controls, self.solution.spreads(times), self.solution.gains(times)

    @cached_property
    def _gaps(self) -> Array:
        """Some players' x − m, moved to have exactly its mean and covariance."""
        players = max(_PLAYERS, 4 * self.form.dim)
        gaps = self.solution.gaps(self._distinct, np.random.default_rng(1), players)
        gaps -= gaps.mean(axis=1, keepdims=True)
        spreads = self._sample[2]
        sizes = _root(np.einsum("kii->ki", spreads))[:, None] + 1e-150
        gaps, spreads = gaps / sizes, spreads / sizes / sizes.mT
        for k, one in enumerate(gaps):
            gaps[k] = one @ matrix_root(one.T @ one / players, -0.5) @ matrix_root(spreads[k])
        return np.asarray(gaps * sizes)

    def _few(self, vector: Vector) -> tuple[int, tuple[Array, Array, Array]] | None:
        """For a name of so few players that all are simulated: their count and `population`."""
        read, kinds = set(walk(vector.formula)), self.form.populations
        counts = [x.players for x in kinds if read.intersection((x.states | x.controls).values())]
        if not counts or max(counts) > _PLAYERS:
            return None
        if (count := int(min(counts))) not in self._populations:
            times, each = (
                self._distinct,
                [int(x.players if x.players in counts else count) for x in kinds],
            )
            rows = max(len(times), self.solution.problem.steps * (not self.solution.is_continuous))
            paths = int(np.clip(_NUMBERS // (rows * max(each) * self.form.dim), 16, self.paths))
            rng = np.random.default_rng(0)
            self._populations[count] = population(
                self.solution, times, rng, paths, each, self.shift
            )
        return count, self._populations[count]

    def _simulated(self, vector: Vector, k: int) -> Array:
        sample, form, row = self._sample, self.form, _row(vector)
        i = self._places[row, k]
        means, controls, spread, gain = (one[i] for one in sample)
        time, given = self.times[row, k, None], {}
        if form.variances:
            given[VARIANCES] = form.variances_from(time, spread[None])
        gaps = np.zeros([1, form.dim])
        if few := self._few(vector):
            means, controls, gaps = (one[i] for one in few[1])
            gaps = gaps[:, : few[0]]
        elif not is_polynomial(vector, 1, OWN):
            gaps, means, controls = (
                self._gaps[i],
                *(x[:_PATHS_WITH_PLAYERS] for x in (means, controls)),
            )
        elif vector.reads & OWN:  # Points with the players' two moments are then exact.
            gaps = np.sqrt(form.dim) * matrix_roots(spread[None])[0].T
            gaps = np.concatenate([gaps, -gaps])
        centres, variances = [], []
        for paths in batches(len(means), gaps.shape[-2] * form.dim):
            m, a, apart = means[paths, None], controls[paths, None], gaps[paths] if few else gaps
            own = {"states": m + apart, "controls": a - apart @ gain.T}
            values = vector(time, m, mean_controls=a, **own, **given)
            centres.append(values.mean(axis=1))
            variances.append(values.var(axis=1))
        centre = np.concatenate(centres)
        return np.stack(
            [centre.mean(0), centre.std(0), _root(np.concatenate(variances).mean(0))], -1
        )
