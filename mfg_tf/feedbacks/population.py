"""Monte Carlo simulation of a population that plays a feedback, with some of its players.

A player's state x and control α are simulated as *gaps* to the population's mean m and mean control
ā. The feedback is linear in x, so α − ā = −η (x − m) for a matrix η, which is called the gain.

In the simplest games the gap x − m is independent of m, and each is drawn by the feedback's own
scheme: Euler–Maruyama, the midpoint rule, or an exact Gaussian transition. They are drawn together
if noise is multiplicative, if there are jumps or regimes, or if the players are so few that m is
their own empirical mean. Only an exact solution allows the last three, and is then simulated from
its `Law`, which is the affine game with the feedback and the population's moments. The law's
`clock` converts times to the instants in which it counts, such as the numbers of steps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.base.errors import bad_value
from mfg_tf.euler.multiplicative_noise import FeedbackPaths, simulate_player_gaps
from mfg_tf.exact.sampling import (
    Impulse,
    InitialCondition,
    common_noise_count,
    sample_initial_deviations,
    sample_mean_paths,
)
from mfg_tf.exact.splitting import RareEvents, SplittingSimulator, needs_splitting
from mfg_tf.feedbacks.exact import by_regime
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.form import Form


class Sample(NamedTuple):
    """Simulated paths of a population. Each path has its own draw of the common noise."""

    means: Array
    """m, as `[times, paths, dim]`."""
    controls: Array
    """ā, as `[times, paths, controls]`."""
    regimes: Array
    """The number of the regime, as `[times, paths]`."""
    gaps: Array
    """x − m, as `[times, paths, players, dim]`."""
    control_gaps: Array
    """α − ā, as `[times, paths, players, controls]`."""
    weights: Array
    """The likelihood ratio so far, as `[times, paths]`. It is 1 without importance sampling."""


def sample_population(
    feedback: LinearFeedback,
    times: Array,
    noise: Noise,
    start: Array | None,
    counts: list[int],
    impulse: Impulse | None = None,
    favours_rare_events: bool = False,
) -> Sample:
    """Simulates the means at the `times`, and as many players of each population as `counts` says.

    If that is every player of a finite population, its mean is their empirical mean.

    Args:
        feedback: what every player plays.
        times: when to record the sample.
        noise: the number of paths and their random numbers. Any given normals have a row for each
            step of `feedback.problem`, and a column for each common Brownian motion. A scheme in
            continuous time draws what happens within those steps conditionally on them. Jumps,
            regimes and private noises are always drawn.
        start: the initial mean `[dim]`, to which the players' initial distribution is shifted. None
            stands for the game's own.
        counts: the number of players to simulate in each population.
        impulse: a shock of the common noise at time 0.
        favours_rare_events: whether to draw rare jumps and switches of regime by importance
            sampling. Averages must then use the sample's weights.

    Raises:
        InputError: `start` or the given normals do not fit the game.
    """
    form = feedback.form
    # The law is needed only if a player's Riccati equation is coupled to that of the means.
    law = feedback.law if form.is_coupled else None
    paths, players = noise.paths, max(counts)
    noise = _with_columns_for_jumps(feedback, noise)
    initial = InitialCondition.of(form, _checked_start(form, start), impulse)
    weights = np.ones([len(times), paths])
    regimes = np.zeros([len(times), paths], int)
    gaps = np.zeros([len(times), paths, 0, form.dim])

    def independent_gaps(times: Array) -> Array:
        """Draws gaps `[times, paths, players, dim]` that do not depend on the mean's path."""
        gaps = feedback.gaps(times, noise.rng, paths * players)
        return gaps.reshape(len(times), paths, players, form.dim)

    if law and (needs_splitting(law) or (form.needs_joint_moments and players)):
        # The mean has no exact Gaussian transition, or the gaps are not independent of it. So the
        # means and the players advance together, by operator splitting.
        gaps = form.initial.draw(noise.rng, paths * players) - form.initial.mean
        gaps = gaps.reshape(paths, players, form.dim)
        deviations = _recentre_finite_populations(form, counts, gaps[None], noise.rng)
        rare_events = RareEvents(law, times) if favours_rare_events else None
        splitting = SplittingSimulator(law, noise, bool(players), rare_events)
        instants = law.clock.instants(times)
        means, regimes, gaps, weights = splitting(instants, initial, deviations, gaps)
        controls = feedback.mean_controls(times, means, regimes)
    elif law and players:
        # With Gaussian noise, an empirical mean moves independently of the gaps to it. The two
        # share only the initial draws, so the gaps are drawn at time 0 as well.
        gaps = independent_gaps(np.append(0, times))
        deviations = _recentre_finite_populations(form, counts, gaps, noise.rng)
        gaps = gaps[1:]
        means = sample_mean_paths(law, law.clock.instants(times), noise, initial, deviations)
        controls = feedback.mean_controls(times, means)
    elif form.scaled_noises and players:  # The private noise depends on x or α.
        means, controls, gaps = _under_multiplicative_noise(
            feedback, times, noise, initial, players
        )
    else:
        means, controls = feedback.sample_means(times, noise, initial)
        if players:
            gaps = independent_gaps(times)
    control_gaps = [
        -apply(compact(in_regime.gains(times))[:, None], gaps) for in_regime in feedback.in_regimes
    ]
    return Sample(means, controls, regimes, gaps, by_regime(regimes, control_gaps), weights)


