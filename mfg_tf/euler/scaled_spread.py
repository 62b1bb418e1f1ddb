"""The players' spread under a private noise that multiplies, on some paths of the mean."""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.euler.scaled import own_slopes_at
from mfg_tf.exact.stepping import DRIFT_STEP, NOISE_STEP, check_step_count
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.vectors import Vector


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
    shape = along.means.shape[1], players, form.dim
    gaps = (form.initial.draw(rng, shape[0] * players) - form.initial.mean).reshape(shape)
    found, along = np.empty([len(kept), *shape]), MeanPath(*(x[: kept.max() + 1] for x in along))
    found[kept == 0] = gaps
    counts = _step_counts(form, along) if is_continuous and kept.max() else None
    for k, width in enumerate(np.diff(along.times)):
        if counts is None:
            gaps = _euler_step(form, _within(along, k, 0.0), width, gaps, rng)
        else:
            for share in (np.arange(counts[k]) + 0.5) / counts[k]:
                gaps = _split_step(form, _within(along, k, share), width / counts[k], gaps, rng)
        found[kept == k + 1] = gaps
    return found


def _within(along: MeanPath, step: int, share: float) -> MeanPath:
    """The path at one time, a `share` of the way through a `step`."""
    return MeanPath(*((1 - share) * x[step, None] + share * x[step + 1, None] for x in along))


def _step_counts(form: Form, along: MeanPath) -> Array:
    """How many steps the players need within each of the mean's."""
    (A, B, *_), (C, D) = form.matrices(along.times), own_slopes_at(form, along.times)
    noises = C - D @ along.gains[:, None]
    densities = spectral_radius(A - B @ along.gains) / DRIFT_STEP
    densities += spectral_radius(np.sum(noises**2, axis=1)) / NOISE_STEP
    counts = np.ceil(np.diff(along.times) * np.maximum(densities[1:], densities[:-1]))
    check_step_count(counts.sum(), along.times[-1])
    return np.asarray(np.maximum(counts, 1), int)


def _noise_size(size: Vector, point: MeanPath, gaps: Array) -> Array:
    means, controls = point.means[0, :, None], point.controls[0, :, None]
    own = {"states": means + gaps, "controls": controls - gaps @ point.gains[0].T}
    return np.asarray(size(point.times, means, mean_controls=controls, **own))


def _drift(form: Form, point: MeanPath) -> Array:
    A, B, *_ = form.matrices(point.times)
    return np.asarray(A[0] - B[0] @ point.gains[0])


def _euler_step(
    form: Form, start: MeanPath, width: float, gaps: Array, rng: np.random.Generator
) -> Array:
    moved = gaps + width * gaps @ _drift(form, start).T
    for size in form.scaled_noises:
        moved += _noise_size(size, start, gaps) * rng.normal(0, width**0.5, [*gaps.shape[:2], 1])
    return np.asarray(moved)


def _split_step(
    form: Form, middle: MeanPath, width: float, gaps: Array, rng: np.random.Generator
) -> Array:
    """Strang's splitting: the drift flows exactly, and each noise strikes by Milstein's rule."""
    from scipy.linalg import expm

    half_flow = expm(width / 2 * _drift(form, middle)).T
    gaps = gaps @ half_flow
    for place in rng.permutation(len(form.scaled_noises)):
        size, noise = form.scaled_noises[place], rng.normal(0, width**0.5, [*gaps.shape[:2], 1])
        first = _noise_size(size, middle, gaps)
        # The size is affine in the gap, so this difference is its derivative along itself.
        second = _noise_size(size, middle, gaps + first) - first
        gaps = gaps + first * noise + second * (noise**2 - width) / 2
    return np.asarray(gaps @ half_flow)
