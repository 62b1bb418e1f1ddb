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

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import InputError
from mfg_tf.exact.clocks import ContinuousClock, Curve, batches
from mfg_tf.exact.law import Law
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

DRIFT_STEP = 0.15
"""The longest step, in time constants of the drift. Applying a step's noise at its midpoint gives a
variance that is too low by a sixth of this number's square, which is 0.4%."""
NOISE_STEP = 0.03
"""The longest step, in time constants of a multiplicative noise. Milstein's scheme then gives a
variance that is too low by a sixth of this number's square, for each time constant simulated."""
_FORGETTING_TIME = 5.0
"""After so many of a mode's time constants, 0.005% is left of any variance that it had gained."""
_MAX_STEPS = 300_000
"""With a thousand paths, so many steps take about a minute."""
_MIN_STEPS = 200
"""The fewest steps over the whole simulation."""
_MIN_STEPS_PER_PANEL = 8
"""The fewest steps over each panel on which the exact moments are a single polynomial."""
_MIN_MAGNUS_STEPS = 64
"""The fewest steps of the Magnus method over the horizon."""
_GAUSS_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MAJOR_WEIGHT, _MINOR_WEIGHT = 0.25 + np.array([1, -1]) * 3**0.5 / 6


class Impulse(NamedTuple):
    """The effect of one unit of a common noise at time 0, which starts an impulse response.

    In discrete time the effect appears one period later.
    """

    shift: Array
    """The vector `[dim]` that is added to the mean."""
    stretch: Array
    """This matrix `[dim, dim]`, times a player's gap to the mean, is added to that gap."""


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


def draws_per_mean(form: Form) -> Array:
    """Returns, for each noise, the number of independent draws that are averaged in a mean.

    For a private noise it is the number of players, which may be inf. For a common noise it is 1.
    """
    private = [
        population.players for population in form.populations for _ in range(population.noise_count)
    ]
    return np.array(private + [1] * (len(form.jump_rates) - len(private)))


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


class TooManySteps(InputError):
    """Unbiased paths would take too long to draw."""


def check_step_count(count: float, duration: float) -> None:
    """Raises `TooManySteps` if a simulation of this `duration` needs too many steps."""
    if not count <= _MAX_STEPS:
        raise TooManySteps(
            f"unbiased paths up to t = {duration:.4g} need {count:,.0f} steps, and at most "
            f"{_MAX_STEPS:,} are taken: this game has no exact transition to draw from, and its "
            "fastest drift, noise or switch of regime is too fast for so long a time. Simulate a "
            "shorter time, or use moments, which needs no simulation for a state, control or "
            "factor whose noise is affine"
        )


def step_points(law: Law, at: Array, density: Callable[[Array], Array], size: int) -> Array:
    """Returns the ends of the steps, in the order of time, from time 0 to the latest of `at`.

    Every instant of `at` is among them. `density` gives the number of steps that a unit of time
    needs at some instants. It works on `size` numbers for each, which limits its batches. The steps
    also refine the mesh of the law's exact moments, so they cannot pass over a short pulse.
    """
    clock = law.clock
    assert isinstance(clock, ContinuousClock)
    start = clock.instants(np.zeros(1))[0]
    at = np.minimum(at, start)
    mesh = clock.mesh(law.curves)
    edges = np.union1d([start, *at], mesh[(at.min() < mesh) & (mesh < start)])[::-1]
    if len(edges) == 1:
        return edges
    widths, middles = -np.diff(edges), (edges[1:] + edges[:-1]) / 2
    # Each interval takes the highest of the densities near its ends and at its middle.
    probes = (middles[:, None] + widths[:, None] * [-0.45, 0, 0.45]).ravel()
    densities = np.concatenate([density(probes[batch]) for batch in batches(len(probes), size)])
    panel_widths = np.diff(mesh)[mesh[1:-1].searchsorted(middles)]
    min_density = np.maximum(_MIN_STEPS / widths.sum(), _MIN_STEPS_PER_PANEL / panel_widths)
    return subdivided(edges, widths * np.maximum(densities.reshape(-1, 3).max(axis=1), min_density))


