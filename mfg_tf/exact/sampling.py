"""Sample paths of the population's mean m, and of players' gaps x − m, in an affine game.

In continuous time the expectation E m is taken from the law, and only the deviation from it is
drawn. With additive Brownian noise that deviation, and a player's gap, are Gaussian processes. They
are drawn by their exact transition, so long steps add no bias:

    z[k+1] = Φ z[k] + ξ,        ξ ~ N(0, V[k+1] − Φ V[k] Φᵀ)

Φ is the closed loop's transition matrix between the two instants, and V is the law's covariance.

If the size of the noise depends on m, short steps are needed. Each follows the drift exactly, and
adds an Euler–Maruyama increment at its midpoint. A game on a grid is simulated by its own
recursion. Instants in continuous time count the time to go, so they decrease in the order of time.
"""

from collections.abc import Iterator

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.exact.clocks import Curve
from mfg_tf.exact.law import Law
from mfg_tf.exact.shocks import draws_per_mean
from mfg_tf.exact.stepping import (
    DRIFT_STEP,
    half_step_transitions,
    step_points,
    subdivided,
    transition_matrices,
)
from mfg_tf.language.formulas import COMMON_NOISE, MEAN_CONTROLS, MEANS, OWN
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import total_size

_MAX_NOISE_CHANGE = 0.005
"""The most that a noise's size may change over a step, in relative mean square. The Euler–Maruyama
scheme gives a variance that is too low by half of this, for each time constant of the noise."""
_PILOT_PATHS = 256
"""The number of paths in the pilot simulation that measures that change."""
_MAX_INITIAL_DRAWS = 64
"""The initial mean of more players than this is drawn as the mean of so many, and rescaled to the
right variance. It is nearly Gaussian by then, and more draws would only take longer."""


def _gaussian_paths(
    transitions: Array, covariances: Array | None, start: Array, rng: np.random.Generator
) -> Array:
    """Draws `[instants, paths, dim]` by the exact transition.

    `covariances` holds V at each instant, or is None if there is no noise.
    """
    values = np.empty([len(transitions) + 1, *start.shape])
    values[0] = start
    for k, transition in enumerate(transitions):
        values[k + 1] = values[k] @ transition.T
        if covariances is not None:
            innovation = covariances[k + 1] - transition @ covariances[k] @ transition.T
            (root,) = matrix_roots(innovation[None])
            values[k + 1] += rng.standard_normal(start.shape) @ root.T
    return values


def _ordered_instants(law: Law, at: Array) -> tuple[Array, Array]:
    """Returns time 0 and the distinct instants in time order, and where `at` is among them."""
    start = law.clock.instants(np.zeros(1))
    ordered, indices = np.unique(-np.append(start, np.minimum(at, start)), return_inverse=True)
    return -ordered, indices[1:]


def sample_initial_deviations(form: Form, rng: np.random.Generator, paths: int) -> Array:
    """Draws m − E m at time 0, as `[paths, dim]`. It is 0 for an infinite population."""
    deviations = np.zeros([paths, form.dim])
    for population, (states, _) in zip(form.populations, form.blocks, strict=True):
        if population.players < np.inf:
            count = int(min(population.players, _MAX_INITIAL_DRAWS))
            total = sum(form.initial.draw(rng, paths) - form.initial.mean for _ in range(count))
            scale = np.sqrt(count * population.players)
            deviations[:, states] = np.asarray(total)[:, states] / scale
    return deviations


def _draw_mean_noise(law: Law, at: Array, means: Array, rng: np.random.Generator) -> Array:
    """Draws the noise in m over a unit of time, with the size that it has at one instant.

    It is the common noise, plus the average of finitely many players' private noises. `means` and
    the result are `[paths, dim]`.
    """
    form = law.form
    times, variances = law.game.arguments(at)
    (Sigma,) = law.game.matrices(at).Sigma
    draws = rng.standard_normal([1, len(means), total_size(form.symbols.common_noises) or 1])
    common = form.common_noise(times, means[None], **variances, **{COMMON_NOISE: draws})[0]
    private = rng.standard_normal([len(means), Sigma.shape[1]]) @ (np.sqrt(form.shares) * Sigma).T
    return np.asarray(common + private)


def _means_on_grid(
    law: Law, at: Array, rng: np.random.Generator, start: Array, shift: Array | float
) -> Array:
    """Simulates m by the game's own recursion, and returns it at the steps `at`.

    In discrete time the `shift` is part of the first period's noise, so it appears at step 1.
    """
    dt = law.clock.step
    is_discrete_time = law.form.is_discrete_time
    path = [start if is_discrete_time else start + shift]
    for step in np.arange(at.max())[:, None]:
        (closed_loop,) = law.closed(step)
        means = path[-1]
        next_means = means + dt * (means @ closed_loop[:-1, :-1].T + closed_loop[:-1, -1])
        next_means = next_means + dt**0.5 * _draw_mean_noise(law, step, means, rng)
        if is_discrete_time and step == 0:
            next_means = next_means + shift
        path.append(next_means)
    return np.array(path)[at]


def has_gaussian_mean(form: Form) -> bool:
    """Tells whether all noise that moves m is Brownian, with a size that depends on t alone."""
    finite_population_states = (
        name
        for population in form.populations
        if population.players < np.inf
        for name in population.states
    )
    has_scaled_private_noise = any(
        form.motions[name].has_multiplicative_noise for name in finite_population_states
    )
    has_jumps = form.has_jumps and form.jump_rates[draws_per_mean(form) < np.inf].any()
    has_scaled_common_noise = form.common_noise_dependencies & (OWN | {MEANS, MEAN_CONTROLS})
    return not (form.chain or has_scaled_private_noise or has_jumps or has_scaled_common_noise)


