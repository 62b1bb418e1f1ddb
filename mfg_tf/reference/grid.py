"""A game with common noise in one or two dimensions, by backward induction on a grid of means.

A player with the state x plays α = −(η[k] x + θ[k](m)) at step k, where m is the population's mean.
Their costate is λ = P[k] x + s[k](m). The Riccati recursion gives the gain η and the matrix P,
which leaves the functions θ and s. This is the master equation of a linear-quadratic game, and it
is solved by a semi-Lagrangian scheme. From the last step to the first, each node m solves

    θ = Z(E s[k+1](m′(θ) + shock)),

where m′(θ) is the next mean if everyone plays θ, the shock is one step of the common noise, and Z
gives the intercept of the best response. The *couplings* are the terms of the drift and the costs
that depend on m, and `problem.epsilon` is the size of the common noise. The module has four parts:

- `Lattice` interpolates by cubic splines, and takes the expectations.
- `GridSolution` runs the backward induction.
- `fixed_points` solves the equation above, at all nodes at once.
- `solve_grid` chooses the extent of the grid from a *pilot*, which is a small rough simulation, and
  then checks it on paths of the solution. Nothing is learnt.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from mfg_tf.base.arrays import Array, apply
from mfg_tf.base.errors import InputError, bad_value, public
from mfg_tf.config.reading import Source, read_config
from mfg_tf.euler.best_response import Riccati, spread_terms
from mfg_tf.euler.conditions import drift_externality
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.continuation import coupling_strengths, noise_to_cross_basins
from mfg_tf.learning.planning.pilot import NewtonPilot
from mfg_tf.quadratic.terms import MeanFunction, Policy

Expectation = Callable[[Array, Array], Array]
"""Maps node numbers `[rows]` and points y `[rows, dim]` to E f(y + shock) `[rows, components]`.
Each row's shock has the covariance of its node."""

_HERMITE_POINTS = {1: 9, 2: 5}
"""The quadrature's points on each axis, by the rank of the noise. Each combination of points costs
one evaluation of the spline, so rank 2 gets fewer."""

ResponseMap = Callable[[Array, Array], Array]
"""Maps node numbers `[rows]` and their θ `[rows, controls]` to Z(θ), in the same shape."""

_MAX_ITERATIONS = 300
"""The most iterations on one time step's equation. Nodes that need more are reported."""

_TOLERANCE = 1e-7
"""A node has converged when its step is below this share of the largest θ on the grid."""

_MAX_STEP_RATIO = 4
"""Newton's step is at most this many times the residual, because a planner's Jacobian may be nearly
singular. A lower limit is safer, and converges more slowly."""

_MAX_ATTEMPTS = 4
"""The most grids that are tried, each larger than the last. Each costs a whole solve."""

_MAX_POINTS = {1: 2**17, 2: 1024}
"""The most nodes on each axis, by dimension, which limits the memory. The default uses half."""

_MIN_DEFAULT_POINTS = {1: 2048, 2: 192}
"""The fewest nodes on each axis that are chosen by default. More are slower and more accurate."""


