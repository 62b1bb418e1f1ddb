"""The units of a game, and the directions of the mean that matter, from the pilot's paths."""

from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.arrays import Array, apply, rms
from mfg_tf.errors import InputError
from mfg_tf.game.model import Problem
from mfg_tf.game.newton import AffineIntercept
from mfg_tf.game.terms import Coupling
from mfg_tf.planning.pilot import PilotPaths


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

    @classmethod
    def blank(cls, problem: Problem) -> "Survey":
        """A placeholder, for a model whose weights are about to be loaded."""
        centre, offset = (np.zeros([problem.steps, n]) for n in (problem.dim, problem.controls))
        scale = problem.by_population(lambda _: 1.0)
        return cls(centre, np.eye(problem.dim), problem.dim, 1.0, offset, scale)


def survey_of(paths: PilotPaths, sees_couplings: bool) -> Survey:
    problem = paths.response.problem
    survey = replace(Survey.blank(problem), offset=paths.offset, scale=paths.scale)
    if not problem.epsilon:
        return survey
    try:
        directions, rank, sharpness = _Sensitivities(paths).directions(sees_couplings)
    except InputError:  # It looks farther than the population goes, where a coupling may fail.
        directions, rank, sharpness = np.diag(1 / _spreads(paths.cloud.means)), problem.dim, 1.0
    centre, backbone = paths.cloud.centre.means[:-1], paths.backbone
    if backbone:
        # The model could not undo a slope, left by finite differences, where it does not look.
        read = directions[:, :rank] / np.linalg.norm(directions[:, :rank], axis=0)
        backbone = replace(backbone, slope=backbone.slope @ read @ read.T)
        centre = centre - backbone.centre
    return Survey(centre[:, 0], directions, rank, sharpness, paths.offset, paths.scale, backbone)


def _spreads(means: Array) -> Array:
    """The largest standard deviation of each component. One with no noise takes the others'."""
    spreads = means.std(axis=1).max(axis=0)
    return np.where(spreads > 1e-9 * spreads.max(), spreads, spreads.max() or 1)


class _Sensitivities:
    """How much each coupling feels each direction of the mean."""

    def __init__(self, paths: PilotPaths) -> None:
        self.response, self.problem = paths.response, paths.response.problem
        self.centre = paths.cloud.centre
        self.fluctuations = paths.cloud.means - self.centre.means

    def directions(self, sees_couplings: bool) -> tuple[Array, int, float]:
        """The principal axes of the couplings' gradients, carried back along the dynamics."""
        problem = self.problem
        active = [one for one in problem.couplings if one.function and sees_couplings]
        grams = [self._gram(coupling) for coupling in active]
        felt = carried = sum(
            (gram / (np.trace(gram) or 1) for gram in grams), 0 * np.eye(problem.dim)
        )
        if not problem.is_isotropic:
            for closed in self.response.closed[::-1]:
                carried = felt + closed.T @ carried @ closed
        energies, axes = (each[..., ::-1] for each in np.linalg.eigh(carried))
        # The mean control carries every direction into a coupling that reads it, as a planner's
        # costate does. One that only a small population feels could pass for one that is not felt.
        reads_all = problem.reads_controls or problem.pull_back or problem.populations
        rank = 0 if reads_all else int(np.sum(energies > 1e-9 * energies[0]))
        if not rank or not all(self._ignores(coupling, axes[:, rank:]) for coupling in active):
            rank, energies = problem.dim, np.ones(problem.dim)
        spreads = _spreads(self.fluctuations @ axes)
        emphasis = np.maximum(energies / energies[0], 1e-4) ** 0.25
        turns = [np.sqrt(np.linalg.eigvalsh(gram)[-1]) * spreads[0] for gram in grams]
        return axes * emphasis / spreads, rank, float(np.clip(max(turns, default=1), 1, 8))

    def _values(self, coupling: Coupling, shifts: Array) -> Array:
        """A coupling at a few times, at the population's centre plus `shifts [paths, dim]`."""
        last = self.problem.steps
        steps = np.unique(np.linspace(0, last - 1, 6).astype(int))
        if coupling is self.problem.couplings.terminal:
            steps = np.array([last])
        controls = self.centre.controls[np.minimum(steps, last - 1)].repeat(len(shifts), axis=1)
        return coupling(self.problem.times[steps], self.centre.means[steps] + shifts, controls)

    def _gram(self, coupling: Coupling) -> Array:
        """E[JᵀJ] over the coupling's variance, with its Jacobian J by finite differences."""
        dim, values = self.problem.dim, self._values(coupling, self.fluctuations[-1])
        nudge = 1e-4 * self.problem.epsilon * np.sqrt(self.problem.horizon)
        points = self.fluctuations[-1, : max(4, 2**21 // (dim * dim * len(values)))]
        gram = np.zeros([dim, dim])
        for point in points:
            up, down = (self._values(coupling, point + x * np.eye(dim)) for x in (nudge, -nudge))
            jacobians = (up - down) / (2 * nudge)
            gram += (jacobians @ jacobians.mT).mean(axis=0)
        return np.asarray(gram / (len(points) * (values.var(axis=1).sum(axis=-1).mean() or 1)))

    def _ignores(self, coupling: Coupling, axes: Array) -> bool:
        """Whether long moves along `axes` leave the coupling alone. Gradients miss a jump."""
        points = self.fluctuations[-1]
        moves = 4 * apply(axes @ axes.T, np.roll(points, 1, axis=0))
        here, there = self._values(coupling, points), self._values(coupling, points + moves)
        return rms(there - here) <= 1e-3 * rms(here - here.mean(axis=1, keepdims=True))
