"""Multiplicative private noise, in a game that the exact solvers do not take.

A player with the state x and the control α has the drift A x + B α + b, and private noises
(C x + D α + σ) dβ, where each β is a scalar Brownian motion. Let P be the Hessian of their
cost-to-go, γ the discount factor of a step, and v = C x + D α + σ. As in the stochastic
linear-quadratic regulator, each noise costs them ½ γ vᵀP[k+1] v per unit of time, and changes
nothing else in their problem.

So the game has the same equilibrium and cost as one with no private noise, whose running cost has
those extra terms. The first half of this module builds that game. P solves the stochastic Riccati
equation, in which the cost's Hessians M (in x), L (mixed) and N (in α) gain γ CᵀP C, γ DᵀP C and
γ DᵀP D.

Only the players' *gaps* x − m to their mean m differ between the two games. The second half
computes their covariance by a Lyapunov recursion, and simulates them by the Euler–Maruyama scheme
or by Strang splitting. The players use α = ā − η (x − m), with ā the mean control and η the gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, pick
from mfg_tf.base.errors import NoEquilibrium
from mfg_tf.euler.time_grid import TimeGrid
from mfg_tf.exact.affine_game import AffineGame, join_blocks
from mfg_tf.exact.algebraic_riccati import solve_player_riccati
from mfg_tf.exact.clocks import ContinuousClock, StationaryClock, apply_step
from mfg_tf.exact.riccati import Jacobians, eliminate
from mfg_tf.exact.sampling import DRIFT_STEP, NOISE_STEP, check_step_count
from mfg_tf.language import tensors
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.formulas import OWN, TIME, Formula, combine, constant, variable
from mfg_tf.model.vectors import Vector
from mfg_tf.numerics.linear_systems import spectral_radius
from mfg_tf.numerics.simulation import simulate_paths
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.form import Form, split_cost

_MOST_ITERATIONS = 2000
"""The fixed-point iteration for the stationary P converges slowly near the limit of stability."""
_TOLERANCE = 1e-13
"""The relative change in P at which that iteration stops. Growth by its inverse is divergence."""


def with_noise_as_cost(form: Form) -> Form:
    """Moves the private noise out of the dynamics, and keeps each v in `Form.scaled_noises`.

    With an infinite horizon, its cost is added to the running cost at once. Otherwise that cost
    depends on the time grid, and `with_noise_cost_on_grid` adds it.
    """
    noise_free = {
        name: motion._replace(private_noise=tensors.zeros(motion.drift.shape))
        for name, motion in form.motions.items()
    }
    form = replace(form, motions=noise_free, scaled_noises=form.channels(is_common=False))
    if form.horizon.is_infinite:
        return _with_noise_cost(form, constant(_stationary_value(form)))
    return form


def with_noise_cost_on_grid(form: Form, grid: TimeGrid) -> Form:
    """Solves the stochastic Riccati recursion on `grid`, and adds the noise's cost to the game."""
    if form.horizon.is_infinite or not form.scaled_noises:
        return form
    times = grid.times[:-1]
    matrices = form.matrices(times)
    C, D = _noise_matrices_at(form, times)
    value = matrices.G[0]
    next_values = []
    for step, width in reversed(list(enumerate(grid.widths))):
        gamma = np.exp(-form.discount * width)
        next_value = gamma * value
        next_values.append(next_value)
        at_step = [pick(series, step) for series in (*matrices[:5], C, D)]
        with np.errstate(all="ignore"):
            jacobians = Jacobians.of_player(_with_noise_terms(at_step, next_value))
            elimination = eliminate(jacobians, next_value, width)
        if not is_positive(elimination.curvature[None]).all():
            raise no_best_response(form, times, times[step])
        value = apply_step(value, elimination.terms, width, gamma)
    # The table needs a row for the horizon too, which repeats that of the last step.
    table = np.array([*next_values[::-1], next_values[0]])[:, None]

    def lookup(times: Tensor) -> Tensor:
        return grid.look_up(table, times[:, 0])

    return _with_noise_cost(form, combine("table", value.shape, lookup, variable("t", TIME)))


def _noise_matrices_at(form: Form, times: Array) -> tuple[Array, Array]:
    """Returns C and D at any `times` within the horizon."""
    # A `ContinuousClock` counts continuous time as the time to go until the horizon.
    clock = ContinuousClock(np.array([0, form.end_time]))
    return _noise_matrices(AffineGame(form, clock), clock.horizon - times)


def _noise_matrices(game: AffineGame, instants: Array) -> tuple[Array, Array]:
    """Returns C and D at some `instants`, or times to go, as `[instants or 1, noises, dim, ·]`."""
    # Sorting a formula by its degree in the player's own x and α gives C x + D α as degree 1.
    by_degree = Sorter(OWN, 1)
    zero = tensors.zeros((game.form.dim,))
    slopes = [
        game.slopes(noise.like(by_degree(noise.formula).get(1) or zero), instants)
        for noise in game.form.scaled_noises
    ]
    # Entries 2 and 3 are the slopes in the player's own state and in their own control.
    C, D = (join_blocks(*(noise[entry][:, None] for noise in slopes), axis=1) for entry in (2, 3))
    return C, D


