"""Paths of an affine game at any instants, by its own transitions.

In continuous time the mean's path is the law's. What is drawn is the gap to it, which a step
carries by the closed loop's flow and shakes by the covariance that the law has gained. So long
steps add no bias. Only a noise whose size follows the mean needs short steps.
"""

from collections.abc import Iterator

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.exact.clocks import Curve
from mfg_tf.exact.law import Law
from mfg_tf.exact.shocks import players_behind
from mfg_tf.exact.stepping import DRIFT_STEP, flows, half_flows, step_points, subdivided
from mfg_tf.language.formulas import COMMON_NOISE, MEAN_CONTROLS, MEANS, OWN
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import total_size

_LARGEST_CHANGE = 0.005
"""The most that a noise's size may change over a step, in relative mean square. Euler's rule leaves
a variance low by half of this, for each time constant of the noise."""
_PILOT_PATHS = 256
"""Of the first pass, which measures that change."""
_FIRST_DRAWS = 64


def _gaussian_steps(
    carried: Array, covariances: Array | None, start: Array, rng: np.random.Generator
) -> Array:
    """`[instants, paths, dim]`, whose `covariances` are None if there is no noise."""
    values = np.empty([len(carried) + 1, *start.shape])
    values[0] = start
    for k, flow in enumerate(carried):
        values[k + 1] = values[k] @ flow.T
        if covariances is not None:
            (root,) = matrix_roots((covariances[k + 1] - flow @ covariances[k] @ flow.T)[None])
            values[k + 1] += rng.standard_normal(start.shape) @ root.T
    return values


def _from_start(law: Law, at: Array) -> tuple[Array, Array]:
    """The distinct instants in the order of time, from time 0, and where `at` is among them."""
    start = law.clock.instants(np.zeros(1))
    ordered, places = np.unique(-np.append(start, np.minimum(at, start)), return_inverse=True)
    return -ordered, places[1:]


def first_gaps(form: Form, rng: np.random.Generator, paths: int) -> Array:
    """m − E m at the start: the mean of a population's draws, or of some of them rescaled."""
    gaps = np.zeros([paths, form.dim])
    for one, (x, _) in zip(form.populations, form.blocks, strict=True):
        if one.players < np.inf:
            count = int(min(one.players, _FIRST_DRAWS))
            total = sum(form.initial.draw(rng, paths) - form.initial.mean for _ in range(count))
            gaps[:, x] = np.asarray(total)[:, x] / np.sqrt(count * one.players)
    return gaps


def _shocks(law: Law, at: Array, means: Array, rng: np.random.Generator) -> Array:
    """The noise in m `[paths, dim]` over a unit of time, with its size at one instant."""
    form, (times, variances), (Sigma,) = law.form, law.game.arguments(at), law.game.matrices(at)[-1]
    draws = rng.standard_normal([1, len(means), total_size(form.symbols.common_noises) or 1])
    common = form.common_noise(times, means[None], **variances, **{COMMON_NOISE: draws})[0]
    own = rng.standard_normal([len(means), Sigma.shape[1]]) @ (np.sqrt(form.shares) * Sigma).T
    return np.asarray(common + own)


def _on_grid(
    law: Law, at: Array, rng: np.random.Generator, means: Array, shift: Array | float
) -> Array:
    """In periods, it is the first period's noise that brings the `shift`."""
    dt, is_late = law.clock.step, law.form.is_discrete_time
    found = [means if is_late else means + shift]
    for step in np.arange(at.max())[:, None]:
        (closed,), means = law.closed(step), found[-1]
        moved = means + dt * (means @ closed[:-1, :-1].T + closed[:-1, -1])
        found.append(
            moved + dt**0.5 * _shocks(law, step, means, rng) + shift * (is_late and not step)
        )
    return np.array(found)[at]


def has_gaussian_mean(form: Form) -> bool:
    """Whether all that moves the mean at random is Brownian noise whose size depends on t alone."""
    few = (name for x in form.populations if x.players < np.inf for name in x.states)
    is_scaled = any(form.motions[name].is_scaled for name in few)
    has_jumps = form.has_jumps and form.jump_rates[players_behind(form) < np.inf].any()
    multiplies = form.common_reads & (OWN | {MEANS, MEAN_CONTROLS})
    return not (form.chain or is_scaled or has_jumps or multiplies)


