"""Sample paths of an affine game by exact Gaussian transitions, and time steps for other schemes.

The paths are those of the population's mean m, and of players' *gaps* x − m, where x is a player's
state. A `Law` is the game with a feedback, and with the exact moments of a population that plays
it. Its `clock` numbers points in time by *instants*. On a grid they are the steps. In continuous
time they count the time to go, so an array in the order of time is decreasing.

In continuous time E m is taken from the law, and only the deviation z from it is drawn. Its drift
is C(t) z, and a `drift` is the function that gives C at some instants. With additive Brownian
noise z is a Gaussian process, as is a player's gap. Its exact transition has no bias on long steps:

    z[k+1] = Φ z[k] + ξ,        ξ ~ N(0, V[k+1] − Φ V[k] Φᵀ)

V is the exact covariance of z. Φ is the drift's transition matrix between the two instants, which a
Magnus method finds with negligible error.

If the size of the noise depends on m, each step follows the drift exactly, and adds an
Euler–Maruyama increment at its midpoint. The steps are chosen from the game's own rates, so that
the bias of a variance stays well under 1%. A game on a grid is simulated by its own recursion.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import join_blocks, zero_padded
from mfg_tf.exact.clocks import ContinuousClock, Curve, batches
from mfg_tf.exact.law import Law
from mfg_tf.language.formulas import COMMON_NOISE, MEAN_CONTROLS, MEANS, OWN
from mfg_tf.model.game import total_size
from mfg_tf.numerics.linear_systems import spectral_radius
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.quadratic.form import Form

_MAX_NOISE_CHANGE = 0.005
"""The most that a noise's size may change over a step, in relative mean square. The Euler–Maruyama
scheme gives a variance that is too low by half of this, for each time constant of the noise."""
_TRIAL_PATHS = 256
"""The number of paths in the trial simulation that measures that change."""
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
_NO_STRETCH = np.zeros([1, 1])
"""A zero matrix of any size, since `apply` treats a 1 × 1 matrix as a scalar."""
_GAUSS_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MAJOR_WEIGHT, _MINOR_WEIGHT = 0.25 + np.array([1, -1]) * 3**0.5 / 6
"""The weights a and b of the Magnus method in `transition_matrices`."""


class Impulse(NamedTuple):
    """The effect of one unit of a common noise at time 0, which starts an impulse response.

    In discrete time the effect appears one period later.
    """

    shift: Array
    """The vector `[dim]` that is added to the mean."""
    stretch: Array
    """This matrix `[dim, dim]`, times a player's gap to the mean, is added to that gap."""


class InitialCondition(NamedTuple):
    """The mean from which a simulation starts, and the effects of any `Impulse`."""

    mean: Array
    """E m at time 0, as `[dim]`. In continuous time it includes the impulse's shift."""
    stretch: Array = _NO_STRETCH
    """The impulse's stretch of the gaps, if it acts at time 0."""
    late: Impulse = Impulse(np.zeros(1), _NO_STRETCH)
    """The impulse that acts at the end of the first period, in discrete time."""

    @classmethod
    def of(
        cls, form: Form, mean: Array | None = None, impulse: Impulse | None = None
    ) -> "InitialCondition":
        """Starts from `mean`, or else from the game's own, and applies the `impulse` when due."""
        mean = form.initial.mean if mean is None else mean
        if impulse is None:
            return cls(mean)
        if form.is_discrete_time:
            return cls(mean, late=impulse)
        return cls(mean + impulse.shift, impulse.stretch)


def sample_mean_paths(
    law: Law,
    at: Array,
    noise: Noise,
    start: InitialCondition | None = None,
    deviations: Array | None = None,
) -> Array:
    """Draws paths of m at the instants `at`, as `[instants, paths, dim]`.

    With finitely many players m starts at random, and m − E m at time 0 is drawn unless these
    `deviations` are given. Any given common noise is on even steps that cover the horizon.
    """
    form = law.form
    start = start or InitialCondition.of(form)
    if deviations is None:
        deviations = sample_initial_deviations(form, noise.rng, noise.paths)
    if law.clock.step:  # The game is on a grid.
        return _means_on_grid(law, at, noise, start.mean + deviations, start.late.shift)
    deviations = deviations + (start.mean - form.initial.mean)
    expected = law.mean(at)[:, :-1].mT
    if not (form.has_random_mean or deviations.any()):
        return expected + deviations
    scheme = _exact_deviations if has_gaussian_mean(form) else _midpoint_deviations
    return expected + scheme(law, at, noise, deviations)


