"""The report's section "The game": a config's dynamics, costs and parameters, typeset in MathML.

The formulas come from the config's text. Their brackets follow the syntax tree, so they show how
that text was understood.
"""

from collections.abc import Iterator
from html import escape
from typing import Any

from mfg_tf.base.cautions import as_saved
from mfg_tf.config.games import (
    INFINITE,
    Equations,
    Game,
    Initial,
    PopulationSection,
    has_reward,
    is_zero,
    next_value_of,
)
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.lowering.clearing import equations_in, sides_of
from mfg_tf.lowering.entries import Reader
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Population
from mfg_tf.views.coefficients import coefficient_lines
from mfg_tf.views.mathml import SPACE, fenced, identifier, operator, plain_text, row, value

TableRow = tuple[str, list[str]]
"""A heading, and the MathML of the formulas beside it. A row with no formulas is not shown."""

_MAX_FORMULAS_PER_ROW = 40
"""This keeps the page of a game with hundreds of equations short."""


def game_html(config: Config, problem: Problem) -> str:
    """Returns a sentence on what the players want, and a table of the game's equations.

    A game written as equations also gets the coefficients of its standard form, folded away.
    """
    game = config.game
    rows = [
        *(_equation_rows(game) if isinstance(game, Equations) else _matrix_rows(game, problem)),
        ("parameters", _assignments(game.parameters)),
        ("horizon", _horizon(config, problem)),
    ]
    table = "".join(_row_html(heading, formulas) for heading, formulas in rows if formulas)
    page = f'<p>{escape(_objective_text(problem.form))}</p><table class="game">{table}</table>'
    if not isinstance(game, Equations):
        return page
    if "algorithm" in config.model_fields_set and config.algorithm > 2:
        noise = "private" if config.algorithm == 3 else "common"
        page += f"<p>Algorithm {config.algorithm} has set every {noise} noise to 0.</p>"
    lines = escape("\n".join(coefficient_lines(problem)))
    return f"{page}<details><summary>Its coefficients</summary><pre>{lines}</pre></details>"


def _horizon(config: Config, problem: Problem) -> list[str]:
    """Typesets the horizon T, and says how time passes."""
    if config.game.is_discrete_time:
        timing = "in discrete time"
    elif "time_steps" in config.model_fields_set:
        timing = f"{problem.steps:,} Euler steps"
    else:
        timing = "in continuous time"
    horizon = "∞" if problem.form.horizon.is_infinite else config.game.horizon
    return [_equation(identifier("T"), horizon), plain_text(timing)]


def _objective_text(form: Form) -> str:
    """Says in words who optimises what, and what they take as given."""

    def aim(populations: list[Population], whose: str) -> str:
        is_reward = all(population.has_reward for population in populations)
        return f"maximises {whose} reward" if is_reward else f"minimises {whose} cost"

    def mean_field_role(populations: list[Population]) -> str:
        return f"Each player {aim(populations, 'their own')}, and takes the population as given."

    def role(population: Population) -> str:
        own_aim = aim([population], "their own")
        if population.players == 1:
            return f"One player {own_aim}, and knows that any others answer."
        players = (
            f"{population.players:,.0f} players"
            if population.has_finitely_many_players
            else "players"
        )
        if population.is_team:
            return f"A team of {players} {aim([population], 'their mean')}."
        if population.has_finitely_many_players:
            return f"Each of {players} {own_aim}, and knows that they move the mean."
        return mean_field_role([population])

    if form.objective == "social":
        return "A planner " + aim(form.populations, "the players' mean") + "."
    if not form.strategic_reason:
        return mean_field_role(form.populations)
    return " ".join(
        f"{population.name}: {role(population)}" if population.name else role(population)
        for population in form.populations
    )


def _row_html(heading: str, formulas: list[str]) -> str:
    cells = "".join(
        f'<span><math displaystyle="true">{formula}</math></span>'
        for formula in formulas[:_MAX_FORMULAS_PER_ROW]
    )
    if len(formulas) > _MAX_FORMULAS_PER_ROW:
        cells += f"and {len(formulas) - _MAX_FORMULAS_PER_ROW:,} more"
    return f"<tr><th>{escape(heading)}<td><div>{cells}</div>"


