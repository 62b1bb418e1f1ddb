"""Monte Carlo simulation of a population that plays a solution, with some of its players.

A player's state x and control α are simulated as deviations from the population's mean m and mean
control ā. The feedback is linear in x, with the gain η, so α − ā = −η (x − m).

In the simplest games the gap x − m is independent of m, and the two are drawn apart. They are drawn
together if noise is multiplicative, if there are jumps or regimes, or if the players are so few
that m is their own empirical mean.
"""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.euler.multiplicative_noise import FeedbackPaths, simulate_player_gaps
from mfg_tf.exact.sampling import Impulse, sample_initial_deviations, sample_means
from mfg_tf.exact.splitting import RareEvents, SplittingSimulator, needs_splitting
from mfg_tf.feedbacks.exact import AffineSolution, by_regime
from mfg_tf.feedbacks.linear import LinearFeedback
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
    moves: Array
    """α − ā, as `[times, paths, players, controls]`."""
    weights: Array
    """The likelihood ratio so far, as `[times, paths]`. It is 1 without importance sampling."""


def population(
    solution: LinearFeedback,
    times: Array,
    rng: np.random.Generator,
    paths: int,
    counts: list[int],
    impulse: Impulse | None = None,
    favours_rare_events: bool = False,
) -> Sample:
    """Simulates the means at the `times`, and as many players of each population as `counts` says.

    If that is every player of a finite population, its mean is their empirical mean. An `impulse`
    is a shock of the common noise at time 0. With `favours_rare_events`, rare jumps and switches of
    regime are drawn by importance sampling, and averages must use the sample's weights.
    """
    form, players = solution.form, max(counts)
    shift: Array | float = impulse.shift if impulse else 0.0
    weights = np.ones([len(times), paths])
    regimes = np.zeros([len(times), paths], int)
    gaps = np.zeros([len(times), paths, 0, form.dim])
    if isinstance(solution, AffineSolution) and form.is_coupled:
        law = solution.law
        instants = law.clock.instants(times)
        if needs_splitting(law) or (form.needs_joint_moments and players):
            # The means and the players advance together, by operator splitting.
            initial_gaps = form.initial.draw(rng, paths * players) - form.initial.mean
            initial_gaps = initial_gaps.reshape(paths, players, form.dim)
            initial_offsets = _recentre_finite_populations(form, counts, initial_gaps[None], rng)
            rare_events = RareEvents(law, times) if favours_rare_events else None
            splitting = SplittingSimulator(law, rng, bool(players), rare_events)
            stretch = impulse.stretch if impulse else None
            means, regimes, gaps, weights = splitting(
                instants, form.initial.mean + initial_offsets, initial_gaps, shift, stretch
            )
        elif not players:
            means = sample_means(law, instants, rng, paths, shift)
        else:
            # With Gaussian noise, an empirical mean moves independently of the gaps to it. The two
            # share only the initial draws, so the gaps are drawn at time 0 as well.
            gaps = solution.gaps(np.append(0, times), rng, paths * players)
            gaps = gaps.reshape(len(times) + 1, paths, players, form.dim)
            initial_offsets = _recentre_finite_populations(form, counts, gaps, rng)
            means = sample_means(law, instants, rng, paths, shift, initial_offsets)
            gaps = gaps[1:]
        controls = solution.mean_controls(times, means, regimes)
    elif form.scaled_noises and players:
        means, controls, gaps = _under_multiplicative_noise(
            solution, times, rng, paths, players, shift
        )
    else:
        means, controls = solution.sample(times, rng, paths, shift)
        if players:
            gaps = solution.gaps(times, rng, paths * players)
            gaps = gaps.reshape(len(times), paths, players, -1)
    control_gaps = [
        -apply(compact(in_regime.gains(times))[:, None], gaps) for in_regime in solution.in_regimes
    ]
    return Sample(means, controls, regimes, gaps, by_regime(regimes, control_gaps), weights)


def _recentre_finite_populations(
    form: Form, counts: list[int], gaps: Array, rng: np.random.Generator
) -> Array:
    """Subtracts each finite population's empirical mean from its players' `gaps`, in place.

    `gaps` is `[times, paths, players, dim]`, and begins at time 0. The result is m − E m at that
    time, as `[paths, dim]`. If only n of N players are drawn, their mean is scaled by √(n / N) to
    have the variance of the mean of all N. Slots beyond a finite population's count are set to 0.
    """
    paths = gaps.shape[1]
    if not max(counts):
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
    solution: LinearFeedback,
    times: Array,
    rng: np.random.Generator,
    paths: int,
    players: int,
    shift: Array | float,
) -> tuple[Array, Array, Array]:
    """Returns m, ā and x − m at the `times`, when the private noise depends on x or α.

    The gaps then depend on the whole path of the mean. So the mean is simulated first, on the
    solution's own steps as well as the `times`, and the players follow it through all of them.
    """
    time_tolerance = 1e-9 * solution.form.end_time  # Times that are closer than this are merged.
    wanted_times = solution.state_times(times)
    all_times = np.union1d(solution.problem.times, wanted_times)
    all_times = all_times[np.append(np.diff(all_times) > time_tolerance, True)]
    rows = all_times.searchsorted(wanted_times - time_tolerance)
    means, controls = solution.sample(all_times, rng, paths, shift)
    mean_path = FeedbackPaths(all_times, solution.gains(all_times), means, controls)
    gaps = simulate_player_gaps(
        solution.form, mean_path, solution.is_continuous, rng, players, rows
    )
    return means[rows], controls[rows], gaps
