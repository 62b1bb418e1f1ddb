"""A synchronous coupling test of whether, and when, the mean reaches its stationary distribution.

Groups of paths of the population's mean are driven by the same common noise, which is what
*coupling* means here. One group has been running for a while, one begins afresh at the game's
initial mean, and one begins in each other basin of attraction. The distribution, or *law*, has
settled when all groups have the same first two moments. Paths on the same noise tend to merge, so
even a small sample shows a small difference. The simulation goes in *rounds*, whose length doubles
until the groups agree, which estimates the mixing time.

The game is nonlinear and has an infinite horizon, so its feedback was learnt on a finite interval
of time, the *window*. The window's first `problem.head` steps are the ones that the condition at
its end hardly affects, and only those were fitted. The mean may later go where it did not in
training. So the control's error, which is the feedback's relative distance from the equilibrium's,
is also measured at the means that this longer simulation reaches.
"""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.walks import paths_of
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.feedbacks.transitions import SteppedTransition
from mfg_tf.model.vectors import format_point
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.steady_state import Basin, BasinSearch, SteadyStateSearch, starting_means
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.verdict.sampled import control_error

N_STARTING_MEANS = 127
"""The number of means at which a feedback is checked. More cover the law better, and cost time."""

MAX_ROUND_STEPS = 10_000
"""The limit on one round's steps. The whole test then takes up to about half a minute."""
_PATHS = 256
"""The paths in each group. More of them cost time, and narrow the standard errors."""
_FIRST_LENGTH = 8.0
"""The length of the first round, in time constants of the linearised game."""
_COMPARED_FROM = 0.75
"""The share of a round that passes before the groups are compared."""
_SNAPSHOTS = 32
"""The number of times, in the rest of the round, over which the moments are averaged."""
_AGREEMENT = 0.03
"""The largest difference allowed in an expectation, over its standard deviation, and in the
logarithm of that deviation. A smaller limit needs longer rounds."""

_NO_STATIONARY_LAW = (
    "the population's mean has no stationary law, since one of its modes does not decay, and the "
    "feedback is known only at the means that it reaches early on"
)
_REMOTE_BASIN = (
    "the game has stable steady states near the means {} and {}, and the common noise moves the "
    "population between them too rarely for a simulation to find its share of time in each"
)
_NOT_SETTLED = "a simulation of the population has not settled by t = {:.3g}"
_RARE_SWITCHES = ", since it switches too rarely between the steady states near the means {} and {}"
_ESCAPES = "in a simulation, the population's mean leaves the region where the game is finite"
_NOT_LEARNT = (
    "the population goes on to means that the window does not reach, where the control's error is "
    "{:.1%}, over the tolerance of {:.1%}"
)


class Settling(NamedTuple):
    """The result of the coupling test."""

    time: float
    """When the law is within a few percent of its limit, or infinity if the groups never agreed."""
    failure: str
    """Why the groups never agreed, as a message for the user. It is empty if they did agree."""
    means: Array
    """A sample `[points, dim]` of the mean late in the last round, or else the initial mean."""
    steady_mean: Array
    """The steady state about which the game was linearised."""
    basins: list[Basin]
    """The game's other stable steady states. One `is_in_reach` if the common noise may carry the
    mean to it or from it, within a long simulation."""
    is_prompt: bool = False
    """Whether the groups agreed in the first two rounds, with no other basin in reach. The law then
    settles about as fast as that of the linearised game."""

    @property
    def obstacle(self) -> str:
        """The reason why the stationary law is not known, or an empty string if it is known.

        A `failure` is one such reason. The other is a basin out of reach: the groups can agree
        without ever visiting it, though in the very long run the mean spends time there.
        """
        remote = [basin for basin in self.basins if not basin.is_in_reach]
        if self.failure or not remote:
            return self.failure
        return _REMOTE_BASIN.format(format_point(self.steady_mean), format_point(remote[0].mean))


_CACHE: WeakKeyDictionary[LinearFeedback, tuple[float, Settling]] = WeakKeyDictionary()
"""For each solution, the `max_time` with which the test was run, and its result. The test is slow,
and the checks of the feedback, its cost and its steady state all need that result."""


def settling_of(solution: LinearFeedback, max_time: float = math.inf) -> Settling:
    """Returns the result of the coupling test on a learnt solution.

    The test gives up after the first round that lasts `max_time` or more, in the game's own time.
    A cached result is reused, unless the test failed then and is now allowed more time.
    """
    earlier_limit, settling = _CACHE.get(solution, (0.0, None))
    if settling is None or (settling.failure and earlier_limit < max_time):
        settling = _coupling_test(solution, max_time)
        _CACHE[solution] = max_time, settling
    return settling