def graded_points(law: Law, at: Array, drift: Curve, probes: Array) -> Array:
    """Returns the ends of steps that are short only just before each instant of `at`.

    Such a graded mesh is enough under additive noise. The variance that a fast mode gains any
    earlier has faded by the time it is observed, and what it has passed on to slower modes does not
    depend on the step. The `probes` are instants that sample the whole horizon.
    """
    eigenvalues = np.sort_complex(np.linalg.eigvals(drift(probes)))
    decay_rates = np.maximum(-eigenvalues.real, 0).min(axis=0)
    with np.errstate(divide="ignore"):
        memories = _FORGETTING_TIME / decay_rates
    observed = np.unique(at)
    start = law.clock.instants(np.zeros(1))[0]
    # The density changes where a mode's memory begins, so edges are put near there. Instants count
    # the time to go, so the steps before an observation lie above it.
    time_since_previous = np.diff(observed, append=start)[:, None]
    distances = np.unique(2 ** np.ceil(np.log2(memories[memories < start])))
    extra_edges = (observed[:, None] + distances)[distances < time_since_previous]

    def density(instants: Array) -> Array:
        time_to_next = instants - observed[np.maximum(observed.searchsorted(instants) - 1, 0)]
        rates = np.abs(np.sort_complex(np.linalg.eigvals(drift(instants))))
        return np.asarray(np.max(rates * (time_to_next[:, None] < memories), axis=1) / DRIFT_STEP)

    return step_points(law, np.append(at, extra_edges), density, eigenvalues.shape[1] ** 2)


def subdivided(edges: Array, counts: Array) -> Array:
    """Cuts each interval between decreasing `edges` into at least `counts` equal steps."""
    counts = np.maximum(np.ceil(counts - 1e-6), 1)
    check_step_count(counts.sum() - len(counts), edges[0] - edges[-1])
    edge_indices = np.append(0, np.cumsum(counts))
    return np.unique(np.interp(np.arange(edge_indices[-1] + 1), edge_indices, edges))[::-1]


def half_step_transitions(law: Law, drift: Curve, points: Array) -> Iterator[tuple[Array, Array]]:
    """Yields the transition matrices over the two halves of each step between the `points`."""
    size = drift(points[:1]).shape[-1] ** 2
    for batch in batches(len(points) - 1, 8 * size):
        starts, ends = points[:-1][batch], points[1:][batch]
        half_points = np.append(np.column_stack([starts, (starts + ends) / 2]), ends[-1])
        transitions = transition_matrices(law, drift, half_points)
        yield from zip(transitions[::2], transitions[1::2], strict=True)


def transition_matrices(law: Law, drift: Curve, at: Array) -> Array:
    """Returns the transition matrices of z′ = C z from each instant of `at` to the next.

    It uses the commutator-free Magnus method of order four, which is stable however stiff C is.
    With C₁ and C₂ at the two Gauss nodes of a step h, and a, b = 1/4 ± √3/6, the step's matrix is

        exp(h (b C₁ + a C₂)) exp(h (a C₁ + b C₂))

    The result is `[len(at) − 1, z, z]`.
    """
    from scipy.linalg import expm

    clock = law.clock
    assert isinstance(clock, ContinuousClock)
    even_mesh = np.linspace(0, clock.horizon, _MIN_MAGNUS_STEPS + 1)
    mesh = np.union1d(clock.mesh(law.feedback), even_mesh)
    mesh = np.union1d(at, mesh[(at[-1] < mesh) & (mesh < at[0])])[::-1]
    starts, widths = mesh[:-1], -np.diff(mesh)
    dim = drift(at[:1]).shape[-1]
    transitions = np.tile(np.eye(dim), [len(at) - 1, 1, 1])
    intervals = (-at).searchsorted(-starts, "right") - 1  # The interval of `at` that has each step.
    for batch in batches(len(starts), 4 * dim**2):
        width = widths[batch]
        first, second = (
            width[:, None, None] * drift(starts[batch] - node * width) for node in _GAUSS_NODES
        )
        early = expm(_MAJOR_WEIGHT * first + _MINOR_WEIGHT * second)
        late = expm(_MINOR_WEIGHT * first + _MAJOR_WEIGHT * second)
        for interval, step in zip(intervals[batch], late @ early, strict=True):
            transitions[interval] = step @ transitions[interval]
    return transitions
