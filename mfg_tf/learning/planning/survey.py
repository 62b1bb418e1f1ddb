"""The units of a game, and the directions of the mean that matter, from the pilot's paths."""

from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import AffineIntercept
from mfg_tf.learning.planning.pilot import PilotPaths
from mfg_tf.learning.planning.ridges import distinct_directions, wave_vectors
from mfg_tf.quadratic.terms import Coupling

FEW_DIRECTIONS = 3
"""Up to this rank, random directions cover the space, and a narrow network serves best."""


@dataclass(frozen=True)
class Survey:
    """What the intercept's models need. With a `backbone`, the rest is relative to it."""

    centre: Array
    """`[steps, dim]`: where the mean is, roughly."""
    directions: Array
    """`[dim, dim]`: columns that whiten the mean, those that the couplings feel most first."""
    rank: int
    """How many of the directions the couplings feel at all."""
    sharpness: float
    """The radians through which a coupling turns over one standard deviation of the mean."""
    offset: Array
    """`[steps, controls]`: the mean intercept, roughly."""
    scale: Array
    """The size of one component of the target about `offset`, `by_population`."""
    backbone: AffineIntercept | None = None
    ridges: Array | None = None
    """`[rank, ·]`: wave vectors along which the couplings bend, in the `directions`."""
    surplus = 4 / 3
    """The ridges for each direction that the decomposition may find where there is only one."""

    @property
    def needs_joint_moments(self) -> bool:
        """Whether the couplings are more than a sum of one ridge function for each direction."""
        return (
            self.ridges is not None and distinct_directions(self.ridges) > self.surplus * self.rank
        )

    @classmethod
    def blank(cls, problem: Problem) -> "Survey":
        """A placeholder, for a model whose weights are about to be loaded."""
        centre, offset = (np.zeros([problem.steps, n]) for n in (problem.dim, problem.controls))
        scale = problem.by_population(lambda _: 1.0)
        return cls(centre, np.eye(problem.dim), problem.dim, 1.0, offset, scale)


def survey_of(paths: PilotPaths, sees_couplings: bool) -> Survey:
    problem = paths.riccati.problem
    survey = replace(Survey.blank(problem), offset=paths.offset, scale=paths.scale)
    if not problem.epsilon:
        return survey
    ridges = None
    try:
        sensitivities = _Sensitivities(paths, sees_couplings)
        directions, rank, sharpness = sensitivities.directions()
        ridges = sensitivities.ridges(directions, rank) if rank > FEW_DIRECTIONS else None
    except Undefined:  # It looks farther than the population goes, where a coupling may fail.
        directions, rank, sharpness = np.diag(1 / _spreads(paths.sample.means)), problem.dim, 1.0
    centre, backbone = paths.sample.centre.means[:-1], paths.backbone
    if problem.form.is_stationary:
        centre = np.broadcast_to(centre[: problem.head].mean(axis=0), centre.shape)
    if backbone:
        # The model could not undo a slope, left by finite differences, where it does not look.
        read = directions[:, :rank] / np.linalg.norm(directions[:, :rank], axis=0)
        backbone = replace(backbone, slope=backbone.slope @ read @ read.T)
        centre = centre - backbone.centre
    offset, scale = paths.offset, paths.scale
    return Survey(centre[:, 0], directions, rank, sharpness, offset, scale, backbone, ridges)


def _spreads(means: Array) -> Array:
    """The largest standard deviation of each component. One with no noise takes the others'."""
    spreads = means.std(axis=1).max(axis=0)
    return np.where(spreads > 1e-9 * spreads.max(), spreads, spreads.max() or 1)