def _with_noise_terms(matrices: list[Array], next_value: Array) -> tuple[Array, ...]:
    """Returns A, B, M, L and N with the noise's cost included, given `next_value` = γ P[k+1]."""
    A, B, M, L, N, C, D = matrices

    def noise_term(left: Array, right: Array) -> Array:
        return np.sum(left.mT @ next_value @ right, axis=0)

    return A, B, M + noise_term(C, C), L + noise_term(D, C), N + noise_term(D, D)


def _stationary_value(form: Form) -> Array:
    """Solves the stochastic algebraic Riccati equation by fixed-point iteration, and returns γ P.

    Each iteration solves an ordinary Riccati equation, with the noise's terms at the previous P.
    """
    clock = StationaryClock(form.step, form.discount)
    game = AffineGame(form, clock)
    # The coefficients are constant, so they are taken at one instant, `game.end`.
    matrices = [
        series[0] for series in (*game.matrices(game.end)[:5], *_noise_matrices(game, game.end))
    ]
    scale = max(np.abs(hessian).max() for hessian in matrices[2:5]) or 1.0
    # The first guess is positive on a player's own states, and 0 on the factors that follow them.
    value = scale * np.diag(np.arange(form.dim) < form.states)
    for _ in range(_MOST_ITERATIONS):
        previous = value
        with_noise = _with_noise_terms(matrices, previous)
        value = clock.gamma * solve_player_riccati(form, clock, with_noise).costate_slopes
        size = np.abs(value).max()
        if np.abs(value - previous).max() <= _TOLERANCE * max(size, _TOLERANCE * scale):
            return value
        if size > scale / _TOLERANCE:
            break
    cause = "no control keeps a player's state stable in mean square, under its private noise"
    remedy = "weaken that noise, or give a larger discount or a finite horizon"
    raise NoEquilibrium(cause, remedy, np.inf, is_too_long=False)


def _with_noise_cost(form: Form, next_value: Formula) -> Form:
    """Adds ½ vᵀ(γ P[k+1]) v to each population's running cost, for each of its noises v.

    `next_value` is γ P[k+1], as a formula in t.
    """
    variables = form.symbols.states | form.symbols.controls
    means = form.symbols.means
    at_means = Substitution({symbol: means[name] for name, symbol in variables.items()})
    populations = []
    for population, (block, _) in zip(form.populations, form.blocks, strict=True):
        cost = population.running
        formula = cost.formula
        for noise in form.scaled_noises:
            by_state_name = dict(zip(form.motions, noise.parts, strict=True))
            loading = Vector([by_state_name[name] for name in population.states])
            if not loading.is_zero:
                Pv = tensors.matrix_product(
                    tensors.index(next_value, (block, block)), loading.formula
                )
                half_v = tensors.multiplied(constant(0.5), loading.formula)
                formula = tensors.plus(formula, tensors.matrix_product(half_v, Pv))
        running = split_cost(cost.key, formula, population.states | population.controls, at_means)
        populations.append(population._replace(running=running._replace(is_reward=cost.is_reward)))
    return replace(form, populations=populations)


class FeedbackPaths(NamedTuple):
    """The gain and some paths of the mean and its control, with time along each first axis."""

    times: Array
    gains: Array
    means: Array
    """`[times, paths, dim]`"""
    controls: Array
    """`[times, paths, controls]`"""


def multiplicative_covariances(form: Form, along: FeedbackPaths) -> Array:
    """Returns the players' covariance S about the mean, averaged over the paths.

    The times are the starts of Euler steps of length Δ, and the result is `[times + 1, dim, dim]`.
    With F = I + Δ (A − B η), and with v taken at x = m and α = ā, the sum being over the noises:

        S[k+1] = F S Fᵀ + Δ Σ ((C − D η) S (C − D η)ᵀ + E[v vᵀ])
    """
    times, _, means, controls = along
    widths = np.diff(times, append=form.end_time)[:, None, None]
    at_means = {"states": means, "controls": controls, "mean_controls": controls}
    loadings = (noise(times, means, **at_means) for noise in form.scaled_noises)
    additive = np.sum([loading.mT @ loading / loading.shape[1] for loading in loadings], axis=0)
    transitions = np.eye(form.dim) + widths * _closed_loop_drift(form, along)
    noise_slopes = _closed_loop_noise(form, along)
    covariances = [form.initial.covariance]
    for step, F in enumerate(transitions):
        S, slopes = covariances[-1], noise_slopes[step]
        from_noise = np.sum(slopes @ S @ slopes.mT, axis=0) + pick(additive, step)
        covariances.append(F @ S @ F.T + widths[step] * from_noise)
    return np.array(covariances)