def sample_means(
    law: Law,
    at: Array,
    rng: np.random.Generator,
    paths: int,
    shift: Array | float = 0.0,
    first: Array | None = None,
) -> Array:
    """m `[instants, paths, dim]`. A common noise may `shift` its start.

    With finitely many players that start is drawn, unless its `first` gaps to E m are given.
    """
    form = law.form
    gaps = first_gaps(form, rng, paths) if first is None else first
    if law.clock.step:
        return _on_grid(law, at, rng, form.initial.mean + gaps, shift)
    gaps, (steps, places) = gaps + shift, _from_start(law, at)

    def drift(at: Array) -> Array:
        return law.closed(at)[:, :-1, :-1]

    if not (form.has_random_mean or gaps.any()):
        return law.mean(at)[:, :-1].mT + 0 * gaps
    if has_gaussian_mean(form):
        gaps = _gaussian_steps(flows(law, drift, steps), law.covariance(steps), gaps, rng)
        return np.asarray(law.mean(at)[:, :-1].mT + gaps[places])

    points = _points_for_varying_noise(law, drift, steps)
    kept, found = set(steps.tolist()), [gaps]
    for end, (_, _, moved) in zip(points[1:], _walk(law, drift, points, gaps, rng), strict=True):
        if end in kept:
            found.append(moved)
    return np.asarray(law.mean(at)[:, :-1].mT + np.array(found)[places])


def _walk(
    law: Law, drift: Curve, points: Array, gaps: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """For each step: its middle, where the shock falls, m there, and m − E m at its end."""
    middles = (points[:-1] + points[1:])[:, None] / 2
    halves = half_flows(law, drift, points)
    for middle, width, (early, late) in zip(middles, -np.diff(points), halves, strict=True):
        gaps = gaps @ early.T
        means = law.mean(middle)[0, :-1, 0] + gaps
        gaps = (gaps + np.sqrt(width) * _shocks(law, middle, means, rng)) @ late.T
        yield middle, means, gaps


def _points_for_varying_noise(law: Law, drift: Curve, at: Array) -> Array:
    """Steps that are short beside the drift, and shorter where the noise's size moves fast."""
    form, rng = law.form, np.random.default_rng(0)
    points = step_points(law, at, lambda x: spectral_radius(drift(x)) / DRIFT_STEP, form.dim**2)
    columns = total_size(form.symbols.common_noises) or 1
    probes = {
        COMMON_NOISE: rng.standard_normal([1, 1, _PILOT_PATHS, columns])
        .repeat(2, 1)
        .reshape(1, -1, columns)
    }
    changes, before = [], None
    for middle, means, _ in _walk(law, drift, points, first_gaps(form, rng, _PILOT_PATHS), rng):
        times, variances = law.game.arguments(middle)
        both = np.vstack([means if before is None else before, means])[None]
        old, new = np.split(form.common_noise(times, both, **variances, **probes)[0], 2)
        sizes = np.mean(old**2 + new**2, axis=0) / 2
        changes.append(np.max(np.mean((new - old) ** 2, axis=0) / np.where(sizes > 0, sizes, 1)))
        before = means
    # A step's change is seen in it or in the next.
    counts = (
        np.nan_to_num(np.maximum(changes, [*changes[1:], 0])) / _LARGEST_CHANGE
        if changes
        else np.zeros(0)
    )
    return subdivided(points, counts)


def sample_gaps(law: Law, at: Array, rng: np.random.Generator, players: int) -> Array:
    """`[instants, players, dim]`: independent players' gaps to the mean of infinitely many."""
    initial, (steps, places) = law.form.initial, _from_start(law, at)

    def drift(at: Array) -> Array:
        A, B, *_ = law.game.matrices(at)
        return np.asarray(A - B @ law.feedback.gain(at))

    is_quiet = all(one.private_noise.is_zero for one in law.form.motions.values())
    kept, start = 1 - law.form.shares, initial.draw(rng, players)
    spreads = None if is_quiet else law.spread(steps) / np.where(kept, kept, 1)
    return _gaussian_steps(flows(law, drift, steps), spreads, start - initial.mean, rng)[places]
