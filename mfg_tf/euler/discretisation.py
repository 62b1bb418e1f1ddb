"""Builds a `Problem`: the Euler–Maruyama discretisation of a game in linear-quadratic form.

The game's matrices are sampled at the start of each step. Its formulas become functions of the
time, the population's mean and its mean control, which run in both NumPy and TensorFlow. Those that
enter a player's drift, or multiply their state or control in a cost, are called the *couplings*.
The objective, Nash or social, is chosen here, and so is the cheapest form of the common noise. A
problem's `ending` says whether the game ends with its last step, or goes on for ever.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, compact, like, matrix_root, total
from mfg_tf.euler.best_response import Riccati, spreads
from mfg_tf.euler.multiplicative_noise import with_noise_cost_on_grid
from mfg_tf.euler.noise import CommonNoise, IsotropicNoise, MatrixNoise
from mfg_tf.euler.objective import NashEquilibrium, SocialPlanner
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.time_grid import Steps, TimeGrid, plain_ending
from mfg_tf.language.formulas import COMMON_NOISE, COSTATES, MEAN_CONTROLS, PYTHON, VARIANCES, walk
from mfg_tf.model.game import total_size
from mfg_tf.model.vectors import Vector
from mfg_tf.quadratic.deciders import planned_couplings
from mfg_tf.quadratic.form import Cost, Form
from mfg_tf.quadratic.terms import Coupling, Couplings, MeanFunction, PopulationCosts


def euler(
    form: Form,
    steps: Steps,
    spread: Callable[[Array], Array] | None = None,
    closing: Array | None = None,
) -> Problem:
    """Discretises `form` on `steps`.

    A formula that depends on the players' variance takes it from the covariances
    `[times, dim, dim]` that `spread(times)` returns. By default they are those of players who use
    the Riccati gain on this grid.

    `closing` replaces the Hessian of the terminal cost. When an infinite horizon is truncated, it
    is the Hessian of a player's stationary value function.
    """
    grid = TimeGrid.of(form.end_time, steps)
    original = form
    # Multiplicative private noise, if there is any, is replaced by the running cost that it causes.
    form = with_noise_cost_on_grid(original, grid)
    matrices = form.matrices(grid.times[:-1])
    if closing is not None:
        matrices = matrices._replace(G=closing[None])
    # Whether A, B, M, L, N and G are all multiples of the identity, which `compact` makes 1 × 1.
    is_scalar = all(compact(matrix).shape[1:] == (1, 1) for matrix in matrices[:6])
    # The gain and the players' covariance do not depend on the couplings or the common noise. So
    # both can be computed from a problem that has neither, before the couplings, which may depend
    # on that covariance, are built.
    uncoupled = Problem(
        form=original,
        grid=grid,
        matrices=matrices,
        couplings=Couplings(*(Coupling(vector.size) for vector in form.couplings)),
        running_cost=Coupling(1),
        terminal_cost=Coupling(1),
        noise=IsotropicNoise(0, form.dim),
        objective=NashEquilibrium(),
        ending=plain_ending(original, grid),
        rebuild=partial(euler, original, closing=closing),
        is_isotropic=is_scalar and form.allows_scalar_gain,
    )

    @cache
    def variances() -> Array:
        """Tabulates the variances that the game's formulas use, at the times of the grid."""
        if spread:
            covariances = spread(uncoupled.times)
        else:
            covariances = spreads(uncoupled, Riccati.of(uncoupled).full_gain)
        return form.variances_from(uncoupled.times, covariances)

    def as_function(vector: Vector, *sources: str) -> Callable[..., Tensor]:
        """Returns `vector` as a function of the times, the means and then the named `sources`."""

        def values(times: Tensor, means: Tensor, *others: Tensor) -> Tensor:
            times = like(times, means)
            inputs = dict(zip(sources, others, strict=True))
            if VARIANCES in vector.reads:  # The kinds of variable that the formula depends on.
                inputs[VARIANCES] = grid.look_up(variances(), times)
            return vector(times, means, **inputs)

        return values

    def as_coupling(vector: Vector) -> Coupling:
        """Wraps a formula as a coupling, and records whether it calls a user's Python function."""
        if vector.is_zero:
            return Coupling(vector.size)
        nodes = walk(vector.formula) if form.python_terms else ()
        calls_python = any(node.operation == PYTHON for node in nodes)
        return Coupling(vector.size, as_function(vector, MEAN_CONTROLS), calls_python)

    def cost_at_means(*costs: Cost) -> MeanFunction:
        """Returns the sum of the `costs`, for a player whose state and control are the means."""
        terms = as_function(Vector([(cost.key, cost.at_means) for cost in costs]), MEAN_CONTROLS)
        return lambda times, means, controls: total(terms(times, means, controls), -1)

    vectors = form.couplings
    couplings = Couplings(*map(as_coupling, vectors))
    objective = uncoupled.objective
    if form.has_planner:
        # A planner also counts the effect of the means on everyone. Through the costs, that changes
        # the couplings. Through the drift b, it adds (∂b/∂means)ᵀ times the costate to the adjoint.
        *with_externalities, drift_adjoint = planned_couplings(form)
        pull_back = None
        if not drift_adjoint.is_zero:
            pull_back = as_function(drift_adjoint, MEAN_CONTROLS, COSTATES)
        objective = SocialPlanner(couplings, pull_back)
        couplings = Couplings(*map(as_coupling, with_externalities))
        vectors = [*vectors, *with_externalities, drift_adjoint]
    return replace(
        uncoupled,
        couplings=couplings,
        objective=objective,
        running_cost=cost_at_means(*form.running),
        terminal_cost=cost_at_means(*form.terminal),
        noise=_common_noise(form, as_function(form.common_noise, COMMON_NOISE), uncoupled.times),
        depends_on_mean_control=any(MEAN_CONTROLS in vector.reads for vector in vectors),
        populations=tuple(
            PopulationCosts(
                population.name,
                *blocks,
                cost_at_means(population.running),
                cost_at_means(population.terminal),
            )
            for population, blocks in zip(form.populations, form.blocks, strict=True)
            if population.name
        ),
    )