def sample_gaps(law: Law, at: Array, rng: np.random.Generator, players: int) -> Array:
    """Draws independent players' gaps to the mean of infinitely many, in continuous time.

    The result is `[instants, players, dim]`. The gap to the mean of N players has only 1 − 1/N of
    that variance, so the law's covariance of the gaps is divided by this factor.
    """
    form = law.form
    instants, indices = _ordered_instants(law, at)
    is_noiseless = all(motion.private_noise.is_zero for motion in form.motions.values())
    gap_share = 1 - form.shares  # This is 1 − 1/N for each coordinate.
    start = form.initial.draw(rng, players) - form.initial.mean
    spreads = None if is_noiseless else law.spread(instants) / np.where(gap_share, gap_share, 1)
    transition = _gaussian_transition(transition_matrices(law, law.gap_drift, instants), spreads)
    return simulate_paths(start, transition, Noise(rng, players), indices)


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
    """Tells whether all noise that moves m is Brownian, with a size that depends on t alone.

    A `chain` of regimes counts as a noise that is not Brownian.
    """
    finite_population_states = (
        name
        for population in form.populations
        if population.players < np.inf
        for name in population.states
    )
    has_scaled_private_noise = any(
        form.motions[name].has_multiplicative_noise for name in finite_population_states
    )
    # The private jumps of infinitely many players average out, and do not move m.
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


def common_noise_count(form: Form) -> int:
    """Returns the number of common noises, jumps included. A game with none has one of size 0."""
    return total_size(form.symbols.common_noises) or 1


def noise_between(law: Law, noise: Noise, points: Array) -> Noise:
    """Moves any given common noise from its even steps to the steps between these instants."""
    if noise.common is None:
        return noise
    return noise.on_other_steps(_given_times(law, noise.common), law.form.end_time - points)


def _given_times(law: Law, normals: Array) -> Array:
    """Returns the ends of the even steps on which the caller gave the common noise's `normals`."""
    return np.linspace(0, law.form.end_time, len(normals) + 1)


def _gaussian_transition(
    flows: Array, covariances: Array | None, responses: Array | None = None
) -> Callable[[int, Array, Noise], Array]:
    """Returns the exact transition z[k+1] = Φ z[k] + ξ of the module's docstring.

    `flows` has Φ at each step, and `covariances` has V at each instant, or is None with no noise.
    If the standard normals ζ of the common noise are given, `responses` has K = Cov(ξ, ζ) at each
    step. Conditional on ζ, ξ has the mean K ζ, and its covariance is less by K Kᵀ.
    """
    if covariances is None:
        return lambda step, values, _: values @ flows[step].T
    innovations = covariances[1:] - flows @ covariances[:-1] @ flows.mT
    if responses is not None:
        innovations -= responses @ responses.mT
    roots = matrix_roots(innovations)

    def transition(step: int, values: Array, noise: Noise) -> Array:
        values = values @ flows[step].T + noise.normals(values.shape[1]) @ roots[step].T
        if responses is not None:
            values += noise.common_normals(step, responses.shape[2]) @ responses[step].T
        return values

    return transition


def _exact_deviations(law: Law, at: Array, noise: Noise, start: Array) -> Array:
    """Draws m − E m at the instants `at` by the exact Gaussian transition."""
    instants, indices = _ordered_instants(law, at)
    responses = None
    if noise.common is not None:
        # A step that spanned several given increments would be conditional only on their sum.
        given = law.clock.instants(_given_times(law, noise.common))
        instants, indices = _ordered_instants(law, np.append(at, given[given > at.min()]))
        noise = noise_between(law, noise, instants)
        responses = _noise_responses(law, instants)
    flows = transition_matrices(law, law.mean_drift, instants)
    transition = _gaussian_transition(flows, law.covariance(instants), responses)
    return simulate_paths(start, transition, noise, indices[: len(at)])


def _noise_responses(law: Law, instants: Array) -> Array:
    """Returns K = ∫ Φ(end, s) E(s) ds / √Δ over each step, as `[steps, dim, common noises]`.

    E is the common noise's loading and Δ is the step's length. The integral is the upper right
    block of the transition matrix of the drift [[C, E], [0, 0]] (Van Loan's method).
    """
    form = law.form
    dim, count = form.dim, common_noise_count(form)

    def augmented_drift(at: Array) -> Array:
        loading = law.game.loading(at, form.initial.mean[None]).mT
        return zero_padded(join_blocks(law.mean_drift(at), loading), count)

    integrals = transition_matrices(law, augmented_drift, instants)[:, :dim, dim:]
    return integrals / np.sqrt(-np.diff(instants))[:, None, None]


