"""Plans a continuation (homotopy) in the size ε of the common noise.

The couplings, which are the terms of a game that depend on the population's mean, can create
several basins of attraction for that mean. With small noise, the training paths never leave the
nearest basin, and may settle in the wrong one. Continuation first solves the game with noise that
is large enough to cross between the basins. It then lowers ε geometrically, and starts each stage
from the model of the stage before.

This module chooses the levels of ε. It detects basins by a heuristic on the paths of the *pilot*,
which is a small first simulation. The heuristic measures the *pull* of the couplings: the drift
that they add to the mean, both directly and through the players' best response.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, rms
from mfg_tf.base.errors import Undefined, bad_value
from mfg_tf.config.schema import Config
from mfg_tf.learning.planning.pilot import Pilot, PilotPaths

_STRONG_PULL = 1.5
"""Noise counts as small when the couplings move the mean this many times as far as it does. A
lower threshold misses fewer basins, and spends stages on more games that need none."""
_MIN_STAGE_RATIO = 0.6
"""The smallest ratio of one stage's ε to the last one's. A ratio nearer to 1 follows the
equilibrium more safely, in more stages."""
_VANISHING_NOISE = 0.02
"""For a game with no common noise, the last positive ε as a fraction of the first."""
_NOISE_LEVELS = 20
"""The pull is measured at this many levels of noise, each twice the one before."""


class CouplingStrength(NamedTuple):
    """How strongly the pull forms basins, on the scale of a common noise of size `epsilon`.

    A part of the pull has the strength 1 if it moves the mean as far over the horizon as a noise.
    """

    epsilon: float
    depth: float
    """The strength, against that noise, of the pull that is both nonlinear and self-reinforcing.
    Basins need both properties. It is 0 in a monotone game."""
    trapping: float
    """The part of `depth` that also outweighs the players' own feedback, as a strength against the
    pilot's noise. Only such a basin can trap the mean."""


def _coupling_strength(paths: PilotPaths, stretch: float) -> CouplingStrength:
    """Measures the pull on the scale of a noise that is `stretch` times that of the pilot `paths`.

    The pull is evaluated on pairs of random shifts of the average path, and at their midpoints.
    """
    problem = paths.riccati.problem
    centre = paths.sample.centre
    first = stretch * paths.sample.deviations.means[-1]
    second = np.roll(first, 1, axis=0)
    shifts = np.concatenate([first, second, (first + second) / 2])
    couplings = problem.field(centre.means + shifts, centre.controls.repeat(len(shifts), axis=1))
    # The pull is b − B h, where b is the drift's coupling. The best response to the couplings has
    # the control −(η x + h), which enters the drift through the matrix B.
    best_intercepts = paths.riccati.targets(couplings)
    pulls = -problem.tilt(best_intercepts, couplings.drift)
    # Adding zero broadcasts a pull that is the same on every path.
    first_pull, second_pull, midpoint_pull = np.split(pulls + 0 * shifts, 3, axis=1)

    epsilon = stretch * problem.epsilon
    # This constant speed moves the mean as far over the horizon as the noise does.
    noise_speed = epsilon / np.sqrt(problem.horizon)
    second_difference = rms(first_pull + second_pull - 2 * midpoint_pull) / np.sqrt(problem.dim)
    separation = first - second
    direction = separation / np.linalg.norm(separation, axis=1, keepdims=True)
    pull_difference = (first_pull - second_pull).mean(axis=0)
    # One step of the players' own feedback multiplies a separation by about this matrix.
    closed_loop = paths.riccati.closed.mean(axis=0)
    feedback_difference = (apply(closed_loop, separation) - separation) / problem.dt

    def outward(drift_difference: Array) -> float:
        """Measures the part of a difference in drift that increases the separation."""
        speeds = np.sum(drift_difference * direction, axis=1, keepdims=True)
        return rms(np.maximum(speeds, 0)) / noise_speed

    # The second difference is the part of the pull that no affine function of the mean explains.
    # The pull's outward part drives two populations with different means apart. It counts three
    # times, so that even a weak one makes a nonlinear pull a basin.
    depth = min(second_difference / noise_speed, 3 * outward(pull_difference))
    trapping = min(depth, 3 * outward(pull_difference + feedback_difference))
    return CouplingStrength(epsilon, depth, trapping * stretch)