@dataclass(frozen=True)
class Lattice:
    """A regular grid with `points` nodes on each axis, between the corners `low` and `high`.

    Backward induction needs E f(y + shock), where the shock is Gaussian and f is known only as a
    table `[nodes, components]`. If the shock has the same diagonal covariance everywhere, that is a
    convolution, which the discrete cosine transform turns into a product. Otherwise it is computed
    by Gauss–Hermite quadrature.
    """

    low: Array
    high: Array
    points: int

    @cached_property
    def nodes(self) -> Array:
        """The coordinates `[nodes, dim]`, in the order of a table's rows."""
        axes = np.linspace(self.low, self.high, self.points).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def spline(self, table: Array, deviations: Array | float = 0.0) -> Callable[[Array], Array]:
        """The cubic spline f through `table`, smoothed by a Gaussian if `deviations` is not 0.

        The result maps points y `[n, dim]` to E f(y + deviations × N(0, I)). The table is extended
        past its edges by odd reflection, which is exact for an affine f.
        """
        dim = len(self.low)
        spacing = (self.high - self.low) / (self.points - 1)
        deviations_in_cells = deviations / spacing
        # The margin holds seven standard deviations, and room to evaluate outside the grid.
        margin = int(np.ceil(7 * deviations_in_cells.max())) + 16
        values = table.T.reshape(-1, *[self.points] * dim)
        values = np.pad(values, [(0, 0)] + [(margin, margin)] * dim, "reflect", reflect_type="odd")
        for axis, width in enumerate(deviations_in_cells, 1):
            # The Gaussian kernel and the B-spline prefilter are both diagonal in the cosine basis.
            angles = np.linspace(0, np.pi, values.shape[axis]).reshape(-1, *[1] * (dim - axis))
            factor = np.exp(-((angles * width) ** 2) / 2) * 3 / (2 + np.cos(angles))
            values = fft.idct(fft.dct(values, 1, axis=axis) * factor, 1, axis=axis)

        def evaluate(points: Array) -> Array:
            indices = np.clip((points - self.low) / spacing, -8, self.points + 7).T + margin
            components = [
                ndimage.map_coordinates(coefficients, indices, prefilter=False)
                for coefficients in values
            ]
            return np.stack(components, -1)

        return evaluate

    def expectation(self, table: Array, covariances: Array) -> Expectation:
        """E f(y + shock) for the spline f through `table`, and `covariances [nodes, dim, dim]`."""
        covariance = covariances[0]
        is_varying = (covariances != covariance).any()
        if is_varying or np.tril(covariance, -1).any():
            integrate = _gauss_hermite(self.spline(table), covariances)
            if is_varying:
                return integrate
            # A constant but correlated shock is integrated once at the nodes, and interpolated.
            smoothed = self.spline(integrate(np.arange(len(table)), self.nodes))
        else:
            smoothed = self.spline(table, np.sqrt(np.diag(covariance)))
        return lambda rows, points: smoothed(points)


def _gauss_hermite(function: Callable[[Array], Array], covariances: Array) -> Expectation:
    """A tensor-product rule along those principal axes of the `covariances` that have noise."""
    variances, axes = np.linalg.eigh(covariances)
    is_noisy = variances.max(axis=0) > 1e-14 * variances.max()
    rank = is_noisy.sum()
    loadings = (axes * np.sqrt(np.maximum(variances, 0))[:, None])[..., is_noisy]
    abscissas, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS[rank])
    rule = list(zip(product(abscissas, repeat=rank), product(weights, repeat=rank), strict=True))

    def integrate(rows: Array, points: Array) -> Array:
        terms = (
            np.prod(weight) * function(points + loadings[rows] @ abscissa)
            for abscissa, weight in rule
        )
        return np.asarray(sum(terms) / weights.sum() ** rank)

    return integrate


