"""Finds how to scale a model's inputs and outputs, and which directions of the mean it needs.

The *model* is the network or polynomial that learns the intercept H of the feedback −(η x + H(m)),
where η is the gain, x is a player's state and m is the population's mean. The *couplings* are the
terms of a game that depend on m. They are differentiated on the paths of the *pilot*, a small first
simulation, for two analyses.

The couplings often depend on only a few directions of m, and then so does H. Those are found by the
active subspace method: they are the leading eigenvectors of E[JᵀJ], where J is the Jacobian.

The directions along which they are nonlinear are found by a tensor decomposition. A ridge function
depends on m only through one projection w · m. If a coupling g is a sum of them, with scalar
functions φ_r and vectors v_r and w_r, then its Jacobians at points m_n are

    g(m) = Σ_r v_r φ_r(w_r · m)        J(m_n) = Σ_r φ_r′(w_r · m_n) v_r w_rᵀ

Stacked over n, they form a three-way tensor whose canonical polyadic (CP) decomposition gives the
w_r. For any other g, it gives the directions that such a sum would best use. They initialise a
network's first layer. Adam would find them too, but from a random start it needs a number of
samples that grows faster than the square of the dimension.

A stationary model is scaled to the leading steps (`problem.head`), on which it will be fitted.
`problem.epsilon` is the size of the common noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.learning.planning.pilot import PilotPaths
from mfg_tf.quadratic.terms import Coupling

FEW_DIRECTIONS = 3
"""With at most this many inputs, a network's random first layer covers every direction, and a
narrow network works best. With more, that layer is widened and aligned with the couplings."""
_MAX_FREQUENCY = 8.0
"""The highest frequency with which a network starts, in radians for each standard deviation of the
mean. A higher one would follow faster oscillations, and make the first fit rougher."""
_PARALLEL_COSINE = 0.95
"""Two ridges count as one if the absolute cosine of the angle between them exceeds this."""
_CP_SWEEPS = 20
"""The decomposition's passes over its three factors. Adam refines the result, so a rough one is
enough."""
_CP_PENALTY = 0.1
"""The decomposition's Tikhonov penalty. It biases each fit, but makes a surplus term repeat a true
direction instead of mixing two."""
_CP_MIN_STRENGTH = 0.1
"""A term that is weaker than this fraction of the strongest is dropped, and left to Adam."""


@dataclass(frozen=True)
class Survey:
    """The data with which a model of the intercept is initialised.

    The `backbone` is an affine approximation of H. If there is one, the model learns only a
    correction to it, and the `centre`, the `offset` and the `scale` are relative to it.
    """

    centre: Array
    """The average `[steps, dim]` of the mean on the pilot's paths."""
    directions: Array
    """Columns `[dim, dim]` that scale the mean to a spread of about 1 or less. The directions to
    which the couplings are most sensitive come first."""
    rank: int
    """The number of leading `directions` on which the couplings depend."""
    sharpness: float
    """The couplings' typical frequency, in radians for each standard deviation of the mean."""
    offset: Array
    """A rough mean `[steps, controls]` of the model's target."""
    scale: Array
    """The typical size of one component of the target about `offset`."""
    backbone: AffineIntercept | None = None
    """The affine part of the intercept, which is not trained."""
    ridges: Array | None = None
    """Wave vectors `[rank, ridges]` along which the couplings are nonlinear, in the coordinates
    that `directions` gives."""
    ridge_allowance = 4 / 3
    """The decomposition may report this many distinct ridges where there is really one."""

    @property
    def has_extra_ridges(self) -> bool:
        """Whether the couplings need more than one ridge function for each of `rank` directions."""
        if self.ridges is None:
            return False
        return distinct_directions(self.ridges) > self.ridge_allowance * self.rank

    @classmethod
    def blank(cls, problem: Problem) -> "Survey":
        """Returns a survey that rescales nothing, for a model whose weights will be loaded."""
        centre = np.zeros([problem.steps, problem.dim])
        offset = np.zeros([problem.steps, problem.controls])
        scale = problem.by_population(lambda _: 1.0)
        return cls(centre, np.eye(problem.dim), problem.dim, 1.0, offset, scale)


