"""The exact equilibrium in one or two dimensions, by backward induction on a grid.

At each step the costate s[k+1] is blurred by the common noise, giving s̄, and each node solves
θ = Z(s̄(where the mean goes under θ)) by fixed point. No path is simulated and nothing is learnt.
"""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mfg_tf.base.arrays import Array, apply
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.base.faults import public
from mfg_tf.config.reading import Source, read_config
from mfg_tf.euler.best_response import Riccati, spread_terms
from mfg_tf.euler.conditions import drift_externality
from mfg_tf.euler.problem import Problem, control
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.learning.planning.continuation import Continuation, strengths
from mfg_tf.learning.planning.pilot import NewtonPilot
from mfg_tf.quadratic.terms import MeanFunction, Policy
from mfg_tf.reference.expectation import Expectation, expectation, step_covariances
from mfg_tf.reference.fixed_points import fixed_points
from mfg_tf.reference.lattice import Lattice

_MOST_POINTS = {1: 2**17, 2: 1024}


class GridSolution:
    """An equilibrium on a grid: its `gain [steps, controls, dim]`, `intercept` and `cost`."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self._problem, self._lattice, self._riccati = problem, lattice, Riccati.of(problem)
        self.gain: Array = self._riccati.full_gain
        self._intercepts: list[Callable[[Array], Array]] = []
        self._unsettled: list[Array] = []
        self.cost: float = self._induct() + spread_terms(problem, self.gain)[0]

    def intercept(self, step: int, means: ArrayLike) -> Array:
        """θ `[n, controls]` at `means [n, dim]`."""
        return self._intercepts[step](np.asarray(means, dtype=float))

    def sample_means(self, paths: int = 1000, seed: int = 0) -> Array:
        """Equilibrium paths `[steps + 1, paths, dim]` of the mean."""
        increments = draw_increments(self._problem, np.random.default_rng(seed), paths)
        return walk(self._problem, Policy(self.gain, self.intercept), increments).means

    def _induct(self) -> float:
        """Fills in the intercepts, last step first, and returns the mean player's cost."""
        problem, lattice, nodes = self._problem, self._lattice, self._lattice.nodes
        everywhere, theta = np.arange(len(nodes)), np.zeros([len(nodes), problem.controls])
        costate = _at(problem.couplings.terminal, problem.horizon, nodes, theta)
        value = _at(problem.terminal_cost, problem.horizon, nodes, theta)
        for step in reversed(range(problem.steps)):
            covariances = step_covariances(problem, step, nodes)
            stage = _Stage(self._riccati, step, nodes, expectation(lattice, costate, covariances))
            theta, unsettled = fixed_points(stage.target, theta, is_stiff=problem.reads_controls)
            _, costate, ahead = stage.respond(everywhere, theta)
            controls = control(self.gain[step], nodes, theta)
            rate = _at(problem.running_cost, problem.times[step], nodes, controls)
            later = expectation(lattice, value, covariances)(everywhere, ahead)
            value = problem.over_step(step, rate) + problem.discounted(step, later)
            self._intercepts.insert(0, lattice.smoothed(theta))
            self._unsettled.insert(0, nodes[unsettled])
        return float(lattice.smoothed(value)(problem.initial.mean[None])[0, 0])


