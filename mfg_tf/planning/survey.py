"""A few hundred pilot paths, which tell where the population goes and how large things are.

They set units and defaults. Their noise is fixed, so these do not depend on a run's seed.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array, apply, rms
from mfg_tf.errors import InputError
from mfg_tf.game.box import Box, newton_targets
from mfg_tf.game.mean_fields import Coupling
from mfg_tf.game.model import Policy, Problem, common_shocks, walk
from mfg_tf.game.response import Response

_PILOT_ITERATIONS = 14
_RUNGS = 20
_STRONG = 1.5
"""Noise is small when the couplings move the mean this many times as far as it does."""


class Rung(NamedTuple):
    """How far the couplings move the mean, over how far a noise of size `epsilon` does."""

    epsilon: float
    nonlinear: float
    """The part of their pull that no affine function explains."""
    reinforcing: float
    """The part that drives two populations apart. It is 0 in a monotone game."""


@dataclass(frozen=True)
class Survey:
    """The units of a game, as the intercept models need them."""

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
    scale: float
    """The size of one component of the target about `offset`."""

    @classmethod
    def blank(cls, problem: Problem) -> "Survey":
        """A placeholder, for a model whose weights are about to be loaded."""
        centre, offset = (np.zeros([problem.steps, n]) for n in (problem.dim, problem.controls))
        return cls(centre, np.eye(problem.dim), problem.dim, 1.0, offset, 1.0)


class Pilot:
    """Fictitious play at noise `epsilon`, with an intercept that ignores the mean.

    For a black box, `gain` and `curvature` are what the probe measured.
    """

    def __init__(self, problem: Problem, epsilon: float, box: Box | None = None) -> None:
        self.problem, self.box = replace(problem, epsilon=epsilon), box
        self.response = Response.of(problem)
        self.gain, self.curvature = (
            box.probe_gain() if box else (self.response.full_gain, self.response.curvature)
        )
        pairs = int(np.clip(2**19 // (problem.steps * problem.dim), 16, 128))
        shocks = common_shocks(self.problem, np.random.default_rng(0), pairs)
        shocks = np.concatenate([shocks, -shocks], axis=1)
        self.offset = np.zeros([problem.steps, problem.controls])
        self.means, self.targets, move = self._play(self.offset, shocks, seed=0)
        damping = 0.6
        for n in range(1, _PILOT_ITERATIONS):
            offset = self.offset + damping * move
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                means, targets, next_move = self._play(offset, shocks, seed=n)
                if rms(next_move) < rms(move):
                    self.offset, self.means, self.targets, move = offset, means, targets, next_move
                    continue
            damping /= 2.5  # It overshot.
        self.centre = self.means.mean(axis=1, keepdims=True)

    def _play(self, offset: Array, shocks: Array, seed: int) -> tuple[Array, Array, Array]:
        """The means, the targets, and the way from `offset` to the targets' average."""
        means, intercepts = walk(self.problem, Policy(self.gain, lambda k, _: offset[k]), shocks)
        if not self.box:
            targets = self.response.targets(self.problem.field(means))
            return means, targets, targets.mean(axis=1) - offset
        slopes = self.box.slopes(self.gain, means, intercepts, seed)
        targets = newton_targets(self.problem, self.curvature, intercepts, slopes)
        return means, targets, targets.mean(axis=(0, 1)) - offset  # Too noisy step by step.

    def rung(self, stretch: float) -> Rung:
        """Compares the pull of the couplings with noise `stretch` times the pilot's."""
        first = stretch * (self.means - self.centre)[-1]
        second = np.roll(first, 1, axis=0)
        pulls = []
        for shift in (first, second, (first + second) / 2):
            field = self.problem.field(self.centre + shift)
            pulls.append(-self.problem.tilt(self.response.targets(field), field.drift))
        epsilon = stretch * self.problem.epsilon
        noise = epsilon / np.sqrt(self.problem.horizon)
        bent = rms(pulls[0] + pulls[1] - 2 * pulls[2]) / np.sqrt(self.problem.dim)
        apart = (first - second) / np.linalg.norm(first - second, axis=1, keepdims=True)
        outward = np.maximum(np.sum((pulls[0] - pulls[1]).mean(axis=0) * apart, axis=1), 0)
        return Rung(epsilon, bent / noise, rms(outward[:, None]) / noise)

    def ladder(self) -> list[Rung]:
        """Rungs at ever larger ε, for as long as the couplings are defined there."""
        rungs = []
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            for stretch in 2.0 ** np.arange(_RUNGS):
                rungs.append(self.rung(stretch))
        return rungs

    def survey(self) -> Survey:
        problem, spread = self.problem, self.targets - self.targets.mean(axis=1, keepdims=True)
        # A box's estimation noise is independent between steps, so it drops out of this product.
        variance = abs(np.mean(spread * (np.roll(spread, 1, axis=0) if self.box else spread)))
        scale = np.sqrt(variance + 0.01 * np.mean(self.targets**2)) or 1.0
        if not problem.epsilon:
            return replace(Survey.blank(problem), offset=self.offset, scale=float(scale))
        try:
            directions, rank, sharpness = self._directions()
        except InputError:  # It looks farther than the population goes, where a coupling may fail.
            spreads = self.means.std(axis=1).max(axis=0)
            directions, rank, sharpness = np.diag(1 / spreads), problem.dim, 1.0
        return Survey(self.centre[:-1, 0], directions, rank, sharpness, self.offset, float(scale))

    def _directions(self) -> tuple[Array, int, float]:
        """The principal axes of the couplings' gradients, carried back along the dynamics."""
        problem, fluctuations = self.problem, self.means - self.centre
        active = [] if self.box else [one for one in problem.couplings if not one.is_zero]
        grams = [self._sensitivity(coupling) for coupling in active]
        felt = carried = sum(
            (gram / (np.trace(gram) or 1) for gram in grams), 0 * np.eye(problem.dim)
        )
        if not problem.is_isotropic:
            for closed in self.response.closed[::-1]:
                carried = felt + closed.T @ carried @ closed
        energies, axes = (each[..., ::-1] for each in np.linalg.eigh(carried))
        rank = int(np.sum(energies > 1e-9 * energies[0]))
        if not rank or not all(self._ignores(coupling, axes[:, rank:]) for coupling in active):
            rank, energies = problem.dim, np.ones(problem.dim)
        spreads = (fluctuations @ axes).std(axis=1).max(axis=0)
        emphasis = np.maximum(energies / energies[0], 1e-4) ** 0.25
        turns = [np.sqrt(np.linalg.eigvalsh(gram)[-1]) * spreads[0] for gram in grams]
        return axes * emphasis / spreads, rank, float(np.clip(max(turns, default=1), 1, 8))

    def _cloud(self, coupling: Coupling) -> tuple[Array, Array]:
        """Times and pilot means at which to examine a coupling."""
        last = self.problem.steps
        steps = (
            [last]
            if coupling is self.problem.terminal
            else np.unique(np.linspace(0, last - 1, 6).astype(int))
        )
        return self.problem.times[steps], self.centre[steps] + (self.means - self.centre)[-1]

    def _sensitivity(self, coupling: Coupling) -> Array:
        """E[JᵀJ] over the coupling's variance, with its Jacobian J by finite differences."""
        times, means = self._cloud(coupling)
        dim, variance = self.problem.dim, coupling(times, means).var(axis=1).sum(axis=-1).mean()
        nudge = 1e-4 * self.problem.epsilon * np.sqrt(self.problem.horizon)
        points = means.swapaxes(0, 1)[: max(4, 2**21 // (dim * dim * len(times)))]
        gram = np.zeros([dim, dim])
        for point in points[:, :, None]:
            up, down = (coupling(times, point + sign * nudge * np.eye(dim)) for sign in (1, -1))
            jacobians = (up - down) / (2 * nudge)
            gram += (jacobians @ jacobians.mT).mean(axis=0)
        return np.asarray(gram / (len(points) * (variance or 1)))

    def _ignores(self, coupling: Coupling, axes: Array) -> bool:
        """Whether long moves along `axes` leave the coupling alone. Gradients miss a jump."""
        times, means = self._cloud(coupling)
        moves = 4 * apply(axes @ axes.T, np.roll(self.means - self.centre, 1, axis=1)[-1])
        here, there = coupling(times, means), coupling(times, means + moves)
        return rms(there - here) <= 1e-3 * rms(here - here.mean(axis=1, keepdims=True))


def is_affine(ladder: list[Rung]) -> bool:
    return len(ladder) == _RUNGS and all(rung.nonlinear < 1e-7 for rung in ladder)


def starting_noise(ladder: list[Rung]) -> float | None:
    """The ε that just drowns the couplings' basins, or None if they seem to make none.

    Basins need a pull that is both nonlinear and self-reinforcing. A pull that outgrows every
    noise cannot be drowned, so continuation would not help.
    """
    strengths = [min(rung.nonlinear, 3 * rung.reinforcing) for rung in ladder]
    if not strengths or not max(strengths) > _STRONG / 3:
        return None
    level = min(_STRONG, max(strengths))
    last = max(i for i, strength in enumerate(strengths) if strength >= level)
    if last == len(ladder) - 1:
        return None
    return ladder[last].epsilon * min(2, strengths[last] / level)