def survey_of(paths: PilotPaths) -> Survey:
    """Surveys the pilot's `paths`."""
    problem = paths.riccati.problem
    if not problem.epsilon:  # With no common noise, the mean has no spread to measure.
        return replace(Survey.blank(problem), offset=paths.offset, scale=paths.scale)
    ridges = None
    try:
        subspace = _ActiveSubspace(paths)
        directions, rank, sharpness = subspace.directions()
        ridges = subspace.ridges(directions, rank) if rank > FEW_DIRECTIONS else None
    except Undefined:
        # The couplings are evaluated farther out than the population goes, and may fail there.
        directions = np.diag(1 / _spreads(paths.sample.means))
        rank = problem.dim
        sharpness = 1.0
    centre = paths.sample.centre.means[:-1]
    if problem.form.is_stationary:
        centre = np.broadcast_to(centre[: problem.head].mean(axis=0), centre.shape)
    backbone = paths.backbone
    if backbone:
        # Finite differences leave small slopes in the directions that are not the model's inputs.
        # The model could never correct those, so they are projected out.
        basis = directions[:, :rank] / np.linalg.norm(directions[:, :rank], axis=0)
        backbone = replace(backbone, slope=backbone.slope @ basis @ basis.T)
        centre = centre - backbone.centre
    return Survey(
        centre[:, 0], directions, rank, sharpness, paths.offset, paths.scale, backbone, ridges
    )


def _spreads(means: Array) -> Array:
    """Returns each coordinate's largest standard deviation over time, for `[steps, paths, dim]`.

    A coordinate that does not vary is given the largest value of the others, so none is zero.
    """
    spreads = means.std(axis=1).max(axis=0)
    return np.where(spreads > 1e-9 * spreads.max(), spreads, spreads.max() or 1)


