"""A game, typeset as it was understood."""

from collections.abc import Iterator
from html import escape
from typing import Any

from mfg_tf.cautions import cautions_to
from mfg_tf.config.games import Equations, Game, Initial, Population
from mfg_tf.config.schema import Config
from mfg_tf.game.problem import Problem
from mfg_tf.lowering.entries import Reader
from mfg_tf.views.coefficients import coefficient_lines
from mfg_tf.views.mathml import SPACE, fenced, name, row, sign, value, words

Row = tuple[str, list[str]]
"""A heading, and some formulas in MathML."""
_MOST_FORMULAS = 40


def game_html(config: Config, problem: Problem) -> str:
    game, is_continuous = config.game, "time_steps" not in config.model_fields_set
    rows = _equations(game) if isinstance(game, Equations) else _matrices(game, problem)
    when = "in continuous time" if is_continuous else f"{problem.steps:,} Euler steps"
    grid = [_equal(name("T"), game.horizon), words(when)]
    ends = [("parameters", _table(game.parameters)), ("horizon", grid)]
    table = "".join(_row(*one) for one in (*rows, *ends) if one[1])
    who = "A planner minimises the players' mean cost." if problem.planner else ""
    who = who or "Each player minimises their own cost, and takes the population as given."
    page = f'<p>{who}</p><table class="game">{table}</table>'
    if not isinstance(game, Equations):
        return page
    if "algorithm" in config.model_fields_set and config.algorithm > 2:
        noise = "private" if config.algorithm == 3 else "common"
        page += f"<p>Algorithm {config.algorithm} has set every {noise} noise to 0.</p>"
    lines = escape("\n".join(coefficient_lines(problem)))
    return f"{page}<details><summary>Its coefficients</summary><pre>{lines}</pre></details>"


def _row(heading: str, formulas: list[str]) -> str:
    cells = [f'<span><math displaystyle="true">{one}</math></span>' for one in formulas]
    more = f"and {len(cells) - _MOST_FORMULAS:,} more" * (len(cells) > _MOST_FORMULAS)
    return f"<tr><th>{escape(heading)}<td><div>{''.join(cells[:_MOST_FORMULAS])}{more}</div>"


def _equal(left: str, right: Any) -> str:
    return row(left, sign("="), value(right))


def _table(entries: dict[str, Any]) -> list[str]:
    return [_equal(name(key), entry) for key, entry in entries.items()]


def _start(state: str, law: Any) -> str:
    left = row(name(state), fenced(value(0)))
    if not isinstance(law, Initial):
        return _equal(left, law)
    if law.distribution == "point":
        return _equal(left, 0 if law.value is None else law.value)
    keys = [(key, one) for key, one in law if one is not None and key != "distribution"]
    settings = sign(",").join(_equal(words(key), one) for key, one in keys)
    return row(left, sign("∼"), words(law.distribution), fenced(row(settings)))


def _cost(running: Any, terminal: Any, discount: Any = 0) -> str:
    """E[∫ running dt + terminal], without a term that is 0."""

    def discounted(cost: Any, time: str) -> str:
        if discount == 0:
            return value(cost)
        factor = f"<msup>{name('e')}{row(sign('−'), name('rho'), name(time))}</msup>"
        return row(factor, fenced(value(cost)))

    integral = f"<msubsup>{sign('∫')}{value(0)}{name('T')}</msubsup>"
    rate = discounted(running, "t") if discount != 0 else fenced(value(running))
    terms = [row(integral, rate, SPACE, name("dt"))] * (not _is_zero(running))
    terms += [discounted(terminal, "T")] * (not _is_zero(terminal))
    at_end = f"<msub>{sign('|')}{row(name('t'), sign('='), name('T'))}</msub>"
    if not _is_zero(terminal):
        terms[-1] = row(fenced(terms[-1]) if discount == 0 else terms[-1], at_end)
    return row(words("E"), fenced(row(sign("+").join(terms) or value(0)), "[]"))


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, int | float) and not entry


def _equations(game: Equations) -> Iterator[Row]:
    sections: dict[str, Equations | Population] = dict(game.populations) or {"": game}
    yield "definitions", _table(game.definitions)
    if game.populations:
        yield from _motion("factors", game)
    for label, one in sections.items():
        yield from _motion(label, one)
        yield f"{label} cost".strip(), [_cost(one.running_cost, one.terminal_cost, game.discount)]
    yield "discount", [_equal(name("rho"), game.discount)] * (game.discount != 0)


def _motion(label: str, section: Equations | Population) -> Iterator[Row]:
    starts = [_start(key[1:], section.initial.get(key[1:], 0)) for key in section.dynamics]
    yield f"{label} dynamics".strip(), _table(section.dynamics)
    yield f"{label} start".strip(), starts


def _matrices(game: Game, problem: Problem) -> Iterator[Row]:
    """The paper's model, with the terms that this game has."""
    symbols = {"drift": "Ab", "running_cost": "Qf", "control_offset": "Su", "terminal_cost": "Rg"}
    given = [] if problem.control_is_velocity else [_matrix("B", game.drift.control, game)]
    sums: dict[str, list[str]] = {key: [] for key in symbols}
    for key, letters in symbols.items():
        term, call = getattr(game, key), f"{letters[1]}({'m' if 'g' in letters else 't, m'})"
        if not _is_zero(term.state):
            sums[key].append(f"{letters[0]} * x")
            given.append(_matrix(letters[0], term.state, game))
        if not _is_zero(term.mean_field):
            sums[key].append(call)
            given.append(_equal(value(call), term.mean_field))
    drift = " + ".join(["alpha" if problem.control_is_velocity else "B * alpha", *sums["drift"]])
    noises = {"sigma * dB": problem.sigma, "epsilon * dW": problem.epsilon}
    motion = " + ".join([f"({drift}) * dt", *(text for text, size in noises.items() if size)])
    yield "dynamics", [_equal(name("dx"), motion), _equal(name("m"), "E[x]")]
    yield "start", [_start("x", game.initial), words(f"in dimension {game.dim:,}")]
    insides = [["alpha", *sums["control_offset"]], sums["running_cost"], sums["terminal_cost"]]
    effort, running, terminal = (f"norm({' + '.join(one)})^2 / 2" * bool(one) for one in insides)
    cost = _cost(" + ".join(filter(None, (effort, running))), terminal or 0)
    yield (
        "cost",
        [cost if problem.form.knows_costs else words(f"from the black box {problem.form.box}")],
    )
    sizes = {"sigma": game.sigma, "epsilon": game.epsilon}
    yield "where", given + _table({key: one for key, one in sizes.items() if not _is_zero(one)})


def _matrix(symbol: str, entry: Any, game: Game) -> str:
    with cautions_to():
        is_diagonal = Reader(game, {}).is_diagonal(symbol, entry)
    return row(name(symbol), sign("="), (words("diag") + SPACE) * is_diagonal, value(entry))