def coupling_strengths(paths: PilotPaths) -> list[CouplingStrength]:
    """Measures the pull at the pilot's ε and at each doubling, while the couplings are defined."""
    measured = []
    with contextlib.suppress(Undefined), np.errstate(all="ignore"):
        for stretch in 2.0 ** np.arange(_NOISE_LEVELS):
            measured.append(_coupling_strength(paths, stretch))
    return measured


def noise_to_cross_basins(measured: list[CouplingStrength]) -> float | None:
    """Returns the ε that just outweighs the basins, or None if continuation would not help.

    `measured` comes from `coupling_strengths`. Continuation does not help if there are no basins,
    or if the pull outgrows every level of noise.
    """
    if not any(
        3 * level.depth > _STRONG_PULL and level.trapping > _STRONG_PULL for level in measured
    ):
        return None
    threshold = min(_STRONG_PULL, max(level.depth for level in measured))
    *_, last_deep = (level for level in measured if level.depth >= threshold)
    if last_deep is measured[-1]:
        return None
    # The depth falls about as 1 / ε, so this is where it meets the threshold.
    return last_deep.epsilon * min(2, last_deep.depth / threshold)


def _geometric_stages(start: float, epsilon: float) -> list[float]:
    """Lists levels that fall geometrically from `start` towards the game's own `epsilon`.

    The list does not include `epsilon`, and is empty if `start` is close to it.
    """
    end = epsilon or _VANISHING_NOISE * start
    if not start or start < 1.5 * end:
        return []
    count = math.ceil(math.log(end / start) / math.log(_MIN_STAGE_RATIO))
    levels = [float(f"{level:.3g}") for level in np.geomspace(start, end, count + 1)]
    return levels[:-1] if epsilon else levels


def choose_stages(config: Config, pilot: Pilot) -> list[float]:
    """Lists the values of ε at which to train before the game's own.

    The setting `continuation` may list them, or be true to have them chosen. If it is not set, they
    are chosen only where the game seems to have basins.
    """
    problem = pilot.problem
    epsilon = problem.epsilon
    if isinstance(config.continuation, list):
        levels = [*config.continuation, epsilon]
        if levels[-2:-1] == [epsilon]:  # The user's list may end with the game's own level.
            levels.pop()
        if (np.diff(levels) >= 0).any():
            raise bad_value("continuation", config.continuation, "must fall towards game.epsilon")
        return levels[:-1]
    if config.continuation:
        # With no common noise, a tiny one lets the pilot measure the couplings around its path.
        measured = coupling_strengths(pilot.at(epsilon or 1e-4 * _natural_noise(pilot)))
        start = noise_to_cross_basins(measured)
        if start is None:
            start = min(_natural_noise(pilot), measured[-1].epsilon if measured else 0)
        return _geometric_stages(max(start, 2 * epsilon), epsilon)

    # The user has turned continuation off, or has chosen the basin by starting from another run.
    if "continuation" in config.model_fields_set or config.start_from:
        return []
    # More noise does not help a social planner, and continuation needs a finite horizon.
    if not (problem.objective.is_eased_by_noise and problem.ending.allows_continuation):
        return []
    # Each stage needs fresh paths. A black box hides the pull, and an affine game has no basins.
    can_sample_directly = config.algorithm in (2, 3) and config.sampling != "weighted"
    if not can_sample_directly or problem.form.box or problem.form.is_affine:
        return []
    # The pilot may offer paths in more than one place, and basins near any of them count.
    starts = (
        noise_to_cross_basins(coupling_strengths(paths)) or 0 for paths in pilot.visits(epsilon)
    )
    return _geometric_stages(max(starts), epsilon)


def _natural_noise(pilot: Pilot) -> float:
    """Returns the ε that moves the mean as far as the feedback's intercept does without noise.

    The intercept is the part of a control that does not depend on the player's state. If it
    vanishes, as at some equilibria, the result is the size of the private noise, or else 1.
    """
    size = pilot.at(0).largest_intercept * math.sqrt(pilot.problem.horizon)
    return size if size > 1e-9 else pilot.problem.sigma or 1