def _equation(left: str, right: Any) -> str:
    """Typesets `left` = `right`, where `left` is MathML and `right` is a value from the config."""
    return row(left, operator("="), value(right))


def _assignments(entries: dict[str, Any]) -> list[str]:
    return [_equation(identifier(key), entry) for key, entry in entries.items()]


def _initial_condition(state: str, initial: Any) -> str:
    """Typesets x(0) = a value, or x(0) ∼ a distribution."""
    left = row(identifier(state), fenced(value(0)))
    if not isinstance(initial, Initial):
        return _equation(left, initial)
    if initial.distribution == "point":
        return _equation(left, 0 if initial.value is None else initial.value)
    settings = operator(",").join(
        _equation(plain_text(key), setting)
        for key, setting in initial
        if setting is not None and key != "distribution"
    )
    return row(left, operator("∼"), plain_text(initial.distribution), fenced(row(settings)))


def _expected_total(running: Any, terminal: Any, game: Game | Equations) -> str:
    """Typesets E[∫ running dt + terminal], with any discount and without a term that is 0.

    In discrete time the integral is a sum. With an infinite horizon and no discount, the result is
    the long-run average, lim (1 / T) E[…].
    """
    rate, factor = (game.discount, game.discount_factor) if isinstance(game, Equations) else (0, 1)

    def discounted(cost: Any, time: str) -> str:
        weights = []
        if rate != 0:
            exponent = row(operator("−"), identifier("rho"), identifier(time))
            weights.append(f"<msup>{identifier('e')}{exponent}</msup>")
        if factor != 1:
            weights.append(f"<msup>{identifier('beta')}{identifier(time)}</msup>")
        return row(*weights, fenced(value(cost)))

    is_average = game.horizon == INFINITE and (rate, factor) == (0, 1)
    runs_to_infinity = game.horizon == INFINITE and not is_average
    terms = []
    if not is_zero(running) and game.is_discrete_time:
        first = _equation(identifier("t"), 0)
        last = operator("∞") if runs_to_infinity else value("T - 1")
        summation = f"<munderover>{operator('∑')}{first}{last}</munderover>"
        terms.append(row(summation, discounted(running, "t")))
    elif not is_zero(running):
        end = operator("∞") if runs_to_infinity else identifier("T")
        integral = f"<msubsup>{operator('∫')}{value(0)}{end}</msubsup>"
        terms.append(row(integral, discounted(running, "t"), SPACE, identifier("dt")))
    if not is_zero(terminal):
        at_horizon = row(identifier("t"), operator("="), identifier("T"))
        terms.append(row(discounted(terminal, "T"), f"<msub>{operator('|')}{at_horizon}</msub>"))
    expectation = plain_text("E") + fenced(row(operator("+").join(terms) or value(0)), "[]")
    if not is_average:
        return row(expectation)
    to_infinity = row(identifier("T"), operator("→"), operator("∞"))
    return row(f"<munder>{plain_text('lim')}{to_infinity}</munder>", value("1 / T"), expectation)


def _equation_rows(game: Equations) -> Iterator[TableRow]:
    """Yields the rows of a game written as equations."""
    sections: dict[str, Equations | PopulationSection] = dict(game.populations) or {"": game}
    yield "definitions", _assignments(game.definitions)
    if game.populations:
        yield from _dynamics_rows("factors", game)
    for label, section in sections.items():
        yield from _dynamics_rows(label, section)
        costs = section.running_cost, section.terminal_cost
        rewards = section.running_reward, section.terminal_reward
        if not has_reward(section):
            yield f"{label} cost".strip(), [_expected_total(*costs, game)]
            continue
        yield f"{label} reward".strip(), [_expected_total(*rewards, game)]
        if not all(map(is_zero, costs)):
            yield f"{label} less cost".strip(), [_expected_total(*costs, game)]
    private_jumps = {
        name: rate for section in sections.values() for name, rate in section.private_jumps.items()
    }
    yield "jump rates", _assignments(private_jumps | game.common_jumps)
    if chain := game.regimes:
        names = ", ".join(map(str, chain.names)) if isinstance(chain.names, list) else chain.names
        if chain.initial is not None:
            names += f", from {chain.initial}"
        transitions = {
            key: matrix
            for key, matrix in chain
            if key in ("rates", "probabilities") and matrix is not None
        }
        yield "regimes", [plain_text(names), *_assignments(transitions | chain.parameters)]
    sides = map(sides_of, equations_in(game.clearing))
    yield "clearing", [_equation(value(left), right) for left, right in sides]
    if game.discount != 0:
        yield "discount", [_equation(identifier("rho"), game.discount)]
    if game.discount_factor != 1:
        yield "discount", [_equation(identifier("beta"), game.discount_factor)]


