"""A population that plays any solution: its means, its regimes, and some of its players."""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.euler.scaled_spread import MeanPath, scaled_gaps
from mfg_tf.exact.rare_events import RareEvents
from mfg_tf.exact.sampling import first_gaps, sample_means
from mfg_tf.exact.shocks import Impulse
from mfg_tf.exact.splitting import Splitting, needs_splitting
from mfg_tf.quadratic.form import Form
from mfg_tf.solutions.affine_solution import AffineSolution, by_regime
from mfg_tf.solutions.solution import Solution


class Sample(NamedTuple):
    """Each is `[times, paths, …]`. The gaps and the moves then have an axis of players."""

    means: Array
    controls: Array
    regimes: Array
    gaps: Array
    """x − m"""
    moves: Array
    """α − ā"""
    weights: Array
    """The likelihood ratio of each path so far. It is 1 unless rare events were made likelier."""


def population(
    solution: Solution,
    times: Array,
    rng: np.random.Generator,
    paths: int,
    counts: list[int],
    impulse: Impulse | None = None,
    favours_rare_events: bool = False,
) -> Sample:
    """With so many players of each kind. Where that is all of them, the mean is their own."""
    weights = np.ones([len(times), paths])
    shift: Array | float = impulse.shift if impulse else 0.0
    form, most = solution.form, max(counts)
    regimes, gaps = np.zeros([len(times), paths], int), np.zeros([len(times), paths, 0, form.dim])
    if isinstance(solution, AffineSolution) and form.is_coupled:
        at = solution.law.clock.instants(times)
        if needs_splitting(solution.law) or (form.needs_joint_moments and most):
            starts = form.initial.draw(rng, paths * most) - form.initial.mean
            starts = starts.reshape(paths, most, form.dim)
            first = _centre(form, counts, starts[None], rng)
            rare = RareEvents(solution.law, times) if favours_rare_events else None
            splitting = Splitting(solution.law, rng, bool(most), rare)
            stretch = impulse.stretch if impulse else None
            means, regimes, gaps, weights = splitting(
                at, form.initial.mean + first, starts, shift, stretch
            )
        elif not most:
            means = sample_means(solution.law, at, rng, paths, shift)
        else:
            gaps = solution.gaps(np.append(0, times), rng, paths * most)
            first = _centre(
                form, counts, gaps := gaps.reshape(len(times) + 1, paths, most, form.dim), rng
            )
            means, gaps = sample_means(solution.law, at, rng, paths, shift, first), gaps[1:]
        controls = solution.mean_controls(times, means, regimes)
    elif form.scaled_noises and most:
        means, controls, gaps = _with_scaled_gaps(solution, times, rng, paths, most, shift)
    else:
        means, controls = solution.sample(times, rng, paths, shift)
        if most:
            gaps = solution.gaps(times, rng, paths * most).reshape(len(times), paths, most, -1)
    each = [-apply(compact(one.gains(times))[:, None], gaps) for one in solution.in_regimes]
    return Sample(means, controls, regimes, gaps, by_regime(regimes, each), weights)


def _centre(form: Form, counts: list[int], gaps: Array, rng: np.random.Generator) -> Array:
    """Takes each finite population's own mean out of its `gaps`, and returns that at the start."""
    if not max(counts):
        return first_gaps(form, rng, gaps.shape[1])
    first = np.zeros([gaps.shape[1], form.dim])
    for one, (x, _), count in zip(form.populations, form.blocks, counts, strict=True):
        if one.players < math.inf:
            centres = gaps[:, :, :count, x].mean(axis=2, keepdims=True)
            first[:, x] = centres[0, :, 0] * math.sqrt(count / one.players)
            gaps[..., x] -= centres
            gaps[:, :, count:, x] = 0
    return first


def _with_scaled_gaps(
    solution: Solution,
    times: Array,
    rng: np.random.Generator,
    paths: int,
    players: int,
    shift: Array | float,
) -> tuple[Array, Array, Array]:
    """The players follow the mean through each of the solution's steps."""
    near = 1e-9 * solution.form.horizon
    steps = np.union1d(solution.problem.times, wanted := solution.state_times(times))
    steps = steps[np.append(np.diff(steps) > near, True)]
    rows, (means, controls) = (
        steps.searchsorted(wanted - near),
        solution.sample(steps, rng, paths, shift),
    )
    along = MeanPath(steps, solution.gains(steps), means, controls)
    gaps = scaled_gaps(solution.form, along, solution.is_continuous, rng, players, rows)
    return means[rows], controls[rows], gaps
