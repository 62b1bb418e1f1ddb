"""Paths of an affine game at any instants, by its own transitions.

In continuous time the mean's path is the law's. What is drawn is the gap to it, which a step
carries by the closed loop's flow and shakes by the covariance that the law has gained. So long
steps add no bias.
"""

import numpy as np

from mfg_tf.arrays import Array, matrix_roots
from mfg_tf.game.clocks import Continuum, Curve, batches
from mfg_tf.game.form import Form
from mfg_tf.game.law import Law
from mfg_tf.game.pieces import total_size
from mfg_tf.language.formulas import COMMON_NOISE

_FLOW_STEPS, _NOISE_STEPS = 64, 512
"""The fewest steps over the horizon: of a flow, and of a noise whose size follows the mean."""
_FIRST_DRAWS = 64
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_EARLY, _LATE = 0.25 + np.array([1, -1]) * 3**0.5 / 6


def flows(law: Law, drift: Curve, at: Array) -> Array:
    """What carries z′ = drift z from each instant to the next.

    It is the commutator-free Magnus method of order four, which is stable however stiff z is.
    """
    from scipy.linalg import expm

    clock = law.clock
    assert isinstance(clock, Continuum)
    mesh = np.union1d(clock.mesh(law.feedback), np.linspace(0, clock.horizon, _FLOW_STEPS + 1))
    mesh = np.union1d(at, mesh[(at[-1] < mesh) & (mesh < at[0])])[::-1]
    starts, widths, dim = mesh[:-1], -np.diff(mesh), drift(at[:1]).shape[-1]
    found, owners = np.tile(np.eye(dim), [len(at) - 1, 1, 1]), (-at).searchsorted(-starts, "right")
    for batch in batches(len(starts), 4 * dim**2):
        width = widths[batch]
        first, last = (width[:, None, None] * drift(starts[batch] - x * width) for x in _NODES)
        steps = expm(_LATE * first + _EARLY * last) @ expm(_EARLY * first + _LATE * last)
        for owner, step in zip(owners[batch] - 1, steps, strict=True):
            found[owner] = step @ found[owner]
    return found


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
    dt, is_late = law.clock.step, law.form.has_periods
    found = [means if is_late else means + shift]
    for step in np.arange(at.max())[:, None]:
        (closed,), means = law.closed(step), found[-1]
        moved = means + dt * (means @ closed[:-1, :-1].T + closed[:-1, -1])
        found.append(
            moved + dt**0.5 * _shocks(law, step, means, rng) + shift * (is_late and not step)
        )
    return np.array(found)[at]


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
    game, form = law.game, law.form
    gaps = first_gaps(form, rng, paths) if first is None else first
    if law.clock.step:
        return _on_grid(law, at, rng, form.initial.mean + gaps, shift)
    gaps, (steps, places) = gaps + shift, _from_start(law, at)

    def drift(at: Array) -> Array:
        return law.closed(at)[:, :-1, :-1]

    if not form.has_random_mean:
        return law.mean(at)[:, :-1].mT + 0 * gaps
    if game.has_additive_noise:
        gaps = _gaussian_steps(flows(law, drift, steps), law.covariance(steps), gaps, rng)
        return np.asarray(law.mean(at)[:, :-1].mT + gaps[places])

    # The shock of each short step falls in its middle.
    fine = np.union1d(steps, np.linspace(steps[-1], steps[0], _NOISE_STEPS + 1))[::-1]
    middles, found = (fine[:-1] + fine[1:]) / 2, [gaps]
    carried = flows(law, drift, np.union1d(fine, middles)[::-1]) if len(middles) else np.zeros(0)
    halves = (-np.union1d(fine, middles)[::-1]).searchsorted(-np.stack([fine[:-1], middles]))
    for k, middle in enumerate(middles[:, None]):
        early, late = halves[:, k]
        gaps = gaps @ carried[early].T if early < late else gaps
        shocks = _shocks(law, middle, law.mean(middle)[0, :-1, 0] + gaps, rng)
        gaps = gaps + np.sqrt(fine[k] - fine[k + 1]) * shocks
        gaps = gaps @ carried[late].T if middle[0] > fine[k + 1] else gaps
        found += [gaps] * (fine[k + 1] in steps)
    return np.asarray(law.mean(at)[:, :-1].mT + np.array(found)[places])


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
