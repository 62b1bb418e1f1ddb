"""Exact answers for the benchmark games."""

import numpy as np
from scipy.integrate import solve_ivp

from mfg_tf.base.arrays import Array
from mfg_tf.config.reading import read_config
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import GridSolution, solve_grid
from mfg_tf.reference.grid import Lattice, solve_problem


def systemic_risk_gain(times: Array, a: float, q: float, e: float, c: float) -> Array:
    """η(t) + q in continuous time, where η' = 2(a + q)η + η² − (e − q²) and η(1) = c."""

    def slope(_: float, eta: Array) -> Array:
        return 2 * (a + q) * eta + eta**2 - (e - q**2)

    return np.asarray(
        solve_ivp(slope, (1, 0), [c], dense_output=True, rtol=1e-10, atol=1e-12).sol(times)[0] + q
    )


def exact_policy(config: Config, problem: Problem) -> Policy | None:
    """The equilibrium under common noise, where the game reduces to one on a line or a plane."""
    if not problem.epsilon:
        return None
    if problem.dim <= 2:
        solution = solve_problem(problem)
        return Policy(solution.gain, solution.intercept)
    if "U" in config.game.parameters:
        return _rotated_copies(config, problem)
    theta = np.asarray(config.game.parameters["theta"])
    return _rank_two(problem, theta) if np.linalg.matrix_rank(theta) == 2 else None


def _rotated_copies(config: Config, problem: Problem) -> Policy:
    """In the coordinates m U, the `full_rank` and `pairs` games are copies of one small game."""
    U, is_paired = np.asarray(config.game.parameters["U"]), "X" in config.game.parameters
    coupling = ["cos(m[0]) * cos(m[1])", "tanh(m[0] * m[1])"] if is_paired else ["cos(2 * m[0])"]
    size, cost = len(coupling), {"state": 1, "mean_field": coupling}
    game = {"dim": size, "epsilon": problem.epsilon, "terminal_cost": cost}
    small = solve_grid({"game": game, "time_steps": problem.steps})

    def intercept(step: int, means: Array) -> Array:
        copies = (means @ U).reshape(len(means), size, -1).mT
        values = small.intercept(step, copies.reshape(-1, size)).reshape(copies.shape)
        return np.asarray(values.mT.reshape(means.shape) @ U.T)

    return Policy(small.gain[:, :1, :1] * np.eye(problem.dim), intercept)


def _rank_two(problem: Problem, theta: Array) -> Policy:
    """Solves the game in the plane that Θ reads, then carries all of g back along its flow."""
    plane = np.linalg.svd(theta)[2][:2].T
    game = {
        "dim": 2,
        "epsilon": problem.epsilon,
        "parameters": {"inward": theta @ plane, "outward": plane.T},
        "terminal_cost": {"state": 1, "mean_field": "outward @ cos(inward @ m)"},
    }
    # The default grid is too coarse for a large Θ, and far wider than the population.
    lattice = Lattice(np.full(2, -4.5), np.full(2, 4.5), 192 + 2 * problem.dim)
    reduced = GridSolution(
        configured_problem(read_config({"game": game, "time_steps": problem.steps}))[1], lattice
    )
    gains, dt = reduced.gain[:, 0, 0], problem.dt
    left, sizes, outputs = np.linalg.svd(
        np.cos(lattice.nodes @ (theta @ plane).T), full_matrices=False
    )
    rank = int(np.sum(sizes > 1e-4 * sizes[0]))
    table, tables = left[:, :rank] * sizes[:rank], []
    for step in reversed(range(problem.steps)):
        ahead = lattice.nodes - dt * (
            gains[step] * lattice.nodes + reduced.intercept(step, lattice.nodes)
        )
        table = (1 - dt * gains[step]) * lattice.spline(table, problem.epsilon * dt**0.5)(ahead)
        tables.append(lattice.spline(table))

    def intercept(step: int, means: Array) -> Array:
        return np.asarray(tables[-1 - step](means @ plane) @ outputs[:rank])

    return Policy(gains[:, None, None] * np.eye(problem.dim), intercept)
