"""The exact equilibrium in one or two dimensions, by backward induction on a grid.

At each step the costate s[k+1] is blurred by the common noise, giving s̄, and each node solves
θ = Z(s̄(where the mean goes under θ)) by fixed point. No path is simulated and nothing is learnt.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mfg_tf.arrays import Array
from mfg_tf.config.reading import Source, read_config
from mfg_tf.errors import InputError, bad_value
from mfg_tf.game.model import MeanFunction, Problem, control
from mfg_tf.game.noise import IsotropicNoise
from mfg_tf.game.response import Response, spread_terms
from mfg_tf.game.walks import Policy, draw_increments, walk
from mfg_tf.planning.configuring import configured_problem
from mfg_tf.planning.continuation import starting_noise, strengths
from mfg_tf.planning.pilot import Pilot
from mfg_tf.reference.lattice import Lattice

_MOST_POINTS = {1: 2**17, 2: 1024}
_SWEEPS = 300


class GridSolution:
    """An equilibrium on a grid: its `gain [steps, controls, dim]`, `intercept` and `cost`."""

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self._problem, self._lattice, self._response = problem, lattice, Response.of(problem)
        self.gain: Array = self._response.full_gain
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
        deviation, theta = (
            problem.epsilon * np.sqrt(problem.dt),
            np.zeros([len(nodes), problem.controls]),
        )

        def at(function: MeanFunction, step: int, controls: Array) -> Array:
            values = function(problem.times[step, None], nodes[None], controls[None])[0]
            return np.asarray(values.reshape(len(values), -1) + 0 * nodes[:, :1])

        costate = at(problem.couplings.terminal, problem.steps, theta)
        value = at(problem.terminal_cost, problem.steps, theta)
        for step in reversed(range(problem.steps)):
            b, f, u = (at(coupling, step, theta) for coupling in problem.couplings[:3])
            blurred = lattice.smoothed(costate, deviation)
            theta, costate = self._fixed_point(step, blurred, theta, b, f, u)
            controls = control(self.gain[step], nodes, theta)
            value = lattice.smoothed(value, deviation)(problem.advance(step, nodes, controls, b))
            value = problem.gamma * value + problem.dt * at(problem.running_cost, step, controls)
            self._intercepts.insert(0, lattice.smoothed(theta))
        return float(lattice.smoothed(value)(problem.initial.mean[None])[0, 0])

    def _fixed_point(
        self,
        step: int,
        blurred: Callable[[Array], Array],
        theta: Array,
        b: Array,
        f: Array,
        u: Array,
    ) -> tuple[Array, Array]:
        """θ and s at every node. A node halves its step whenever it overshoots."""
        nodes, theta = self._lattice.nodes, theta.copy()
        costate, last, damping = (
            np.empty_like(nodes),
            np.zeros_like(theta),
            np.ones([len(nodes), 1]),
        )
        at = np.arange(len(nodes))
        for _ in range(_SWEEPS):
            ahead = self._problem.advance(
                step, nodes[at], control(self.gain[step], nodes[at], theta[at]), b[at]
            )
            target, costate[at] = self._response.step_back(
                step, blurred(ahead), b[at], f[at], u[at]
            )
            move = target - theta[at]
            damping[at[np.sum(move * last[at], axis=1) < -0.5 * np.sum(last[at] ** 2, axis=1)]] /= 2
            theta[at], last[at] = theta[at] + damping[at] * move, move
            at = at[np.abs(move).max(axis=1) > 1e-7 * np.abs(theta).max()]
            if not at.size:
                break
        self._unsettled.insert(0, nodes[at])
        return theta, costate


def solve_grid(config: Source, points: int | None = None) -> GridSolution:
    """Solves a game with common noise in one or two dimensions.

    Args:
        config: a path, a name, a dict or a config object. Only the game and its steps matter.
        points: the nodes on each axis. By default one step of noise spans at least two cells.
    """
    return solve_problem(configured_problem(read_config(config))[1], points)


def solve_problem(problem: Problem, points: int | None = None) -> GridSolution:
    if problem.dim > 2:
        raise bad_value("game.dim", problem.dim, "the grid solver needs 1 or 2; use algorithm: 1")
    if not problem.epsilon:
        raise bad_value("game.epsilon", 0, "the grid solver needs common noise; set it above 0")
    if problem.reads_controls or not isinstance(problem.noise, IsotropicNoise):
        raise InputError("the grid solver needs common noise of one size, and no mean control")
    if not problem.knows_costs:
        raise InputError("the grid solver needs the costs, which game.black_box hides")
    if points is not None and not 16 <= points <= _MOST_POINTS[problem.dim]:
        raise bad_value("points", points, f"must be from 16 to {_MOST_POINTS[problem.dim]}")
    problem = replace(problem, box=None)
    pilot = Pilot(problem)
    low, high = _extent(pilot.at(problem.epsilon).cloud.means, 7)
    if (start := starting_noise(strengths(pilot.at(problem.epsilon)))) and start > problem.epsilon:
        wide_low, wide_high = _extent(pilot.at(start).cloud.means, 4)  # To hold the other basins.
        low, high = np.minimum(low, wide_low), np.maximum(high, wide_high)
    for _ in range(4):
        cells = 2 * (high - low).max() / (problem.epsilon * np.sqrt(problem.dt))
        fewest = 2048 if problem.dim == 1 else 192
        solution = GridSolution(
            problem,
            lattice := Lattice(
                low, high, points or int(np.clip(cells, fewest, _MOST_POINTS[problem.dim] // 2))
            ),
        )
        means = solution.sample_means()
        needed_low, needed_high = _extent(means, 5.5)
        if (low <= needed_low).all() and (needed_high <= high).all():
            _warn_of_doubts(solution, means, cells / lattice.points)
            return solution
        wide_low, wide_high = _extent(means, 8)
        low, high = np.minimum(low, wide_low), np.maximum(high, wide_high)
    raise InputError(
        "the population keeps leaving the grid; raise time_steps, or shorten the horizon"
    )


def _extent(means: Array, deviations: float) -> tuple[Array, Array]:
    centre, reach = means.mean(axis=1), deviations * means.std(axis=1)
    return (centre - reach).min(axis=0), (centre + reach).max(axis=0)


def _warn_of_doubts(solution: GridSolution, means: Array, coarseness: float) -> None:
    if coarseness > 3:
        warnings.warn(
            "the grid is coarser than one step of noise, so it may be inexact", stacklevel=2
        )
    for nodes, visited in zip(solution._unsettled, means, strict=False):
        if ((visited.min(axis=0) < nodes) & (nodes < visited.max(axis=0))).all(axis=1).any():
            warnings.warn("the grid's fixed point did not settle; raise time_steps", stacklevel=2)
            return