def sample_means(
    law: Law,
    at: Array,
    rng: np.random.Generator,
    paths: int,
    shift: Array | float = 0.0,
    initial_deviations: Array | None = None,
) -> Array:
    """Draws paths of m at the instants `at`, as `[instants, paths, dim]`.

    `shift` is the effect on m of an impulse of common noise at time 0. With finitely many players
    m starts at random, and m − E m is drawn unless its `initial_deviations` are given.
    """
    form = law.form
    deviations = (
        sample_initial_deviations(form, rng, paths)
        if initial_deviations is None
        else initial_deviations
    )
    if law.clock.step:
        return _means_on_grid(law, at, rng, form.initial.mean + deviations, shift)
    deviations = deviations + shift
    instants, indices = _ordered_instants(law, at)

    def drift(at: Array) -> Array:
        return law.closed(at)[:, :-1, :-1]

    if not (form.has_random_mean or deviations.any()):
        return law.mean(at)[:, :-1].mT + 0 * deviations
    if has_gaussian_mean(form):
        transitions = transition_matrices(law, drift, instants)
        deviations = _gaussian_paths(transitions, law.covariance(instants), deviations, rng)
        return np.asarray(law.mean(at)[:, :-1].mT + deviations[indices])

    points = _points_for_varying_noise(law, drift, instants)
    observed = set(instants.tolist())
    path = [deviations]
    steps = _midpoint_steps(law, drift, points, deviations, rng)
    for end, (_, _, deviations_at_end) in zip(points[1:], steps, strict=True):
        if end in observed:
            path.append(deviations_at_end)
    return np.asarray(law.mean(at)[:, :-1].mT + np.array(path)[indices])


def _midpoint_steps(
    law: Law, drift: Curve, points: Array, deviations: Array, rng: np.random.Generator
) -> Iterator[tuple[Array, Array, Array]]:
    """Advances the `deviations` m − E m over the steps between `points`, with noise at midpoints.

    For each step it yields the midpoint, m there before the noise, and m − E m at the step's end.
    """
    middles = (points[:-1] + points[1:])[:, None] / 2
    halves = half_step_transitions(law, drift, points)
    for middle, width, (early, late) in zip(middles, -np.diff(points), halves, strict=True):
        deviations = deviations @ early.T
        means = law.mean(middle)[0, :-1, 0] + deviations
        increment = np.sqrt(width) * _draw_mean_noise(law, middle, means, rng)
        deviations = (deviations + increment) @ late.T
        yield middle, means, deviations


def _points_for_varying_noise(law: Law, drift: Curve, at: Array) -> Array:
    """Returns the ends of steps over which both the drift and the noise's size change little.

    The drift sets a first mesh. A pilot simulation on it then measures how much the noise's size
    changes from one midpoint to the next, and each step is subdivided in proportion.
    """
    form = law.form
    rng = np.random.default_rng(0)

    def density(instants: Array) -> Array:
        return spectral_radius(drift(instants)) / DRIFT_STEP

    points = step_points(law, at, density, form.dim**2)
    # The same draws are used at the old and at the new mean, so that only the size differs.
    noise_count = total_size(form.symbols.common_noises) or 1
    draws = rng.standard_normal([1, 1, _PILOT_PATHS, noise_count])
    paired_draws = {COMMON_NOISE: draws.repeat(2, 1).reshape(1, -1, noise_count)}
    start = sample_initial_deviations(form, rng, _PILOT_PATHS)
    changes = []
    previous_means = None
    for middle, means, _ in _midpoint_steps(law, drift, points, start, rng):
        times, variances = law.game.arguments(middle)
        paired_means = np.vstack([means if previous_means is None else previous_means, means])[None]
        noises = form.common_noise(times, paired_means, **variances, **paired_draws)[0]
        old, new = np.split(noises, 2)
        sizes = np.mean(old**2 + new**2, axis=0) / 2
        changes.append(np.max(np.mean((new - old) ** 2, axis=0) / np.where(sizes > 0, sizes, 1)))
        previous_means = means
    if not changes:
        return subdivided(points, np.zeros(0))
    # A change during a step shows at its own midpoint or at the next.
    counts = np.nan_to_num(np.maximum(changes, [*changes[1:], 0])) / _MAX_NOISE_CHANGE
    return subdivided(points, counts)


def sample_gaps(law: Law, at: Array, rng: np.random.Generator, players: int) -> Array:
    """Draws independent players' gaps to the mean of infinitely many, in continuous time.

    The result is `[instants, players, dim]`. The gap to the mean of N players has only 1 − 1/N of
    that variance, so the law's spread is divided by this factor.
    """
    initial = law.form.initial
    instants, indices = _ordered_instants(law, at)

    def drift(at: Array) -> Array:
        A, B, *_ = law.game.matrices(at)
        return np.asarray(A - B @ law.feedback.gain(at))

    is_noiseless = all(motion.private_noise.is_zero for motion in law.form.motions.values())
    gap_share = 1 - law.form.shares
    start = initial.draw(rng, players) - initial.mean
    spreads = None if is_noiseless else law.spread(instants) / np.where(gap_share, gap_share, 1)
    return _gaussian_paths(transition_matrices(law, drift, instants), spreads, start, rng)[indices]