def _coupling_test(solution: LinearFeedback, max_time: float) -> Settling:
    """Simulates rounds of doubling length, until the groups agree near the end of a round."""
    problem = solution.problem
    relaxation_time = solution.spectrum.of_mean.relaxation  # The mean's slowest time constant.
    start = solution.form.initial.mean
    linearised = SteadyStateSearch()(solution.form)
    steady_mean = linearised.mean
    if not linearised.is_confined:  # The linearised mean has a mode that moves and never decays.
        return Settling(math.inf, _NO_STATIONARY_LAW, start[None], steady_mean, [])
    basins = BasinSearch()(linearised)
    reachable_means = [basin.mean for basin in basins if basin.is_in_reach]
    origins = [start, *reachable_means]
    if reachable_means:
        # The start may lead to another basin, so the linearised one needs a group of its own.
        origins.append(steady_mean)
    groups = np.repeat(np.array(origins)[:, None], _PATHS, axis=1)
    fresh_group = groups[:1]
    # If the limit on steps allows, the groups are compared later than any time seen in training.
    trained_until = problem.times[problem.head]
    length = max(_FIRST_LENGTH * relaxation_time, trained_until / _COMPARED_FROM)
    first_steps = steps = min(math.ceil(length / problem.dt), MAX_ROUND_STEPS)
    transition = SteppedTransition(solution)
    noise = Noise(np.random.default_rng(0), _PATHS)
    try:
        groups = _simulate_round(transition, groups, steps, noise)[-1]  # This is the burn-in.
        while True:
            snapshots = _simulate_round(transition, np.vstack([groups, fresh_group]), steps, noise)
            groups = snapshots[-1, :-1]  # All groups but the fresh one go on to the next round.
            length = steps * problem.dt
            means = snapshots[:, 0].reshape(-1, problem.dim)
            if _groups_agree(snapshots, rounding=problem.resolution(means)):
                is_prompt = steps <= 2 * first_steps and not reachable_means
                return Settling(_COMPARED_FROM * length, "", means, steady_mean, basins, is_prompt)
            if steps == MAX_ROUND_STEPS or length >= max_time:
                break
            steps = min(2 * steps, MAX_ROUND_STEPS)
    except (FloatingPointError, Undefined):
        return Settling(math.inf, _ESCAPES, start[None], steady_mean, basins)
    failure = _NOT_SETTLED.format(length)
    if reachable_means:
        failure += _RARE_SWITCHES.format(
            format_point(steady_mean), format_point(reachable_means[0])
        )
    return Settling(math.inf, failure, means, steady_mean, basins)


def _simulate_round(
    transition: SteppedTransition, groups: Array, steps: int, noise: Noise
) -> Array:
    """Advances the `groups [groups, paths, dim]` by so many `steps`, all on the same noise.

    The result is `[snapshots, groups, paths, dim]`, at the times when the groups are compared.
    """

    def coupled_step(step: int, means: Array, noise: Noise) -> Array:
        normals = np.tile(noise.common_normals(step, transition.sources), [len(groups), 1])
        # The game does not depend on time, so every step is taken as if at time 0.
        return transition.advance(0.0, means, transition.controls(0.0, means), normals)

    keep = np.unique(np.linspace(_COMPARED_FROM * steps, steps, _SNAPSHOTS).round().astype(int))
    with np.errstate(all="ignore"):
        snapshots = simulate_paths(np.concatenate(groups), coupled_step, noise, keep)
    if not np.abs(snapshots).max() < 1e100:  # The mean is NaN, or its moments would overflow.
        raise FloatingPointError
    return snapshots.reshape(-1, *groups.shape)


def _groups_agree(snapshots: Array, rounding: float) -> bool:
    """Whether every group's two moments are near the first group's, to two standard errors.

    A distance below `rounding` cannot be told from rounding error.
    """
    reference = snapshots[:, 0]
    centre = reference.mean(axis=(0, 1))
    deviations = reference.std(axis=(0, 1))
    # A coordinate that no noise moves has no standard deviation to be measured against. It gets
    # a hundredth of its own size and of the largest deviation instead.
    fixed_scales = 1e-2 * (np.abs(centre) + deviations.max())
    is_random = reference[-1].std(axis=0) > rounding
    scales = np.maximum(np.where(is_random, deviations, fixed_scales), rounding or 1e-300)
    scores = (snapshots - centre) / scales
    # To first order, a change in half the mean square is a change in the log of the deviation.
    moments = np.concatenate([scores, scores**2 / 2], axis=-1).mean(axis=0)
    differences = moments[1:] - moments[0]
    stderrs = differences.std(axis=1) / math.sqrt(_PATHS)
    return (np.abs(differences.mean(axis=1)) + 2 * stderrs <= _AGREEMENT).all()


def objection_to_feedback(solution: LinearFeedback, means: Array, tolerance: float) -> str:
    """Checks the feedback on paths that begin at a random choice of the `means [points, dim]`.

    The result is a message that says why the feedback fails there. It is an empty string if the
    control's relative error is under the `tolerance`.
    """
    rng = np.random.default_rng(0)
    # The error is measured on the time steps, without any extrapolation to continuous time.
    policy = solution.before_extrapolation.policy
    problem = replace(solution.problem, starts=rng.choice(means, N_STARTING_MEANS))
    try:
        with np.errstate(all="ignore"):
            # The error is the size of one Newton step, in the game linearised about those paths.
            linear = Linearisation.of(Riccati.of(problem), paths_of(problem, policy))
            error = control_error(linear, policy, rng)
    except (Undefined, np.linalg.LinAlgError):
        return _ESCAPES
    return "" if error < tolerance else _NOT_LEARNT.format(error, tolerance)


def obstacle_to_stationary_law(solution: LinearFeedback, tolerance: float) -> str:
    """The reason why a learnt solution's stationary law is not known, or an empty string.

    If the law settles late, training has not seen it. The feedback must then be within `tolerance`
    on a sample of that law. It must also be so between the basins, since the feedback there sets
    how often the mean switches from one basin to another.
    """
    settling = settling_of(solution)
    if settling.obstacle or settling.is_prompt:
        return settling.obstacle
    objection = objection_to_feedback(solution, settling.means, tolerance)
    if settling.basins and not objection:
        steady_means = np.stack([settling.steady_mean, *(basin.mean for basin in settling.basins)])
        between_basins = starting_means(settling.steady_mean, steady_means)
        objection = objection_to_feedback(solution, between_basins, tolerance)
    return objection