class _ActiveSubspace:
    """Measures the sensitivity of each coupling to each direction of the mean."""

    ridge_points = 64
    """The most Jacobians from which ridges are found. More take longer to decompose."""

    def __init__(self, paths: PilotPaths) -> None:
        self.riccati = paths.riccati
        self.problem = paths.riccati.problem
        self.centre = paths.sample.centre
        self.fluctuations = paths.sample.deviations.means
        visible = () if self.problem.form.box else self.problem.couplings  # A black box hides them.
        self.couplings = [coupling for coupling in visible if coupling.function]
        self.grams = []
        """The matrix E[JᵀJ] of each coupling."""
        self.centred_jacobians = []
        """Samples of Jᵀ minus its mean, for each coupling that is not affine."""
        for coupling in self.couplings:
            gram, centred_jacobians = self._differentiate(coupling)
            self.grams.append(gram)
            if centred_jacobians is not None:
                self.centred_jacobians.append(centred_jacobians)

    def directions(self) -> tuple[Array, int, float]:
        """Returns the `directions`, the `rank` and the `sharpness` of a `Survey`.

        A direction also matters if the dynamics later turn it into one on which a coupling depends.
        So the sum of the matrices E[JᵀJ] is propagated backward through the closed loop, as an
        observability Gramian is.
        """
        problem = self.problem
        sensitivity = sum(
            (gram / (np.trace(gram) or 1) for gram in self.grams), 0 * np.eye(problem.dim)
        )
        gramian = sensitivity
        if not problem.is_isotropic:  # Isotropic dynamics turn no direction into another.
            for closed_loop in self.riccati.closed[::-1]:
                gramian = sensitivity + closed_loop.T @ gramian @ closed_loop
        eigenvalues, axes = np.linalg.eigh(gramian)
        eigenvalues, axes = eigenvalues[::-1], axes[:, ::-1]

        # Any direction can reach a coupling through the mean control, or through a planner's
        # costate. And a direction that matters only to a small population could be missed.
        depends_on_mean_control = problem.depends_on_mean_control
        planner_moves_drift = problem.objective.pull_back
        needs_all = depends_on_mean_control or planner_moves_drift or problem.populations
        rank = 0 if needs_all else int(np.sum(eigenvalues > 1e-9 * eigenvalues[0]))
        dropped = axes[:, rank:]
        # Every direction is kept unless the couplings are confirmed to ignore the dropped ones.
        if not rank or not all(self._is_constant_along(term, dropped) for term in self.couplings):
            rank = problem.dim
            eigenvalues = np.ones(problem.dim)

        points = self.fluctuations
        if problem.form.is_stationary:  # One function must cover the means of all times.
            points = (points + self.centre.means)[: problem.head].reshape(1, -1, problem.dim)
        spreads = _spreads(points @ axes)
        # Less important directions are scaled down, by a factor of at most ten.
        emphasis = np.maximum(eigenvalues / eigenvalues[0], 1e-4) ** 0.25
        frequencies = [np.sqrt(np.linalg.eigvalsh(gram)[-1]) * spreads[0] for gram in self.grams]
        return (
            axes * emphasis / spreads,
            rank,
            float(np.clip(max(frequencies, default=1), 1, _MAX_FREQUENCY)),
        )

    def ridges(self, directions: Array, rank: int) -> Array | None:
        """Returns the `ridges` of a `Survey`, or None if every coupling is affine."""
        if not self.centred_jacobians:
            return None
        n_points = min(map(len, self.centred_jacobians))
        jacobians = np.concatenate(
            [samples[:n_points] for samples in self.centred_jacobians], axis=-1
        )
        points = self.fluctuations[-1, :n_points] @ directions[:, :rank]
        return wave_vectors(points, np.linalg.inv(directions)[:rank] @ jacobians)

    def _values(self, coupling: Coupling, shifts: Array) -> Array:
        """Evaluates a coupling at the average path plus `shifts [paths, dim]`.

        The result is `[times, paths, size]`, for up to six times, or for the horizon alone if the
        coupling belongs to the terminal cost.
        """
        last = self.problem.steps
        steps = np.unique(np.linspace(0, last - 1, 6).astype(int))
        if coupling is self.problem.couplings.terminal:
            steps = np.array([last])
        controls = self.centre.controls[np.minimum(steps, last - 1)].repeat(len(shifts), axis=1)
        return coupling(self.problem.times[steps], self.centre.means[steps] + shifts, controls)

    def _differentiate(self, coupling: Coupling) -> tuple[Array, Array | None]:
        """Computes the Jacobians J of a coupling, divided by its standard deviation.

        They are central differences, at points that are spread as the final means are. Returns
        E[JᵀJ] `[dim, dim]`, and samples `[points, dim, size]` of Jᵀ minus its mean. The samples are
        None if J is constant.
        """
        dim = self.problem.dim
        values = self._values(coupling, self.fluctuations[-1])
        n_times = len(values)
        # The differences are small beside the spread that the common noise gives the final mean.
        half_width = 1e-4 * self.problem.epsilon * np.sqrt(self.problem.horizon)
        # Fewer points are used in high dimension, to bound the memory.
        points = self.fluctuations[-1, : max(8, 2**21 // (dim * dim * n_times))]
        above = (points[:, None] + half_width * np.eye(dim)).reshape(-1, dim)
        below = above - 2 * half_width * np.tile(np.eye(dim), [len(points), 1])
        differences = self._values(coupling, above) - self._values(coupling, below)
        deviation = np.sqrt(values.var(axis=1).sum(axis=-1).mean()) or 1
        jacobians = differences.reshape(n_times, len(points), dim, -1)
        jacobians = jacobians / (2 * half_width * deviation)
        gram = np.tensordot(jacobians, jacobians, ((0, 1, 3), (0, 1, 3))) / (n_times * len(points))
        # Each sample is one point at one time, and the times are taken in turn.
        samples = np.arange(min(len(points), self.ridge_points))
        centred = (jacobians - jacobians.mean(axis=1, keepdims=True))[samples % n_times, samples]
        return gram, centred if rms(centred) > 1e-4 * rms(jacobians) else None

    def _is_constant_along(self, coupling: Coupling, axes: Array) -> bool:
        """Tests a coupling with long moves along the `axes`, since its Jacobians miss any jump."""
        points = self.fluctuations[-1]
        moves = 4 * apply(axes @ axes.T, np.roll(points, 1, axis=0))
        before = self._values(coupling, points)
        after = self._values(coupling, points + moves)
        return rms(after - before) <= 1e-3 * rms(before - before.mean(axis=1, keepdims=True))


def wave_vectors(points: Array, jacobians: Array) -> Array:
    """Returns the vectors ω_r w_r as columns `[inputs, ridges]`, with the strongest first.

    The frequency ω_r is the peak of the periodogram of φ_r′. It lies between 1 and `_MAX_FREQUENCY`
    radians for each standard deviation. The `points [n, inputs]` must be whitened, and the
    `jacobians [n, inputs, outputs]` must have had their mean removed.

    >>> points = np.random.default_rng(0).standard_normal([64, 2])
    >>> w = np.array([[1.2, 1.6], [4.0, 0.0]])
    >>> vectors = wave_vectors(points, np.cos(points @ w.T)[:, None] * w.T)
    >>> sorted(set(map(tuple, np.abs(vectors.T).round().tolist())))
    [(1.0, 2.0), (4.0, 0.0)]
    """
    slopes, directions = _cp_decomposition(jacobians)
    frequencies = np.geomspace(1, _MAX_FREQUENCY, 25)
    phases = frequencies[:, None, None] * (points @ directions)
    amplitudes = np.abs(np.sum(slopes * np.exp(1j * phases), axis=1))
    return np.asarray(directions * frequencies[amplitudes.argmax(axis=0)])


def distinct_directions(vectors: Array) -> int:
    """Counts the columns that are not nearly parallel to an earlier column.

    >>> distinct_directions(np.array([[1, -3, 1], [0, 0.1, 1]]))
    2
    """
    units = vectors / np.linalg.norm(vectors, axis=0)
    return int(np.sum(~np.triu(np.abs(units.T @ units) > _PARALLEL_COSINE, 1).any(axis=0)))


def _cp_decomposition(jacobians: Array) -> tuple[Array, Array]:
    """Decomposes the `jacobians [n, inputs, outputs]` by regularised alternating least squares.

    It fits two terms for each input, from a fixed random start, and keeps the strong ones. Returns
    the slopes φ_r′ `[n, terms]`, up to scale, and the unit vectors w_r `[inputs, terms]`.
    """
    n_points, n_inputs, n_outputs = jacobians.shape
    count = 2 * n_inputs
    unfolded = (jacobians / np.abs(jacobians).max()).astype(np.float32).reshape(-1, n_outputs)
    rng = np.random.default_rng(0)
    slopes, w, v = (rng.standard_normal([size, count], np.float32) for size in jacobians.shape)

    def solve_for_factor(products: Array, first: Array, second: Array) -> Array:
        """Solves the normal equations, given the tensor's `products` with the other factors."""
        gram = (first.T @ first) * (second.T @ second)
        norms = np.sqrt(np.diag(gram)) + np.finfo(np.float32).tiny ** 0.25
        penalty = _CP_PENALTY * np.eye(count, dtype=np.float32)
        regularised = gram / np.outer(norms, norms) + penalty
        return np.asarray(np.linalg.solve(regularised, (products / norms).T).T)

    for _ in range(_CP_SWEEPS):
        contracted_with_v = (unfolded @ v).reshape(n_points, n_inputs, count)
        slopes = solve_for_factor(np.einsum("nir,ir->nr", contracted_with_v, w), w, v)
        w = solve_for_factor(np.einsum("nir,nr->ir", contracted_with_v, slopes), slopes, v)
        v = solve_for_factor(unfolded.T @ (slopes[:, None] * w).reshape(-1, count), slopes, w)
    # The last factor was solved for against normalised others, so it carries each term's size.
    strengths = np.linalg.norm(v, axis=0)
    kept = np.argsort(-strengths)[: np.sum(strengths >= _CP_MIN_STRENGTH * strengths.max())]
    return slopes[:, kept], w[:, kept] / np.linalg.norm(w[:, kept], axis=0)