class _Sensitivities:
    """How much each coupling feels each direction of the mean."""

    ridge_points = 64

    def __init__(self, paths: PilotPaths, sees_couplings: bool) -> None:
        self.riccati, self.problem = paths.riccati, paths.riccati.problem
        self.centre = paths.sample.centre
        self.fluctuations = paths.sample.means - self.centre.means
        self.active = [one for one in self.problem.couplings if one.function and sees_couplings]
        self.grams, self.bends = [], []
        for coupling in self.active:
            gram, bends = self._differentiate(coupling)
            self.grams.append(gram)
            self.bends += [] if bends is None else [bends]

    def directions(self) -> tuple[Array, int, float]:
        """The principal axes of the couplings' gradients, carried back along the dynamics."""
        problem, active, grams = self.problem, self.active, self.grams
        felt = carried = sum(
            (gram / (np.trace(gram) or 1) for gram in grams), 0 * np.eye(problem.dim)
        )
        if not problem.is_isotropic:
            for closed in self.riccati.closed[::-1]:
                carried = felt + closed.T @ carried @ closed
        energies, axes = (each[..., ::-1] for each in np.linalg.eigh(carried))
        # The mean control carries every direction into a coupling that reads it, as a planner's
        # costate does. One that only a small population feels could pass for one that is not felt.
        reads_all = problem.reads_controls or problem.pull_back or problem.populations
        rank = 0 if reads_all else int(np.sum(energies > 1e-9 * energies[0]))
        if not rank or not all(self._ignores(coupling, axes[:, rank:]) for coupling in active):
            rank, energies = problem.dim, np.ones(problem.dim)
        points = self.fluctuations
        if problem.form.is_stationary:  # One function serves the whole transition.
            points = (points + self.centre.means)[: problem.head].reshape(1, -1, problem.dim)
        spreads = _spreads(points @ axes)
        emphasis = np.maximum(energies / energies[0], 1e-4) ** 0.25
        turns = [np.sqrt(np.linalg.eigvalsh(gram)[-1]) * spreads[0] for gram in grams]
        return axes * emphasis / spreads, rank, float(np.clip(max(turns, default=1), 1, 8))

    def ridges(self, directions: Array, rank: int) -> Array | None:
        if not self.bends:
            return None
        points = min(map(len, self.bends))
        bends = np.concatenate([one[:points] for one in self.bends], axis=-1)
        codes = self.fluctuations[-1, :points] @ directions[:, :rank]
        return wave_vectors(codes, np.linalg.inv(directions)[:rank] @ bends)

    def _values(self, coupling: Coupling, shifts: Array) -> Array:
        """A coupling at a few times, at the population's centre plus `shifts [paths, dim]`."""
        last = self.problem.steps
        steps = np.unique(np.linspace(0, last - 1, 6).astype(int))
        if coupling is self.problem.couplings.terminal:
            steps = np.array([last])
        controls = self.centre.controls[np.minimum(steps, last - 1)].repeat(len(shifts), axis=1)
        return coupling(self.problem.times[steps], self.centre.means[steps] + shifts, controls)

    def _differentiate(self, coupling: Coupling) -> tuple[Array, Array | None]:
        """With the Jacobian J by finite differences, and both over the coupling's deviation:

        E[JᵀJ], and samples `[points, dim, size]` of Jᵀ less its mean, unless J is constant.
        """
        dim, values = self.problem.dim, self._values(coupling, self.fluctuations[-1])
        nudge = 1e-4 * self.problem.epsilon * np.sqrt(self.problem.horizon)
        points = self.fluctuations[-1, : max(8, 2**21 // (dim * dim * len(values)))]
        around = (points[:, None] + nudge * np.eye(dim)).reshape(-1, dim)
        gaps = self._values(coupling, around) - self._values(
            coupling, around - 2 * nudge * np.tile(np.eye(dim), [len(points), 1])
        )
        deviation = np.sqrt(values.var(axis=1).sum(axis=-1).mean()) or 1
        jacobians = gaps.reshape(len(values), len(points), dim, -1) / (2 * nudge * deviation)
        gram = np.tensordot(jacobians, jacobians, ((0, 1, 3), (0, 1, 3))) / (
            len(values) * len(points)
        )
        each = np.arange(min(len(points), self.ridge_points))
        bends = (jacobians - jacobians.mean(axis=1, keepdims=True))[each % len(values), each]
        return gram, bends if rms(bends) > 1e-4 * rms(jacobians) else None

    def _ignores(self, coupling: Coupling, axes: Array) -> bool:
        """Whether long moves along `axes` leave the coupling alone. Gradients miss a jump."""
        points = self.fluctuations[-1]
        moves = 4 * apply(axes @ axes.T, np.roll(points, 1, axis=0))
        here, there = self._values(coupling, points), self._values(coupling, points + moves)
        return rms(there - here) <= 1e-3 * rms(here - here.mean(axis=1, keepdims=True))
