"""Translates a game that is written as matrices into the equations that it stands for.

    dx   = (A x + B α + b(t, m)) dt + σ dB + ε dW
    cost = ½ ∫ (|Q x + f(t, m)|² + |α + S x + u(t, m)|²) dt + ½ |R x + g(m)|²

The state x is named `x`, the control α is named `alpha`, and the common noise is named `W`. The
functions b, f, u and g of the population's mean m are the config's `mean_field` entries. The
matrices A, Q, S and R are the `state` entries beside them, dB is a player's private noise, and σ
and ε are numbers.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, compact
from mfg_tf.base.errors import bad_value
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Game
from mfg_tf.config.text import is_name
from mfg_tf.language import formulas, tensors
from mfg_tf.language.formulas import Formula, constant, variable
from mfg_tf.language.syntax import Syntax
from mfg_tf.model.entries import Reader, forbid_dashes, read_formula
from mfg_tf.model.game import Model, Motion, Names, Payoff, Population, Symbols, components
from mfg_tf.model.python_terms import PythonTerm
from mfg_tf.model.slips import check_unread

CONFIGURED_COSTS = UserFunction("the configured costs", trusted=False)
"""The black box of `black_box: true`. It stands for the game's own costs, which can be simulated
only once the game has been reduced."""


class _Term(NamedTuple):
    """The vector `matrix` x + `mean_field`.

    `key` is that of the `mean_field` in the config. It is empty if the `mean_field` is 0.
    """

    key: str
    matrix: Array
    mean_field: Formula

    @property
    def is_zero(self) -> bool:
        return not (self.key or self.matrix.any())


def read_matrices(game: Game, syntax: Mapping[str, Syntax]) -> Model:
    """Reads and checks `game`. `syntax` has the trees of any texts that are already parsed."""
    reader = _reader(game, syntax)
    dim = game.dim
    B = reader.matrix("game.drift.control", game.drift.control, dim, rows=dim)
    sigma = reader.size("game.sigma", game.sigma)
    epsilon = reader.size("game.epsilon", game.epsilon)
    initial = reader.initial_law("game.initial", game.initial, dim)
    controls = B.shape[1]
    x, m = variable("x", formulas.STATES, (dim,)), variable("m", formulas.MEANS, (dim,))
    alpha = variable("alpha", formulas.CONTROLS, (controls,))
    mean_alpha = variable("E[alpha]", formulas.MEAN_CONTROLS, (controls,))
    dB = variable("dB", formulas.PRIVATE_NOISE, (dim,))
    dW = variable("dW", formulas.COMMON_NOISE, (dim,))
    # The matrix of a cost may have any number of rows, which is written as 0.
    row_counts = {"drift": dim, "control_offset": controls, "running_cost": 0, "terminal_cost": 0}
    terms = [_term(game, reader, m, name, rows) for name, rows in row_counts.items()]
    drift, offset, running, terminal = terms
    if not B.any():
        raise bad_value("game.drift.control", game.drift.control, "the control must move the state")

    def half_square(term: _Term, shift: Formula | None = None) -> Formula:
        """Returns ½ |`term` + `shift`|²."""
        inside = tensors.plus(_applied(term.matrix, x), term.mean_field)
        square = tensors.elementwise("square", tensors.plus(shift, inside) if shift else inside)
        return tensors.multiplied(constant(0.5), tensors.summed(square))

    running_cost = tensors.plus(half_square(offset, alpha), half_square(running))
    key = " or ".join(term.key for term in (running, offset) if term.key) or "game.running_cost"
    terminal_cost = half_square(terminal)
    costs = (
        Payoff(key, running_cost, running_cost),
        Payoff(terminal.key or "game.terminal_cost", terminal_cost, terminal_cost),
    )
    velocity = tensors.plus(_applied(drift.matrix, x), _applied(B, alpha))
    velocity = tensors.plus(velocity, drift.mean_field)
    private, common = _applied(sigma * np.eye(1), dB), _applied(epsilon * np.eye(1), dW)
    change = tensors.multiplied(velocity, variable("dt", formulas.DT))
    change = tensors.plus(tensors.plus(change, private), common)
    motion = Motion(drift.key or "game.drift", velocity, private, common, change)
    states_and_controls = {"x": x}, {"alpha": alpha}
    # A vector with one component is reported as a number, so its place is an index.
    state_place, control_place = (slice(0, n) if n > 1 else 0 for n in B.shape)
    model = Model(
        horizon=reader.horizon,
        initial=initial,
        symbols=Symbols(
            *states_and_controls, {}, {"x": m}, {"alpha": mean_alpha}, {}, {"dB": dB}, {"dW": dW}
        ),
        names=Names({"x": state_place}, {"alpha": control_place}, {}, {}),
        motions={"x": motion},
        populations=[Population("", "game", *states_and_controls, *costs)],
        objective=game.objective,
        mean_labels=[f"m[{i}]" for i in range(dim)],
        noise_labels=components({"W": state_place}),
        syntax=reader.scope.syntax,
        parameters=reader.parameters,
        # `compact` reduces a multiple of the identity to one number.
        allows_scalar_gain=all(compact(term.matrix).size == 1 for term in terms),
        python_terms=tuple(
            term.mean_field.function
            for term in terms
            if isinstance(term.mean_field.function, PythonTerm)
        ),
    )
    check_unread(game, reader)
    if game.black_box is None or game.black_box is False:
        return model
    is_plain = np.array_equal(B, np.eye(dim)) and drift.is_zero and offset.is_zero
    has_costs = not (running.is_zero and terminal.is_zero)
    return _with_box(model, game.black_box, is_plain, has_costs)


def _reader(game: Game, syntax: Mapping[str, Syntax]) -> Reader:
    """Checks the parameters' names, and returns the reader of the game's constant entries."""
    for name, value in game.parameters.items():
        if not is_name(name) or name in ("m", "t", "pi"):
            problem = "name it with letters, digits and _, and not m, t or pi"
            raise bad_value(f"game.parameters.{name}", value, problem)
    return Reader(game, dict.fromkeys(("m", "t"), "has a meaning only in a mean_field"), syntax)


def _term(game: Game, reader: Reader, m: Formula, name: str, rows: int) -> _Term:
    """Reads the section `name` of the game. It must have so many `rows`, unless that is 0."""
    term, key, dim = getattr(game, name), f"game.{name}.mean_field", game.dim
    matrix = reader.matrix(f"game.{name}.state", term.state, dim, rows, dim)
    time = variable("t", formulas.TIME)
    if isinstance(term.mean_field, UserFunction):
        function = PythonTerm(key, len(matrix), term.mean_field)
        return _Term(key, matrix, function.of(time, m))
    scope = reader.scope.copy()
    scope.define("m", m)
    scope.define("t", time)
    formula = read_formula(key, term.mean_field, scope, '{python: "module:function"}')
    if name == "terminal_cost":
        scope.timeline.check_at_horizon(key, term.mean_field, formula)
    if len(formula.shape) == 1 and not rows and not matrix.any():
        # A cost with no matrix takes its number of rows from the mean field.
        matrix = np.zeros([formula.shape[0], dim])
    if formula.shape not in ((), (len(matrix),)):
        forbid_dashes(key, term.mean_field)
        problem = f"has the shape {list(formula.shape)}; give it {len(matrix)} component(s)"
        raise bad_value(key, term.mean_field, problem)
    return _Term("" if formula.is_zero else key, matrix, tensors.stretched(formula, (len(matrix),)))


def _applied(matrix: Array, vector: Formula) -> Formula:
    """Returns `matrix` @ `vector`. A multiple of the identity is applied as a number."""
    small = compact(matrix)
    is_number = small.size == 1
    if not matrix.any():
        return tensors.zeros(vector.shape if is_number else (len(matrix),))
    if is_number:
        return tensors.multiplied(constant(small.item()), vector)
    return tensors.matrix_product(constant(matrix), vector)


def _with_box(model: Model, box: Any, is_plain: bool, has_costs: bool) -> Model:
    """Hides the costs behind a black box. The game must be *plain*: its drift is its control."""
    key = "game.black_box"
    if not is_plain:
        raise bad_value(key, box, "cannot go with drift or control_offset; remove them")
    if box is True:
        box = CONFIGURED_COSTS
    elif not isinstance(box, UserFunction):
        raise bad_value(key, box, 'write {python: "module:function"}, or true')
    elif has_costs:
        raise bad_value(key, box, "replaces running_cost and terminal_cost; remove them")
    return replace(model, box=box, knows_costs=has_costs, allows_scalar_gain=False)