def _ordered_instants(law: Law, at: Array) -> tuple[Array, Array]:
    """Returns time 0 and the distinct instants in time order, and where `at` is among them."""
    start = law.first_instant
    ordered, indices = np.unique(-np.append(start, np.minimum(at, start)), return_inverse=True)
    return -ordered, indices[1:]


def _draw_mean_noise(law: Law, at: Array, means: Array, noise: Noise, step: int) -> Array:
    """Draws one `step`'s noise in m, per unit of time, with the size that it has at one instant.

    It is the common noise, plus the average of finitely many players' private noises. `means` and
    the result are `[paths, dim]`.
    """
    form = law.form
    times, variances = law.game.arguments(at)
    (Sigma,) = law.game.matrices(at).Sigma
    normals = {COMMON_NOISE: noise.common_normals(step, common_noise_count(form))[None]}
    common = form.common_noise(times, means[None], **variances, **normals)[0]
    return common + noise.normals(Sigma.shape[1]) @ (np.sqrt(form.shares) * Sigma).T


def _means_on_grid(law: Law, at: Array, noise: Noise, start: Array, first_shock: Array) -> Array:
    """Simulates m by the game's own recursion. `first_shock` is added at the end of step 0."""
    dt = law.clock.step

    def transition(step: int, means: Array, noise: Noise) -> Array:
        instant = np.array([step])
        (closed_loop,) = law.closed(instant)
        next_means = means + dt * (means @ closed_loop[:-1, :-1].T + closed_loop[:-1, -1])
        next_means += dt**0.5 * _draw_mean_noise(law, instant, means, noise, step)
        return next_means if step else next_means + first_shock

    return simulate_paths(start, transition, noise, at)


class _MidpointTransition:
    """Advances m − E m over the steps between the instants `points`, with noise at the midpoints.

    Attributes:
        middles: the instant at the middle of each step, as `[steps, 1]`.
        means: m at the middle of the latest step, before its noise.
    """

    means: Array

    def __init__(self, law: Law, points: Array) -> None:
        self.law = law
        self.middles = (points[:-1] + points[1:])[:, None] / 2
        self._widths = -np.diff(points)
        self._half_flows = half_step_transitions(law, law.mean_drift, points)

    def __call__(self, step: int, deviations: Array, noise: Noise) -> Array:
        """Returns m − E m after this `step`. The steps must be taken in order."""
        early, late = next(self._half_flows)
        middle = self.middles[step]
        deviations = deviations @ early.T
        self.means = self.law.mean(middle)[0, :-1, 0] + deviations
        shocks = _draw_mean_noise(self.law, middle, self.means, noise, step)
        return (deviations + np.sqrt(self._widths[step]) * shocks) @ late.T


def _midpoint_deviations(law: Law, at: Array, noise: Noise, start: Array) -> Array:
    """Draws m − E m at the instants `at`, when the size of the noise depends on m."""
    instants, indices = _ordered_instants(law, at)
    points = _points_for_varying_noise(law, instants)
    keep = (-points).searchsorted(-instants[indices])
    transition = _MidpointTransition(law, points)
    return simulate_paths(start, transition, noise_between(law, noise, points), keep)