def _common_noise(form: Form, shocks: Callable[..., Tensor], times: Array) -> CommonNoise:
    """Chooses the cheapest representation of the common noise that has the right covariance."""
    if form.needs_joint_moments:
        # A game whose players and means cannot be treated apart, as with jumps or multiplicative
        # noise, is simulated from its exact solution, which holds the real noise. The problem only
        # records whether there is any.
        return IsotropicNoise(float(form.has_common_noise), form.dim)
    columns = total_size(form.symbols.common_noises) or 1
    # The loading is constant if each formula depends on nothing but the noises themselves.
    if any(
        not formula.is_zero and formula.reads != {COMMON_NOISE}
        for _, formula in form.common_noise.parts
    ):
        return MatrixNoise.varying(shocks, columns, times[:-1], form.initial.mean)
    (loading,) = form.common_noise.matrix({COMMON_NOISE: columns}, times[:1])
    covariance = compact(loading @ loading.T)
    if covariance.size == 1:  # The covariance is a multiple of the identity.
        return IsotropicNoise(float(np.sqrt(covariance.item())), form.dim)
    # With more noises than coordinates, a square root gives that covariance in fewer draws.
    return MatrixNoise.fixed(matrix_root(covariance) if columns > form.dim else loading)


def as_box(form: Form) -> Callable[[Array, Array, Array, int], Array]:
    """Wraps the costs of a known game as a black box. The game's drift must be its control."""
    on_grid = cache(partial(euler, form))

    def configured_costs(starts: Array, actions: Array, means: Array, seed: int) -> Array:
        """Simulates a player on each path, and returns their costs. Paths are the first axis."""
        problem = on_grid(actions.shape[1])
        noise = np.random.default_rng(seed).standard_normal(actions.shape)
        moves = problem.dt * actions + problem.sigma * np.sqrt(problem.dt) * noise
        states = np.concatenate([starts[:, None], moves], axis=1).cumsum(axis=1).swapaxes(0, 1)
        means, controls = means.swapaxes(0, 1), actions.swapaxes(0, 1)
        # No coupling depends on the mean control, so the player's actions can stand in for it.
        field = problem.field(means, controls)
        excess = problem.excess_cost(states, controls, means, controls, field)
        return problem.mean_cost(means, controls) + excess

    return configured_costs