class GridSolution:
    """An equilibrium on a grid of means, in which a player's control is −(gain x + intercept).

    Attributes:
        gain: the feedback's gain η, as `[steps, controls, dim]`.
        cost: the expected cost of a player.
    """

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self._problem = problem
        riccati = Riccati.of(problem)
        self.gain: Array = riccati.full_gain
        self._intercepts: list[Callable[[Array], Array]] = []
        self._unconverged_nodes: list[Array] = []
        spread_cost, _ = spread_terms(problem, self.gain)  # The cost of straying from the mean.
        self.cost: float = self._backward_induction(riccati, lattice) + spread_cost

    def intercept(self, step: int, means: ArrayLike) -> Array:
        """The intercept θ `[n, controls]` at a time `step`, interpolated at `means [n, dim]`."""
        return self._intercepts[step](np.asarray(means, dtype=float))

    def sample_means(self, paths: int = 1000, seed: int = 0) -> Array:
        """Simulates equilibrium paths `[steps + 1, paths, dim]` of the population's mean."""
        increments = draw_increments(self._problem, np.random.default_rng(seed), paths)
        return walk(self._problem, Policy(self.gain, self.intercept), increments).means

    def _backward_induction(self, riccati: Riccati, lattice: Lattice) -> float:
        """Fills in the intercepts, and returns the cost of a player who stays at the mean."""
        problem = self._problem
        nodes = lattice.nodes
        theta = np.zeros([len(nodes), problem.controls])
        costate = _tabulate(problem.couplings.terminal, problem.horizon, nodes, theta)
        value = _tabulate(problem.terminal_cost, problem.horizon, nodes, theta)
        for step in reversed(range(problem.steps)):
            covariances = _shock_covariances(problem, step, nodes)
            next_costate = lattice.expectation(costate, covariances)
            # The iteration starts from the θ of the following step.
            theta, unconverged, costate, next_means = _solve_step(
                riccati, step, nodes, next_costate, theta
            )
            controls = control(self.gain[step], nodes, theta)
            running_cost = _tabulate(problem.running_cost, problem.times[step], nodes, controls)
            next_value = lattice.expectation(value, covariances)(np.arange(len(nodes)), next_means)
            # This is Δ × the running cost, plus the discounted expectation of the next value.
            value = problem.over_step(step, running_cost) + problem.discounted(step, next_value)
            self._intercepts.insert(0, lattice.spline(theta))
            self._unconverged_nodes.insert(0, nodes[unconverged])
        return float(lattice.spline(value)(problem.initial.mean[None])[0, 0])


