"""The players' spread under a private noise that multiplies, by Euler's steps on paths of the mean.

Each function takes the `times` of those steps, and at each the gain, the means and their controls.
"""

import numpy as np

from mfg_tf.arrays import Array, pick
from mfg_tf.game.affine import AffineGame
from mfg_tf.game.clocks import Grid
from mfg_tf.game.form import Form
from mfg_tf.game.scaled import own_slopes


def scaled_spreads(form: Form, times: Array, gains: Array, means: Array, controls: Array) -> Array:
    """Their covariance about the mean, averaged over the paths. The `times` are evenly spaced."""
    game = AffineGame(form, grid := Grid(form.horizon, len(times) - 1))
    (A, B, *_), (C, D) = game.matrices(at := np.arange(grid.steps)), own_slopes(game, at)
    given = {"states": means, "controls": controls, "mean_controls": controls}
    sizes = (one(times[:-1], means, **given) for one in form.scaled_noises)
    added = np.sum([one.mT @ one / one.shape[1] for one in sizes], axis=0)
    closed, apart = np.eye(form.dim) + grid.step * (A - B @ gains), C - D @ gains[:, None]
    found = [form.initial.covariance]
    for k, loop in enumerate(closed):
        shaken = np.sum(apart[k] @ found[-1] @ apart[k].mT, axis=0) + pick(added, k)
        found.append(loop @ found[-1] @ loop.T + grid.step * shaken)
    return np.array(found)


def scaled_gaps(
    form: Form,
    times: Array,
    gains: Array,
    means: Array,
    controls: Array,
    rng: np.random.Generator,
    players: int,
    kept: Array,
) -> Array:
    """x − m `[kept, paths, players, dim]`, at the steps that are `kept`."""
    shape, (A, B, *_) = (means.shape[1], players, form.dim), form.matrices(times[:-1])
    gaps = (form.initial.draw(rng, shape[0] * players) - form.initial.mean).reshape(shape)
    found = np.empty([len(kept), *shape])
    found[kept == 0] = gaps
    for k, width in enumerate(np.diff(times)[: kept.max()]):
        m, a, moves = means[k, :, None], controls[k, :, None], -gaps @ gains[k].T
        given = {"states": m + gaps, "controls": a + moves, "mean_controls": a}
        gaps = gaps + width * (gaps @ pick(A, k).T + moves @ pick(B, k).T)
        for size in form.scaled_noises:
            gaps += size(times[[k]], m, **given) * width**0.5 * rng.standard_normal([*shape[:2], 1])
        found[kept == k + 1] = gaps
    return found