def simulate_player_gaps(
    form: Form,
    along: FeedbackPaths,
    is_continuous: bool,
    rng: np.random.Generator,
    players: int,
    kept: Array,
) -> Array:
    """Simulates the players' gaps x − m, and returns them at the times whose indices are `kept`.

    A discretised game takes its own Euler steps. In continuous time, each step of the mean is
    divided into shorter steps of Strang splitting. The result is `[kept, paths, players, dim]`.
    """
    shape = along.means.shape[1], players, form.dim
    gaps = (form.initial.draw(rng, shape[0] * players) - form.initial.mean).reshape(shape)
    along = FeedbackPaths(*(series[: kept.max() + 1] for series in along))
    widths = np.diff(along.times)
    # With no counts of substeps, Euler's steps are taken. If only time 0 is kept, no step is.
    counts = _substep_counts(form, along) if is_continuous and kept.max() else None

    def transition(step: int, gaps: Array, rng: np.random.Generator) -> Array:
        if counts is None:
            return _euler_step(form, _point_within(along, step, 0.0), widths[step], gaps, rng)
        for share in (np.arange(counts[step]) + 0.5) / counts[step]:
            middle = _point_within(along, step, share)
            gaps = _strang_step(form, middle, widths[step] / counts[step], gaps, rng)
        return gaps

    return simulate_paths(gaps, transition, rng, kept)


def _point_within(along: FeedbackPaths, step: int, share: float) -> FeedbackPaths:
    """Interpolates the path linearly at one time, a `share` of the way through `step`."""
    return FeedbackPaths(
        *((1 - share) * series[step, None] + share * series[step + 1, None] for series in along)
    )


def _substep_counts(form: Form, along: FeedbackPaths) -> Array:
    """Returns how many substeps each step needs, to resolve the players' drift and their noise."""
    noise_slopes = _closed_loop_noise(form, along)
    # `DRIFT_STEP` and `NOISE_STEP` limit a substep's length times the rate of each.
    steps_per_time = spectral_radius(_closed_loop_drift(form, along)) / DRIFT_STEP
    steps_per_time += spectral_radius(np.sum(noise_slopes**2, axis=1)) / NOISE_STEP
    counts = np.ceil(np.diff(along.times) * np.maximum(steps_per_time[1:], steps_per_time[:-1]))
    check_step_count(counts.sum(), along.times[-1])
    return np.asarray(np.maximum(counts, 1), int)


def _loading(noise: Vector, point: FeedbackPaths, gaps: Array) -> Array:
    """Evaluates v = C x + D α + σ for players at these `gaps` from the mean."""
    means, controls = point.means[0, :, None], point.controls[0, :, None]
    players = {"states": means + gaps, "controls": controls - gaps @ point.gains[0].T}
    return noise(point.times, means, mean_controls=controls, **players)


def _closed_loop_drift(form: Form, along: FeedbackPaths) -> Array:
    """Returns A − B η, the slope of the drift in a player's gap, as `[times, dim, dim]`."""
    A, B, *_ = form.matrices(along.times)
    return A - B @ along.gains


def _closed_loop_noise(form: Form, along: FeedbackPaths) -> Array:
    """Returns C − D η, the slope of each v in a player's gap, as `[times, noises, dim, dim]`."""
    C, D = _noise_matrices_at(form, along.times)
    return C - D @ along.gains[:, None]


def _euler_step(
    form: Form, start: FeedbackPaths, width: float, gaps: Array, rng: np.random.Generator
) -> Array:
    """Takes one Euler–Maruyama step of the `gaps`, with the coefficients of the step's `start`."""
    moved = gaps + width * gaps @ _closed_loop_drift(form, start)[0].T
    for noise in form.scaled_noises:
        moved += _loading(noise, start, gaps) * rng.normal(0, width**0.5, [*gaps.shape[:2], 1])
    return moved


def _strang_step(
    form: Form, middle: FeedbackPaths, width: float, gaps: Array, rng: np.random.Generator
) -> Array:
    """Takes one step of Strang splitting, with the coefficients of the step's `middle`.

    The drift is integrated exactly over each half of the step. Between the halves, each noise is
    applied by the Milstein scheme. Their order is random, since they need not commute.
    """
    from scipy.linalg import expm

    half_flow = expm(width / 2 * _closed_loop_drift(form, middle)[0]).T
    gaps = gaps @ half_flow
    for index in rng.permutation(len(form.scaled_noises)):
        noise = form.scaled_noises[index]
        increment = rng.normal(0, width**0.5, [*gaps.shape[:2], 1])
        loading = _loading(noise, middle, gaps)
        # The loading is affine in the gap, so this difference is its derivative along itself.
        derivative = _loading(noise, middle, gaps + loading) - loading
        gaps = gaps + loading * increment + derivative * (increment**2 - width) / 2
    return gaps @ half_flow