def _solve_step(
    riccati: Riccati, step: int, nodes: Array, expected_costate: Expectation, guess: Array
) -> tuple[Array, Array, Array, Array]:
    """Solves the game of one time step at the `nodes`, given the expectation of the next costate s.

    The search starts from θ = `guess`. Returns θ, the numbers of the nodes that did not converge,
    the costate s at this step, and the next mean m′.
    """
    problem = riccati.problem
    depends_on_mean_control = problem.depends_on_mean_control

    def couplings(means: Array, controls: Array) -> list[Array]:
        """Returns the drift's term b, and the coefficients f and u of the costs fᵀx and uᵀα."""
        return [
            _tabulate(term, problem.times[step], means, controls) for term in problem.couplings[:3]
        ]

    # Couplings that do not depend on the mean control are evaluated only once.
    fixed_couplings = [] if depends_on_mean_control else couplings(nodes, np.zeros_like(guess))

    def respond(rows: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Returns Z, the costate s and the next mean m′, if the nodes in `rows` play `theta`."""
        means = nodes[rows]
        controls = control(riccati.full_gain[step], means, theta)
        b, f, u = [values[rows] for values in fixed_couplings] or couplings(means, controls)
        next_means = problem.advance(step, means, controls, b)
        next_costate = expected_costate(rows, next_means)
        # A planner also counts its effect on the drift b, at the full costate λ = s + P m.
        full_costate = next_costate + apply(riccati.values[step + 1], next_means)
        by_state, by_control = drift_externality(problem, step, means, controls, full_costate)
        intercept, costate = riccati.step_back(step, next_costate, b, f + by_state, u + by_control)
        return intercept, costate, next_means

    theta, unconverged = fixed_points(
        lambda rows, theta: respond(rows, theta)[0], guess, use_newton=depends_on_mean_control
    )
    _, costate, next_means = respond(np.arange(len(nodes)), theta)
    return theta, unconverged, costate, next_means


def _tabulate(function: MeanFunction, time: float, means: Array, controls: Array) -> Array:
    """Evaluates `function` at one time, as `[points, components]` even if it is constant."""
    values = function(np.array([time]), means[None], controls[None])[0]
    return np.asarray(values.reshape(len(values), -1) + 0 * means[:, :1])


def _shock_covariances(problem: Problem, step: int, means: Array) -> Array:
    """The covariance `[points, dim, dim]` of one step's common noise, at `means [points, dim]`."""
    noise = problem.noise
    time = problem.times[step, None]
    # The shock from a unit increment of one Brownian motion is a column of the noise's matrix.
    units = np.eye(noise.sources)[:, None].repeat(len(means), axis=1)
    loading = np.stack([noise.shocks(time, means, unit, noise.epsilon) for unit in units], axis=-1)
    return np.asarray(problem.grid.widths[step] * loading @ loading.mT)


def fixed_points(response: ResponseMap, theta: Array, use_newton: bool) -> tuple[Array, Array]:
    """Solves θ = Z(θ) at every node, by damped fixed-point iteration or by Newton's method.

    It starts from `theta`, and returns θ and the numbers of the nodes that did not converge. Each
    node has its own small equation, and is dropped from the iteration once it has converged.

    The plain step is the residual Z(θ) − θ. Newton's method is for a Z that is stiff in θ, as it
    may be when the game depends on the mean control. A node halves its damping factor whenever it
    overshoots, which shows as a residual that reverses and keeps over half of its size.
    """
    theta = theta.copy()
    last_residuals = np.zeros_like(theta)
    damping = np.ones([len(theta), 1])
    rows = np.arange(len(theta))
    for _ in range(_MAX_ITERATIONS):
        residual = response(rows, theta[rows]) - theta[rows]
        step = _newton_step(response, rows, theta[rows], residual) if use_newton else residual
        previous = last_residuals[rows]
        has_overshot = np.sum(residual * previous, axis=1) < -0.5 * np.sum(previous**2, axis=1)
        damping[rows[has_overshot]] /= 2
        theta[rows] = theta[rows] + damping[rows] * step
        last_residuals[rows] = residual
        rows = rows[np.abs(step).max(axis=1) > _TOLERANCE * np.abs(theta).max()]
        if not rows.size:
            break
    return theta, rows


def _newton_step(response: ResponseMap, rows: Array, theta: Array, residual: Array) -> Array:
    """Solves (I − ∂Z/∂θ) step = residual, with a Jacobian from forward differences.

    Where the determinant is not clearly positive, the plain step is taken instead.
    """
    identity = np.eye(theta.shape[1])
    # Z can be huge at the edge of the grid, so the median sets the differences' common scale.
    typical_size = np.median(np.abs([theta, residual]).max(axis=(0, 2))) or 1
    increment = 1e-6 * (np.abs(theta).max(axis=1, keepdims=True) + typical_size)
    differences = [response(rows, theta + increment * axis) - theta - residual for axis in identity]
    jacobians = identity - np.stack(differences, axis=-1) / increment[..., None]
    is_regular = np.linalg.det(jacobians)[:, None, None] > 1e-6
    step = np.linalg.solve(np.where(is_regular, jacobians, identity), residual[..., None])[..., 0]
    length = np.abs(step).max(axis=1, keepdims=True)
    max_length = np.abs(_MAX_STEP_RATIO * residual).max(axis=1, keepdims=True)
    return np.asarray(step * np.minimum(1, max_length / np.where(length > 0, length, 1)))


@public
def solve_grid(config: Source, points: int | None = None) -> GridSolution:
    """Solves a game with common noise in one or two dimensions, by backward induction on a grid.

    Args:
        config: a path, a name, a dict or a config object. Only the game and its steps matter.
        points: the nodes on each axis. By default one step of noise spans at least two cells.
    """
    return solve_problem(configured_problem(read_config(config))[1], points)


def solve_problem(problem: Problem, points: int | None = None) -> GridSolution:
    """Solves `problem` on a grid that is enlarged until the equilibrium's paths stay inside it.

    The first grid covers the paths of a pilot solution from Newton's method. Its margin of 7
    standard deviations exceeds the 5.5 that are required, so that one attempt is usually enough.
    """
    _check_supported(problem, points)
    problem = problem.without_box  # The formulas are used, even if a learner sees a black box.
    pilot = NewtonPilot(problem)
    pilot_means = [paths.sample.means for paths in pilot.visits(problem.epsilon)]
    extents = [_extent(means, 7) for means in pilot_means]
    if problem.objective.is_eased_by_noise:  # This holds unless the game has a planner.
        # The mean may have other basins of attraction than the pilot found. The grid must cover
        # them too, so the pilot is repeated with enough noise to reach them.
        start_noise = noise_to_cross_basins(coupling_strengths(pilot.at(problem.epsilon)))
        if start_noise and start_noise > problem.epsilon:
            extents.append(_extent(pilot.at(start_noise).sample.means, 4))
    covariances = [
        _shock_covariances(problem, step, means) for step, means in enumerate(pilot_means[-1][:-1])
    ]
    shock_sizes = np.sqrt(np.diag(np.mean(covariances, axis=(0, 1))))
    min_points, max_points = _MIN_DEFAULT_POINTS[problem.dim], _MAX_POINTS[problem.dim] // 2
    for _ in range(_MAX_ATTEMPTS):
        low, high = _bounding_box(extents)
        # One step of noise should span two cells, along every axis that has noise.
        wanted_points = 2 * np.max((high - low) / np.where(shock_sizes > 0, shock_sizes, np.inf))
        lattice = Lattice(low, high, points or int(np.clip(wanted_points, min_points, max_points)))
        solution = GridSolution(problem, lattice)
        means = solution.sample_means()
        needed_low, needed_high = _extent(means, 5.5)
        if (low <= needed_low).all() and (needed_high <= high).all():
            _warn_if_inexact(solution, means, wanted_points / lattice.points)
            return solution
        extents.append(_extent(means, 8))
    raise InputError(
        "the population keeps leaving the grid; raise time_steps, or shorten the horizon"
    )


def _check_supported(problem: Problem, points: int | None) -> None:
    """Refuses a game that the grid solver cannot solve, or a number of `points` out of range."""
    # `exact_reason` names any feature that only the exact solver supports. A market sets prices.
    if problem.form.is_coupled or problem.form.market:
        feature = problem.form.exact_reason or (
            "prices" if problem.form.market else "a noise that multiplies"
        )
        raise InputError(f"the grid solver takes no game with {feature}; use mfg_tf.solve")
    if problem.dim > 2:
        raise InputError(
            f"the grid solver needs 1 or 2 coordinates, and this game has {problem.dim}; "
            "use algorithm: 1"
        )
    if not problem.epsilon:
        raise InputError("the grid solver needs common noise; without it, a plain run is exact")
    if not problem.form.knows_costs:
        raise InputError("the grid solver needs the costs, which game.black_box hides")
    if points is not None and not 16 <= points <= _MAX_POINTS[problem.dim]:
        raise bad_value("points", points, f"must be from 16 to {_MAX_POINTS[problem.dim]}")


def _extent(means: Array, deviations: float) -> tuple[Array, Array]:
    """The corners of a box that holds so many standard `deviations` of the paths at every step."""
    centre = means.mean(axis=1)
    radius = deviations * means.std(axis=1)
    return (centre - radius).min(axis=0), (centre + radius).max(axis=0)


def _bounding_box(extents: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """A box around all the `extents`, with a margin even on an axis along which nothing moves."""
    low, high = np.min(extents, axis=(0, 1)), np.max(extents, axis=(0, 1))
    margin = np.maximum(0.02 * (high - low), 1e-6 * (np.abs([low, high]).max() or 1))
    return low - margin, high + margin


def _warn_if_inexact(solution: GridSolution, means: Array, coarseness: float) -> None:
    """Warns of a coarse grid, and of unconverged nodes within the range of the sampled `means`.

    The `coarseness` is the number of nodes that were wanted on an axis, over the number used.
    """
    if coarseness > 3:
        warnings.warn(
            "the grid is coarser than one step of noise, so it may be inexact", stacklevel=2
        )
    for nodes, visited in zip(solution._unconverged_nodes, means, strict=False):
        if ((visited.min(axis=0) < nodes) & (nodes < visited.max(axis=0))).all(axis=1).any():
            warnings.warn("the grid's fixed point did not settle; raise time_steps", stacklevel=2)
            return
