"""The players' spread under a private noise that multiplies, on some paths of the mean."""

import math
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array, pick
from mfg_tf.game.form import Form
from mfg_tf.game.scaled import own_slopes_at

_STEP, _MOST_STEPS = 0.01, 20_000
"""In continuous time: of a player's steps in time constants, and over the horizon."""


class MeanPath(NamedTuple):
    """At each of some `times`: the gain, and the means and their controls `[times, paths, ·]`."""

    times: Array
    gains: Array
    means: Array
    controls: Array


def scaled_spreads(form: Form, along: MeanPath) -> Array:
    """Their covariance about the mean, averaged over the paths. The times are Euler's steps."""
    times, gains, means, controls = along
    (A, B, *_), (C, D) = form.matrices(times), own_slopes_at(form, times)
    widths = np.diff(times, append=form.horizon)[:, None, None]
    given = {"states": means, "controls": controls, "mean_controls": controls}
    sizes = (one(times, means, **given) for one in form.scaled_noises)
    added = np.sum([one.mT @ one / one.shape[1] for one in sizes], axis=0)
    closed, apart = np.eye(form.dim) + widths * (A - B @ gains), C - D @ gains[:, None]
    found = [form.initial.covariance]
    for k, loop in enumerate(closed):
        shaken = np.sum(apart[k] @ found[-1] @ apart[k].mT, axis=0) + pick(added, k)
        found.append(loop @ found[-1] @ loop.T + widths[k] * shaken)
    return np.array(found)


def scaled_gaps(
    form: Form,
    along: MeanPath,
    is_continuous: bool,
    rng: np.random.Generator,
    players: int,
    kept: Array,
) -> Array:
    """x − m `[kept, paths, players, dim]`, at the times with those indices."""
    shape, (A, B, *_) = (along.means.shape[1], players, form.dim), form.matrices(along.times[:-1])
    rates = np.abs(np.linalg.eigvals(A - B @ along.gains[:-1])).max(axis=1)
    gaps = (form.initial.draw(rng, shape[0] * players) - form.initial.mean).reshape(shape)
    found, most = np.empty([len(kept), *shape]), _MOST_STEPS / len(rates) * is_continuous
    found[kept == 0] = gaps
    for k, width in enumerate(np.diff(along.times)[: kept.max()]):
        count = max(math.ceil(min(width * rates[k] / _STEP, most)), 1)
        for later in np.arange(count) / count:
            time, gain, m, a = ((1 - later) * one[k] + later * one[k + 1] for one in along)
            m, a, moves = m[:, None], a[:, None], -gaps @ gain.T
            given = {"states": m + gaps, "controls": a + moves, "mean_controls": a}
            gaps = gaps + width / count * (gaps @ pick(A, k).T + moves @ pick(B, k).T)
            for size in form.scaled_noises:
                noise = rng.normal(0, (width / count) ** 0.5, [*shape[:2], 1])
                gaps += size(np.array([time]), m, **given) * noise
        found[kept == k + 1] = gaps
    return found
