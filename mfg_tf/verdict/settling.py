"""Whether, and when, a population under common noise reaches its long-run law.

It is a coupling test. Groups of paths are driven by the same noise: one that has been running for a
while, one that begins afresh at the game's start, and one in each other basin. The law has settled
when all of them have the same first two moments. Paths on the same noise tend to merge, so a small
sample shows a small gap. The length of the simulation doubles until the groups agree.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.walks import paths_of
from mfg_tf.newton.basins import Basin, BasinSearch, starting_means
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.steady_state import AnchorSearch
from mfg_tf.quadratic.vectors import show
from mfg_tf.solutions.solution import Solution
from mfg_tf.solutions.transitions import SteppedTransition
from mfg_tf.verdict.sampled import control_error

_NO_LAW = (
    "the population's mean has no stationary law, since one of its modes does not decay, and the "
    "feedback is known only at the means that it reaches early on"
)
_REMOTE = (
    "the game has stable steady states near the means {} and {}, and the common noise moves the "
    "population between them too rarely for a simulation to find its share of time in each"
)
_SLOW = "a simulation of the population has not settled by t = {:.3g}"
_SWITCHING = ", since it switches too rarely between the steady states near the means {} and {}"
_ESCAPES = "in a simulation, the population's mean leaves the region where the game is finite"
_UNLEARNT = (
    "the population goes on to means that the window does not reach, where the control's error is "
    "{:.1%}, over the tolerance of {:.1%}"
)


class Settling(NamedTuple):
    """The outcome of the test."""

    time: float
    """When the law is within a few percent of its limit. It is infinite if that was not seen."""
    failure: str
    """If so, the reason."""
    means: Array
    """`[points, dim]`: a sample of the mean at the end of the simulation."""
    home: Array
    """The steady state about which the game was linearised."""
    basins: list[Basin]
    is_prompt: bool
    """Whether it settled as soon as the linearised game does, and has no other basin in reach."""

    @property
    def obstacle(self) -> str:
        """Why the long-run law is not known, or nothing if it is."""
        remote = [basin for basin in self.basins if not basin.is_in_reach]
        if remote and not self.failure:
            return _REMOTE.format(show(self.home), show(remote[0].mean))
        return self.failure


_FOUND: WeakKeyDictionary[Solution, tuple[float, Settling]] = WeakKeyDictionary()
"""The verdict, the cost and the steady state all ask. Each entry has the limit that it ran to."""


def settling_of(solution: Solution, most_time: float = math.inf) -> Settling:
    """The test, for a learnt solution. It gives up once it has simulated `most_time`."""
    limit, found = _FOUND.get(solution, (0.0, None))
    if found is None or (found.failure and limit < most_time):
        found = CouplingTest()(solution, most_time)
        _FOUND[solution] = most_time, found
    return found


@dataclass(frozen=True)
class CouplingTest:
    paths: int = 256
    first_length: float = 8.0
    """In time constants of the linearised game. The groups are compared over the last quarter."""
    most_steps: int = 10_000
    """In one round. The whole test then takes up to about half a minute."""
    agreement: float = 0.03
    """The largest gap in a mean, over its standard deviation, and in the logarithm of that."""
    snapshots: int = 32

    def __call__(self, solution: Solution, most_time: float) -> Settling:
        problem, pace, start = solution.problem, solution.pace.of_mean, solution.form.initial.mean
        anchor = AnchorSearch()(solution.form)
        if not anchor.is_confined:
            return Settling(math.inf, _NO_LAW, start[None], anchor.mean, [], False)
        basins = BasinSearch()(anchor)
        others = [basin.mean for basin in basins if basin.is_in_reach]
        # The start may lead elsewhere long before the window's own steady state is left.
        sources = [start, *others, *([anchor.mean] if others else [])]
        groups = np.repeat(np.array(sources)[:, None], self.paths, axis=1)
        length = max(self.first_length * pace.relaxation, problem.times[problem.head] / 0.75)
        first = steps = min(math.ceil(length / problem.dt), self.most_steps)
        transition, rng, fresh = SteppedTransition(solution), np.random.default_rng(0), groups[:1]
        try:
            groups = self._run(transition, groups, steps, rng)[-1]
            while True:
                late = self._run(transition, np.concatenate([groups, fresh]), steps, rng)
                groups, length = late[-1, :-1], steps * problem.dt
                means = late[:, 0].reshape(-1, problem.dim)
                if self._agree(late, problem.resolution(means)):
                    is_prompt = steps <= 2 * first and not others
                    return Settling(0.75 * length, "", means, anchor.mean, basins, is_prompt)
                if steps == self.most_steps or length >= most_time:
                    break
                steps = min(2 * steps, self.most_steps)
        except (FloatingPointError, Undefined):
            return Settling(math.inf, _ESCAPES, start[None], anchor.mean, basins, False)
        failure = _SLOW.format(length)
        if others:
            failure += _SWITCHING.format(show(anchor.mean), show(others[0]))
        return Settling(math.inf, failure, means, anchor.mean, basins, False)

    def _run(
        self, transition: SteppedTransition, groups: Array, steps: int, rng: np.random.Generator
    ) -> Array:
        """Snapshots `[snapshots, groups, paths, dim]` of the last quarter of so many `steps`."""
        kept = set(np.linspace(0.75 * steps, steps, self.snapshots).round().astype(int).tolist())
        means, snapshots = groups.reshape(-1, groups.shape[-1]), []
        for step in range(1, steps + 1):
            normals = rng.standard_normal([self.paths, transition.sources])
            with np.errstate(all="ignore"):
                controls = transition.controls(0.0, means)
                means = transition.advance(0.0, means, controls, np.tile(normals, [len(groups), 1]))
            if step in kept:
                if not np.abs(means).max() < 1e100:
                    raise FloatingPointError
                snapshots.append(means.reshape(groups.shape))
        return np.array(snapshots)

    def _agree(self, late: Array, resolution: float) -> bool:
        """Whether each group's two moments are near the first's, by two standard errors."""
        deviations = late - late[:, 0].mean(axis=(0, 1))
        sizes = late[:, 0].std(axis=(0, 1))
        # A coordinate that no noise moves comes to rest, and is compared with its own way there.
        floor = 1e-2 * np.abs(late[:, 0].mean(axis=(0, 1))) + 1e-2 * sizes.max()
        is_random = late[-1, 0].std(axis=0) > resolution
        scores = deviations / np.maximum(np.where(is_random, sizes, floor), resolution or 1e-300)
        moments = np.concatenate([scores, scores**2 / 2], axis=-1).mean(axis=0)
        gaps = moments[1:] - moments[0]
        bounds = np.abs(gaps.mean(axis=1)) + 2 * gaps.std(axis=1) / math.sqrt(self.paths)
        return bool((bounds <= self.agreement).all())


def objection_to_feedback(solution: Solution, means: Array, tolerance: float) -> str:
    """Judges the feedback on paths that begin at some of the `means`. It is empty if it passes."""
    rng, policy = np.random.default_rng(0), solution.stepped.policy
    problem = replace(solution.problem, starts=rng.choice(means, 127))
    try:
        with np.errstate(all="ignore"):
            linear = Linearisation.of(Riccati.of(problem), paths_of(problem, policy))
            error = control_error(linear, policy, rng)
    except (Undefined, np.linalg.LinAlgError):
        return _ESCAPES
    return "" if error < tolerance else _UNLEARNT.format(error, tolerance)


def obstacle_to_limit(solution: Solution, tolerance: float) -> str:
    """Why the long-run law of a learnt solution is not known, or nothing if it is.

    Unless the window has shown that law, the feedback is judged on it and between the basins.
    """
    found = settling_of(solution)
    if found.obstacle or found.is_prompt:
        return found.obstacle
    objection = objection_to_feedback(solution, found.means, tolerance)
    if found.basins and not objection:
        steady_states = np.stack([found.home, *(basin.mean for basin in found.basins)])
        between = starting_means(found.home, steady_states)
        objection = objection_to_feedback(solution, between, tolerance)
    return objection