def _dynamics_rows(label: str, section: Equations | PopulationSection) -> Iterator[TableRow]:
    """Yields the laws of motion and the initial conditions of one section of a game."""
    equations, conditions = [], []
    for key, right_side in section.dynamics.items():
        # The key is a next value, such as x', in discrete time, and otherwise a differential dx.
        discrete_state = next_value_of(key)
        left_side = f"{discrete_state}′" if discrete_state else key
        state = discrete_state or key[1:]
        equations.append(_equation(identifier(left_side), right_side))
        conditions.append(_initial_condition(state, section.initial.get(state, 0)))
    yield f"{label} dynamics".strip(), equations
    yield f"{label} start".strip(), conditions


def _matrix_rows(game: Game, problem: Problem) -> Iterator[TableRow]:
    """Yields the rows of a game written as matrices, leaving out the terms that are 0.

    With m = E[x], the general model is

        dx   = (B α + A x + b(t, m)) dt + σ dB + ε dW,
        cost = E[∫ (|α + S x + u(t, m)|² + |Q x + f(t, m)|²) / 2 dt + |R x + g(m)|² / 2].
    """
    symbols = {
        "drift": ("A", "b(t, m)"),
        "running_cost": ("Q", "f(t, m)"),
        "control_offset": ("S", "u(t, m)"),
        "terminal_cost": ("R", "g(m)"),
    }
    definitions = []
    if not problem.control_is_velocity:
        definitions.append(_matrix_definition("B", game.drift.control, game))
    summands: dict[str, list[str]] = {key: [] for key in symbols}
    for key, (matrix, coupling) in symbols.items():
        term = getattr(game, key)
        if not is_zero(term.state):
            summands[key].append(f"{matrix} * x")
            definitions.append(_matrix_definition(matrix, term.state, game))
        if not is_zero(term.mean_field):
            summands[key].append(coupling)
            definitions.append(_equation(value(coupling), term.mean_field))

    control = "alpha" if problem.control_is_velocity else "B * alpha"
    drift = " + ".join([control, *summands["drift"]])
    noises = {"sigma * dB": problem.sigma, "epsilon * dW": problem.epsilon}
    motion = " + ".join([f"({drift}) * dt", *(text for text, size in noises.items() if size)])
    yield "dynamics", [_equation(identifier("dx"), motion), _equation(identifier("m"), "E[x]")]
    yield "start", [_initial_condition("x", game.initial), plain_text(f"in dimension {game.dim:,}")]

    if problem.form.knows_costs:
        running = _half_square(["alpha", *summands["control_offset"]])
        if summands["running_cost"]:
            running += f" + {_half_square(summands['running_cost'])}"
        terminal = _half_square(summands["terminal_cost"]) if summands["terminal_cost"] else 0
        yield "cost", [_expected_total(running, terminal, game)]
    else:
        yield "cost", [plain_text(f"from the black box {problem.form.box}")]

    volatilities = {"sigma": game.sigma, "epsilon": game.epsilon}
    nonzero = {name: size for name, size in volatilities.items() if not is_zero(size)}
    yield "where", definitions + _assignments(nonzero)


def _half_square(summands: list[str]) -> str:
    return f"norm({' + '.join(summands)})^2 / 2"


def _matrix_definition(symbol: str, entry: Any, game: Game) -> str:
    """Typesets a matrix's value, marked with "diag" if the config gives only its diagonal."""
    with as_saved():
        is_diagonal = Reader(game, {}).is_diagonal(symbol, entry)
    prefix = plain_text("diag") + SPACE if is_diagonal else ""
    return row(identifier(symbol), operator("="), prefix, value(entry))
