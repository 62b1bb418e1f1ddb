"""Whether a game has basins that small noise cannot leave, and the levels of noise that can."""

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import apply, rms
from mfg_tf.base.errors import Undefined, bad_value
from mfg_tf.config.schema import Config
from mfg_tf.learning.planning.pilot import Pilot, PilotPaths


class Strength(NamedTuple):
    """How far the couplings move the mean, over how far a noise of size `epsilon` does."""

    epsilon: float
    nonlinear: float
    """The part of their pull that no affine function explains."""
    reinforcing: float
    """The part that drives two populations apart. It is 0 in a monotone game."""
    repelling: float
    """What is left of that against the players' own feedback, which draws them together."""


def _strength(paths: PilotPaths, stretch: float) -> Strength:
    """Compares the pull of the couplings with noise `stretch` times the pilot's."""
    problem, centre = paths.riccati.problem, paths.sample.centre
    first = stretch * (paths.sample.means - centre.means)[-1]
    second = np.roll(first, 1, axis=0)
    shifts = np.concatenate([first, second, (first + second) / 2])
    field = problem.field(centre.means + shifts, centre.controls.repeat(len(shifts), axis=1))
    pulls = -problem.tilt(paths.riccati.targets(field), field.drift)
    pulls = np.split(pulls + 0 * shifts, 3, axis=1)
    epsilon = stretch * problem.epsilon
    noise = epsilon / np.sqrt(problem.horizon)
    bent = rms(pulls[0] + pulls[1] - 2 * pulls[2]) / np.sqrt(problem.dim)
    apart = (first - second) / np.linalg.norm(first - second, axis=1, keepdims=True)
    pushed = (pulls[0] - pulls[1]).mean(axis=0)
    restored = apply(paths.riccati.closed.mean(axis=0), first - second) - (first - second)
    outward = (
        rms(np.maximum(np.sum(one * apart, axis=1, keepdims=True), 0)) / noise
        for one in (pushed, pushed + restored / problem.dt)
    )
    return Strength(epsilon, bent / noise, *outward)


def strengths(paths: PilotPaths, doublings: int = 20) -> list[Strength]:
    """The strength at ever larger ε, for as long as the couplings are defined there."""
    found = []
    with contextlib.suppress(Undefined), np.errstate(all="ignore"):
        for stretch in 2.0 ** np.arange(doublings):
            found.append(_strength(paths, stretch))
    return found


@dataclass(frozen=True)
class Continuation:
    strong: float = 1.5
    """Noise is small when the couplings move the mean this many times as far as it does."""
    ratio: float = 0.6
    """The fall of ε from one stage to the next, at most."""
    vanishing: float = 0.02
    """On the way to ε = 0, the last noisy stage as a fraction of the first."""

    def start(self, found: list[Strength]) -> float | None:
        """The ε that just drowns the couplings' basins, or None if they seem to make none.

        Basins need a pull that is both nonlinear and self-reinforcing. A pull that outgrows every
        noise cannot be drowned, so continuation would not help.
        """
        depths = [min(one.nonlinear, 3 * one.reinforcing) for one in found]
        # A shallow basin, which the players' feedback or the game's noise outweighs, holds no one.
        reaches = [
            min(depth, 3 * one.repelling) * one.epsilon / found[0].epsilon
            for depth, one in zip(depths, found, strict=True)
        ]
        pairs = zip(depths, reaches, strict=True)
        if not any(3 * depth > self.strong < reach for depth, reach in pairs):
            return None
        level = min(self.strong, max(depths))
        last = max(i for i, depth in enumerate(depths) if depth >= level)
        if last == len(found) - 1:
            return None
        return found[last].epsilon * min(2, depths[last] / level)

    def stages(self, start: float, epsilon: float) -> list[float]:
        end = epsilon or self.vanishing * start
        if not start or start < 1.5 * end:
            return []
        count = math.ceil(math.log(end / start) / math.log(self.ratio))
        levels = [float(f"{level:.3g}") for level in np.geomspace(start, end, count + 1)]
        return levels[:-1] if epsilon else levels


def choose_stages(config: Config, pilot: Pilot) -> list[float]:
    """The values of ε to solve at before the game's own."""
    epsilon, rule = pilot.problem.epsilon, Continuation()
    if isinstance(config.continuation, list):
        levels = [*config.continuation, epsilon]
        if levels[-2:-1] == [epsilon]:
            levels.pop()
        if (np.diff(levels) >= 0).any():
            raise bad_value("continuation", config.continuation, "must fall towards game.epsilon")
        return levels[:-1]
    if config.continuation:
        # With no common noise, a nominal one lets the pilot feel the couplings around its path.
        found = strengths(pilot.at(epsilon or 1e-4 * _natural_noise(pilot)))
        start = rule.start(found)
        if start is None:
            start = min(_natural_noise(pilot), found[-1].epsilon if found else 0)
        return rule.stages(max(start, 2 * epsilon), epsilon)
    is_open = "continuation" not in config.model_fields_set and not config.start_from
    # A planner's couplings grow with the mean, so more noise makes its problem harder.
    is_open = is_open and not (pilot.problem.planner or pilot.problem.window)
    can_sample = config.algorithm in (2, 3) and config.sampling != "weighted"
    if is_open and can_sample and pilot.sees_couplings and not pilot.problem.form.is_affine:
        starts = (rule.start(strengths(paths)) or 0 for paths in pilot.visits(epsilon))
        return rule.stages(max(starts), epsilon)
    return []


def _natural_noise(pilot: Pilot) -> float:
    """The ε whose reach is that of the intercept, in a game with no noise to set a scale."""
    size = pilot.at(0).pull * math.sqrt(pilot.problem.horizon)
    return size if size > 1e-9 else pilot.problem.sigma or 1  # It is 0 on some equilibria.
