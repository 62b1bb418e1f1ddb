"""A game written as matrices, translated into the standard form.

    x[k+1] = x + Δ (A x + B α + b(t, m)) + σ √Δ ζ + ε √Δ ξ
    cost   = ½ Σ Δ (|Q x + f(t, m)|² + |α + S x + u(t, m)|²) + ½ |R x[p] + g(m[p])|²

Expanding the squares gives M = QᵀQ + SᵀS, L = S, N = I and G = RᵀR. The linear terms are
Qᵀf + Sᵀu in the state, u in the control, and Rᵀg at the horizon.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.arrays import Array, Tensor, apply, compact, join, total
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Game
from mfg_tf.errors import bad_value
from mfg_tf.game.box import as_box
from mfg_tf.game.noise import IsotropicNoise
from mfg_tf.game.problem import Problem
from mfg_tf.game.python_terms import MeanField
from mfg_tf.game.terms import Coupling, Couplings, Matrices, MeanFunction, Planner
from mfg_tf.language.formulas import MEANS, TIME, variable
from mfg_tf.lowering.entries import Reader, read_formula
from mfg_tf.lowering.transposes import transpose_of


def build_problem(game: Game, steps: int) -> Problem:
    """No Python function that the `game` names is imported or called."""
    read, dim = _reader(game), game.dim
    B = read.matrix("game.drift.control", game.drift.control, dim, rows=dim)
    A, b = _term(game, read, "drift", dim)
    S, u = _term(game, read, "control_offset", controls := B.shape[1])
    Q, f = _term(game, read, "running_cost")
    R, g = _term(game, read, "terminal_cost")
    if not B.any():
        raise bad_value("game.drift.control", game.drift.control, "the control must move the state")
    sigma, epsilon = read.size("game.sigma", game.sigma), read.size("game.epsilon", game.epsilon)
    standard = (A, B, Q.T @ Q + S.T @ S, S, np.eye(controls), R.T @ R, sigma * np.eye(dim))
    matrices = Matrices(*(matrix[None] for matrix in standard))
    running, effort, terminal = _Square(Q, f), _Square(S, u), _Square(R, g)
    problem = Problem(
        steps=steps,
        horizon=read.horizon,
        initial=read.initial_law("game.initial", game.initial, dim),
        coefficients=lambda _: matrices,
        couplings=Couplings(
            drift=_combination(dim, (np.eye(dim), b)),
            state=_combination(dim, (Q.T, f), (S.T, u)),
            control=_combination(controls, (np.eye(controls), u)),
            terminal=_combination(dim, (R.T, g)),
        ),
        running_cost=lambda t, m, a: running(t, m) + effort(t, m, a),
        terminal_cost=lambda t, m, _: terminal(t, m),
        noise=IsotropicNoise(epsilon, dim),
        is_isotropic=all(compact(matrix).shape == (1, 1) for matrix in (A, B, Q, R, S)),
        python_terms=tuple(term for term in (b, u, f, g) if term.is_python),
    )
    if game.black_box is None or game.black_box is False:
        is_social = game.objective == "social"
        return _with_planner(problem, b, running, effort, terminal) if is_social else problem
    if game.objective == "social":
        need = "needs the costs' derivatives in the mean, which a black box hides; remove one"
        raise bad_value("game.objective", "social", need)
    is_plain = problem.control_is_velocity and b.is_zero and u.is_zero and not (A.any() or S.any())
    has_costs = bool(Q.any() or R.any()) or not (f.is_zero and g.is_zero)
    return _with_box(problem, game.black_box, is_plain, has_costs)


def _reader(game: Game) -> Reader:
    for name, value in game.parameters.items():
        if not name.isidentifier() or name in ("m", "t", "pi"):
            problem = "name it with letters, digits and _, and not m, t or pi"
            raise bad_value(f"game.parameters.{name}", value, problem)
    return Reader(game, dict.fromkeys(("m", "t"), "has a meaning only in a mean_field"))


def _term(game: Game, read: Reader, name: str, rows: int = 0) -> tuple[Array, MeanField]:
    """The matrix and coupling of a term, whose size is `rows` if the dynamics fix it."""
    term, key, dim = getattr(game, name), f"game.{name}.mean_field", game.dim
    matrix = read.matrix(f"game.{name}.state", term.state, dim, rows, dim)
    if isinstance(term.mean_field, UserFunction):
        return matrix, MeanField(key, len(matrix), term.mean_field)
    scope = read.scope.copy()
    scope.define("m", variable("m", MEANS, (dim,)))
    scope.define("t", variable("t", TIME))
    formula = read_formula(key, term.mean_field, scope, '{python: "module:function"}')
    if len(formula.shape) == 1 and not rows and not matrix.any():
        matrix = np.zeros([formula.shape[0], dim])
    if formula.shape not in ((), (len(matrix),)):
        problem = f"has the shape {list(formula.shape)}; give it {len(matrix)} component(s)"
        raise bad_value(key, term.mean_field, problem)
    return matrix, MeanField(key, len(matrix), formula)


class _Square:
    """½ |matrix m + term(t, m) + shift|², as `[steps, paths]`."""

    def __init__(self, matrix: Array, term: MeanField) -> None:
        self.matrix, self.term = compact(matrix), term

    def __call__(self, times: Tensor, means: Tensor, shift: Tensor = 0.0) -> Tensor:
        return total(self.inside(times, means, shift) ** 2, -1) / 2

    def inside(self, times: Tensor, means: Tensor, shift: Tensor = 0.0) -> Tensor:
        return apply(self.matrix, means) + self.term(times, means) + shift


def _combination(size: int, *pairs: tuple[Array, MeanField]) -> Coupling:
    """The coupling Σ matrix × term(t, m), without the pairs that vanish."""
    kept = [(compact(matrix), term) for matrix, term in pairs if matrix.any() and not term.is_zero]

    def function(times: Tensor, means: Tensor, _: Tensor) -> Tensor:
        first, *others = (apply(matrix, term(times, means)) for matrix, term in kept)
        return sum(others, first)

    return Coupling(size, function if kept else None, any(term.is_python for _, term in kept))


def _with_planner(
    problem: Problem, drift: MeanField, running: _Square, effort: _Square, terminal: _Square
) -> Problem:
    """The externality of a square is its term's transposed Jacobian, times what is inside it."""

    def externality(square: _Square) -> MeanFunction | None:
        if not (transpose := transpose_of(square.term, problem)):
            return None
        return lambda t, m, a: transpose(t, m, square.inside(t, m, a if square is effort else 0.0))

    def added(own: Coupling, *externalities: MeanFunction | None) -> Coupling:
        parts = [one for one in (own.function, *externalities) if one]
        return replace(own, function=lambda *at: sum(one(*at) for one in parts)) if parts else own

    def pull_back(times: Tensor, means: Tensor, controls: Tensor, costates: Tensor) -> Tensor:
        assert through_drift is not None
        return join([through_drift(times, means, costates), 0 * controls], axis=-1)

    own, of_effort, through_drift = (
        problem.couplings,
        externality(effort),
        transpose_of(drift, problem),
    )
    return replace(
        problem,
        couplings=own._replace(
            state=added(own.state, externality(running), of_effort),
            terminal=added(own.terminal, externality(terminal)),
        ),
        planner=Planner(own, pull_back if through_drift else None),
        reads_controls=of_effort is not None,
    )


def _with_box(problem: Problem, box: Any, is_plain: bool, has_costs: bool) -> Problem:
    key = "game.black_box"
    if not is_plain:
        raise bad_value(key, box, "cannot go with drift or control_offset; remove them")
    if box is True:
        box = UserFunction.wrap(as_box(problem))
    elif not isinstance(box, UserFunction):
        raise bad_value(key, box, 'write {python: "module:function"}, or true')
    elif has_costs:
        raise bad_value(key, box, "replaces running_cost and terminal_cost; remove them")
    return replace(problem, box=box, knows_costs=has_costs, is_isotropic=False)