def _points_for_varying_noise(law: Law, at: Array) -> Array:
    """Returns the ends of steps over which both the drift and the noise's size change little.

    The drift sets a first mesh. A trial simulation on it then measures how much the noise's size
    changes from one midpoint to the next, and each step is subdivided in proportion.
    """
    form = law.form

    def density(instants: Array) -> Array:
        return spectral_radius(law.mean_drift(instants)) / DRIFT_STEP

    points = step_points(law, at, density, form.dim**2)
    noise = Noise(np.random.default_rng(0), _TRIAL_PATHS)
    # The same draws are used at the old and at the new mean, so that only the size differs.
    draws = {COMMON_NOISE: np.tile(noise.normals(common_noise_count(form)), [1, 2, 1])}
    midpoint = _MidpointTransition(law, points)
    changes = np.zeros(len(points))

    def measured_step(step: int, deviations: Array, noise: Noise) -> Array:
        """Takes one step, and records the relative mean square change of the noise's size."""
        previous_means = midpoint.means if step else None
        deviations = midpoint(step, deviations, noise)
        if previous_means is not None:
            times, variances = law.game.arguments(midpoint.middles[step])
            means = np.vstack([previous_means, midpoint.means])[None]
            old, new = np.split(form.common_noise(times, means, **variances, **draws)[0], 2)
            sizes = np.mean(old**2 + new**2, axis=0) / 2
            changes[step] = np.max(
                np.mean((new - old) ** 2, axis=0) / np.where(sizes > 0, sizes, 1)
            )
        return deviations

    start = sample_initial_deviations(form, noise.rng, noise.paths)
    simulate_paths(start, measured_step, noise, [len(points) - 1])
    # A change during a step shows at its own midpoint or at the next.
    counts = np.nan_to_num(np.maximum(changes[:-1], changes[1:])) / _MAX_NOISE_CHANGE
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
    start = law.first_instant[0]
    at = np.minimum(at, start)
    mesh = clock.mesh(law.curves)
    edges = np.union1d([start, *at], mesh[(at.min() < mesh) & (mesh < start)])[::-1]
    if len(edges) == 1:
        return edges
    widths, middles = -np.diff(edges), (edges[1:] + edges[:-1]) / 2
    # Each interval takes the highest of the densities near its ends and at its middle.
    inspected = (middles[:, None] + widths[:, None] * [-0.45, 0, 0.45]).ravel()
    densities = np.concatenate([density(inspected[part]) for part in batches(len(inspected), size)])
    panel_widths = np.diff(mesh)[mesh[1:-1].searchsorted(middles)]
    min_density = np.maximum(_MIN_STEPS / widths.sum(), _MIN_STEPS_PER_PANEL / panel_widths)
    return subdivided(edges, widths * np.maximum(densities.reshape(-1, 3).max(axis=1), min_density))


def graded_points(law: Law, at: Array, drift: Curve, inspected: Array) -> Array:
    """Returns the ends of steps that are short only just before each instant of `at`.

    Such a graded mesh is enough under additive noise. The variance that a fast mode gains any
    earlier has faded by the time it is observed, and what it has passed on to slower modes does not
    depend on the step. The modes are found at the `inspected` instants, over the whole horizon.
    """
    eigenvalues = np.sort_complex(np.linalg.eigvals(drift(inspected)))
    decay_rates = np.maximum(-eigenvalues.real, 0).min(axis=0)
    # A mode's memory is the time in which it forgets its past noise, at its slowest rate of decay.
    with np.errstate(divide="ignore"):
        memories = _FORGETTING_TIME / decay_rates
    observed = np.unique(at)
    start = law.first_instant[0]
    # The density changes where a mode's memory begins, so edges are put near there. Instants count
    # the time to go, so the steps before an observation lie above it.
    time_since_previous = np.diff(observed, append=start)[:, None]
    distances = np.unique(2 ** np.ceil(np.log2(memories[memories < start])))
    extra_edges = (observed[:, None] + distances)[distances < time_since_previous]

    def density(instants: Array) -> Array:
        time_to_next = instants - observed[np.maximum(observed.searchsorted(instants) - 1, 0)]
        rates = np.abs(np.sort_complex(np.linalg.eigvals(drift(instants))))
        return np.max(rates * (time_to_next[:, None] < memories), axis=1) / DRIFT_STEP

    return step_points(law, np.append(at, extra_edges), density, eigenvalues.shape[1] ** 2)


def subdivided(edges: Array, counts: Array) -> Array:
    """Cuts each interval between decreasing `edges` into at least `counts` equal steps."""
    counts = np.maximum(np.ceil(counts - 1e-6), 1)  # Rounding error must not add a step.
    check_step_count(counts.sum() - len(counts), edges[0] - edges[-1])
    edge_indices = np.append(0, np.cumsum(counts))
    return np.unique(np.interp(np.arange(edge_indices[-1] + 1), edge_indices, edges))[::-1]


def half_step_transitions(law: Law, drift: Curve, points: Array) -> Iterator[tuple[Array, Array]]:
    """Yields the transition matrices over the two halves of each step between the `points`."""
    size = drift(points[:1]).shape[-1] ** 2
    # A step has two halves, and the Magnus method holds four matrices for each.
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