class _Stage:
    """One step at the `nodes`, given the expectation of the `costate` that follows it."""

    def __init__(self, riccati: Riccati, step: int, nodes: Array, costate: Expectation) -> None:
        self.riccati, self.step, self.nodes, self.costate = riccati, step, nodes, costate
        self.problem = problem = riccati.problem
        idle = np.zeros([len(nodes), problem.controls])
        self._fixed = [] if problem.reads_controls else self._couplings(nodes, idle)

    def _couplings(self, means: Array, controls: Array) -> list[Array]:
        time = self.problem.times[self.step]
        return [_at(coupling, time, means, controls) for coupling in self.problem.couplings[:3]]

    def respond(self, rows: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Z, s, and where the mean goes without noise, if the nodes in `rows` play `theta`."""
        means = self.nodes[rows]
        controls = control(self.riccati.full_gain[self.step], means, theta)
        b, f, u = [values[rows] for values in self._fixed] or self._couplings(means, controls)
        ahead = self.problem.advance(self.step, means, controls, b)
        later = self.costate(rows, ahead)
        whole = later + apply(self.riccati.values[self.step + 1], ahead)  # λ = s + P m
        by_state, by_control = drift_externality(self.problem, self.step, means, controls, whole)
        return *self.riccati.step_back(self.step, later, b, f + by_state, u + by_control), ahead

    def target(self, rows: Array, theta: Array) -> Array:
        return self.respond(rows, theta)[0]


def _at(function: MeanFunction, time: float, means: Array, controls: Array) -> Array:
    """`[points, components]`."""
    values = function(np.array([time]), means[None], controls[None])[0]
    return np.asarray(values.reshape(len(values), -1) + 0 * means[:, :1])


@public
def solve_grid(config: Source, points: int | None = None) -> GridSolution:
    """Solves a game with common noise in one or two dimensions.

    Args:
        config: a path, a name, a dict or a config object. Only the game and its steps matter.
        points: the nodes on each axis. By default one step of noise spans at least two cells.
    """
    return solve_problem(configured_problem(read_config(config))[1], points)


def solve_problem(problem: Problem, points: int | None = None) -> GridSolution:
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
    if points is not None and not 16 <= points <= _MOST_POINTS[problem.dim]:
        raise bad_value("points", points, f"must be from 16 to {_MOST_POINTS[problem.dim]}")
    problem = problem.without_box
    pilot = NewtonPilot(problem)
    visited = [paths.sample.means for paths in pilot.visits(problem.epsilon)]
    extents = [_extent(means, 7) for means in visited]
    start = None if problem.planner else Continuation().start(strengths(pilot.at(problem.epsilon)))
    if start and start > problem.epsilon:
        extents.append(_extent(pilot.at(start).sample.means, 4))  # To hold the other basins.
    covariances = [step_covariances(problem, *pair) for pair in enumerate(visited[-1][:-1])]
    deviations = np.sqrt(np.diag(np.mean(covariances, axis=(0, 1))))
    for _ in range(4):
        low, high = _hull(extents)
        cells = 2 * np.max((high - low) / np.where(deviations > 0, deviations, np.inf))
        fewest, most = 2048 if problem.dim == 1 else 192, _MOST_POINTS[problem.dim] // 2
        lattice = Lattice(low, high, points or int(np.clip(cells, fewest, most)))
        solution = GridSolution(problem, lattice)
        means = solution.sample_means()
        needed_low, needed_high = _extent(means, 5.5)
        if (low <= needed_low).all() and (needed_high <= high).all():
            _warn_of_doubts(solution, means, cells / lattice.points)
            return solution
        extents.append(_extent(means, 8))
    raise InputError(
        "the population keeps leaving the grid; raise time_steps, or shorten the horizon"
    )


def _extent(means: Array, deviations: float) -> tuple[Array, Array]:
    centre, reach = means.mean(axis=1), deviations * means.std(axis=1)
    return (centre - reach).min(axis=0), (centre + reach).max(axis=0)


def _hull(extents: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """A box around the `extents`, with room on an axis that no noise reaches, or nothing moves."""
    low, high = np.min(extents, axis=(0, 1)), np.max(extents, axis=(0, 1))
    room = np.maximum(0.02 * (high - low), 1e-6 * (np.abs([low, high]).max() or 1))
    return low - room, high + room


def _warn_of_doubts(solution: GridSolution, means: Array, coarseness: float) -> None:
    if coarseness > 3:
        warnings.warn(
            "the grid is coarser than one step of noise, so it may be inexact", stacklevel=2
        )
    for nodes, visited in zip(solution._unsettled, means, strict=False):
        if ((visited.min(axis=0) < nodes) & (nodes < visited.max(axis=0))).all(axis=1).any():
            warnings.warn("the grid's fixed point did not settle; raise time_steps", stacklevel=2)
            return