def _checked_start(form: Form, start: Array | None) -> Array | None:
    """Returns `start` as an array of floats, and refuses any that is not a finite mean."""
    if start is None:
        return None
    mean = np.asarray(start, float)
    if mean.shape != (form.dim,) or not np.isfinite(mean).all():
        raise bad_value("start", start, f"must be a finite mean of the shape [{form.dim}]")
    return mean


def _with_columns_for_jumps(feedback: LinearFeedback, noise: Noise) -> Noise:
    """Checks any given normals, and pads them so that each common noise has a column.

    The columns of the jumps are zeros, which no scheme uses.
    """
    if noise.common is None:
        return noise
    form = feedback.form
    is_brownian = [
        name not in form.jump_names
        for name, variable in form.symbols.common_noises.items()
        for _ in range(variable.size)
    ]
    noise.check_common(feedback.problem.steps, sum(is_brownian))
    padded = np.zeros([*noise.common.shape[:2], common_noise_count(form)])
    padded[..., np.flatnonzero(is_brownian)] = noise.common
    return replace(noise, common=padded)


def _recentre_finite_populations(
    form: Form, counts: list[int], gaps: Array, rng: np.random.Generator
) -> Array:
    """Subtracts each finite population's empirical mean from its players' `gaps`, in place.

    `gaps` is `[times, paths, players, dim]`, and begins at time 0. The result is m − E m at that
    time, as `[paths, dim]`. If only n of N players are drawn, their mean is scaled by √(n / N) to
    have the variance of the mean of all N. Slots beyond a finite population's count are set to 0.
    """
    paths = gaps.shape[1]
    if not max(counts):  # No player is simulated, so m − E m is drawn directly.
        return sample_initial_deviations(form, rng, paths)
    initial_offsets = np.zeros([paths, form.dim])
    for group, (states, _), count in zip(form.populations, form.blocks, counts, strict=True):
        if group.players < math.inf:
            empirical_means = gaps[:, :, :count, states].mean(axis=2, keepdims=True)
            initial_offsets[:, states] = empirical_means[0, :, 0] * math.sqrt(count / group.players)
            gaps[..., states] -= empirical_means
            gaps[:, :, count:, states] = 0
    return initial_offsets


def _under_multiplicative_noise(
    feedback: LinearFeedback, times: Array, noise: Noise, start: InitialCondition, players: int
) -> tuple[Array, Array, Array]:
    """Returns m, ā and x − m at the `times`, when the private noise depends on x or α.

    The gaps then depend on the whole path of the mean. So the mean is simulated first, on the
    feedback's own steps as well as the `times`, and the players follow it through all of them.
    """
    time_tolerance = 1e-9 * feedback.form.end_time  # Times that are closer than this are merged.
    wanted_times = feedback.state_times(times)
    all_times = np.union1d(feedback.problem.times, wanted_times)
    all_times = all_times[np.append(np.diff(all_times) > time_tolerance, True)]
    rows = all_times.searchsorted(wanted_times - time_tolerance)
    means, controls = feedback.sample_means(all_times, noise, start)
    mean_path = FeedbackPaths(all_times, feedback.gains(all_times), means, controls)
    gaps = simulate_player_gaps(
        feedback.form, mean_path, feedback.is_continuous, noise.rng, players, rows
    )
    return means[rows], controls[rows], gaps
