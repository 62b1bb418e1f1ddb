"""A game, typeset as it was understood."""

from collections.abc import Iterator
from html import escape
from typing import Any

from mfg_tf.base.cautions import as_saved
from mfg_tf.config.games import (
    INFINITE,
    Equations,
    Game,
    Initial,
    Population,
    has_reward,
    is_zero,
    next_value_of,
)
from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.lowering.clearing import equations_in, sides_of
from mfg_tf.lowering.entries import Reader
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Population as Kind
from mfg_tf.views.coefficients import coefficient_lines
from mfg_tf.views.mathml import SPACE, fenced, name, row, sign, value, words

Row = tuple[str, list[str]]
"""A heading, and some formulas in MathML."""
_MOST_FORMULAS = 40


def game_html(config: Config, problem: Problem) -> str:
    game, is_continuous = config.game, "time_steps" not in config.model_fields_set
    rows = _equations(game) if isinstance(game, Equations) else _matrices(game, problem)
    when = "in continuous time" if is_continuous else f"{problem.steps:,} Euler steps"
    when = "in periods" if game.is_discrete_time else when
    grid = [
        _equal(name("T"), "∞" if problem.form.has_infinite_horizon else game.horizon),
        words(when),
    ]
    ends = [("parameters", _table(game.parameters)), ("horizon", grid)]
    table = "".join(_row(*one) for one in (*rows, *ends) if one[1])
    page = f'<p>{escape(_who(problem.form))}</p><table class="game">{table}</table>'
    if not isinstance(game, Equations):
        return page
    if "algorithm" in config.model_fields_set and config.algorithm > 2:
        noise = "private" if config.algorithm == 3 else "common"
        page += f"<p>Algorithm {config.algorithm} has set every {noise} noise to 0.</p>"
    lines = escape("\n".join(coefficient_lines(problem)))
    return f"{page}<details><summary>Its coefficients</summary><pre>{lines}</pre></details>"


def _who(form: Form) -> str:
    def aim(populations: list[Kind], whose: str) -> str:
        is_reward = all(one.has_reward for one in populations)
        return f"maximises {whose} reward" if is_reward else f"minimises {whose} cost"

    def role(one: Kind) -> str:
        if one.players == 1:
            return f"One player {aim([one], 'their own')}, and knows that any others answer."
        count = f"{one.players:,.0f} players" if one.is_few else "players"
        if one.is_team:
            return f"A team of {count} {aim([one], 'their mean')}."
        if one.is_few:
            return f"Each of {count} {aim([one], 'their own')}, and knows that they move the mean."
        return f"Each player {aim([one], 'their own')}, and takes the population as given."

    if form.objective == "social":
        return "A planner " + aim(form.populations, "the players' mean") + "."
    if not form.strategic_reason:
        return (
            f"Each player {aim(form.populations, 'their own')}, and takes the population as given."
        )
    return " ".join(f"{one.name}: " * bool(one.name) + role(one) for one in form.populations)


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


def _cost(running: Any, terminal: Any, game: Game | Equations) -> str:
    """E[∫ running dt + terminal], or its sum or its long-run average, without a term that is 0."""
    rate, factor = _discounts(game)

    def discounted(cost: Any, time: str) -> str:
        exponential = f"<msup>{name('e')}{row(sign('−'), name('rho'), name(time))}</msup>"
        power = f"<msup>{name('beta')}{name(time)}</msup>"
        return row(exponential * (rate != 0) + power * (factor != 1), fenced(value(cost)))

    is_average = game.horizon == INFINITE and (rate, factor) == (0, 1)
    end = sign("∞") if game.horizon == INFINITE and not is_average else name("T")
    over_time = row(
        f"<msubsup>{sign('∫')}{value(0)}{end}</msubsup>",
        discounted(running, "t"),
        SPACE,
        name("dt"),
    )
    if game.is_discrete_time:
        first, last = _equal(name("t"), 0), value("T - 1") if "T" in end else end
        over_time = row(
            f"<munderover>{sign('∑')}{first}{last}</munderover>", discounted(running, "t")
        )
    at_end = f"<msub>{sign('|')}{row(name('t'), sign('='), name('T'))}</msub>"
    terms = [over_time] * (not is_zero(running))
    terms += [row(discounted(terminal, "T"), at_end)] * (not is_zero(terminal))
    limit = f"<munder>{words('lim')}{row(name('T'), sign('→'), sign('∞'))}</munder>{value('1 / T')}"
    return row(limit * is_average, words("E"), fenced(row(sign("+").join(terms) or value(0)), "[]"))


def _discounts(game: Game | Equations) -> tuple[Any, Any]:
    return (game.discount, game.discount_factor) if isinstance(game, Equations) else (0, 1)


def _equations(game: Equations) -> Iterator[Row]:
    sections: dict[str, Equations | Population] = dict(game.populations) or {"": game}
    yield "definitions", _table(game.definitions)
    if game.populations:
        yield from _motion("factors", game)
    for label, one in sections.items():
        yield from _motion(label, one)
        costs, rewards = (
            (one.running_cost, one.terminal_cost),
            (one.running_reward, one.terminal_reward),
        )
        has_cost = not (has_reward(one) and all(map(is_zero, costs)))
        yield f"{label} reward".strip(), [_cost(*rewards, game)] * has_reward(one)
        yield f"{label} {'less ' * has_reward(one)}cost".strip(), [_cost(*costs, game)] * has_cost
    jumps = [x for one in sections.values() for x in one.private_jumps.items()]
    yield "jump rates", _table(dict(jumps) | game.common_jumps)
    if game.regimes:
        chain = game.regimes
        names = ", ".join(map(str, chain.names)) if isinstance(chain.names, list) else chain.names
        first = f", from {chain.initial}" * (chain.initial is not None)
        moves = {k: one for k, one in chain if k in ("rates", "probabilities") and one is not None}
        yield "regimes", [words(names + first), *_table(moves | chain.parameters)]
    cleared = map(sides_of, equations_in(game.clearing))
    yield "clearing", [_equal(value(left), right) for left, right in cleared]
    yield "discount", [_equal(name("rho"), game.discount)] * (game.discount != 0)
    yield "discount", [_equal(name("beta"), game.discount_factor)] * (game.discount_factor != 1)


def _motion(label: str, section: Equations | Population) -> Iterator[Row]:
    subjects = [next_value_of(key) or key[1:] for key in section.dynamics]
    equations = [
        _equal(name(f"{own}′" if (own := next_value_of(key)) else key), entry)
        for key, entry in section.dynamics.items()
    ]
    yield f"{label} dynamics".strip(), equations
    yield f"{label} start".strip(), [_start(one, section.initial.get(one, 0)) for one in subjects]


def _matrices(game: Game, problem: Problem) -> Iterator[Row]:
    """The paper's model, with the terms that this game has."""
    symbols = {"drift": "Ab", "running_cost": "Qf", "control_offset": "Su", "terminal_cost": "Rg"}
    given = [] if problem.control_is_velocity else [_matrix("B", game.drift.control, game)]
    sums: dict[str, list[str]] = {key: [] for key in symbols}
    for key, letters in symbols.items():
        term, call = getattr(game, key), f"{letters[1]}({'m' if 'g' in letters else 't, m'})"
        if not is_zero(term.state):
            sums[key].append(f"{letters[0]} * x")
            given.append(_matrix(letters[0], term.state, game))
        if not is_zero(term.mean_field):
            sums[key].append(call)
            given.append(_equal(value(call), term.mean_field))
    drift = " + ".join(["alpha" if problem.control_is_velocity else "B * alpha", *sums["drift"]])
    noises = {"sigma * dB": problem.sigma, "epsilon * dW": problem.epsilon}
    motion = " + ".join([f"({drift}) * dt", *(text for text, size in noises.items() if size)])
    yield "dynamics", [_equal(name("dx"), motion), _equal(name("m"), "E[x]")]
    yield "start", [_start("x", game.initial), words(f"in dimension {game.dim:,}")]
    insides = [["alpha", *sums["control_offset"]], sums["running_cost"], sums["terminal_cost"]]
    effort, running, terminal = (f"norm({' + '.join(one)})^2 / 2" * bool(one) for one in insides)
    cost = _cost(" + ".join(filter(None, (effort, running))), terminal or 0, game)
    yield (
        "cost",
        [cost if problem.form.knows_costs else words(f"from the black box {problem.form.box}")],
    )
    sizes = {"sigma": game.sigma, "epsilon": game.epsilon}
    yield "where", given + _table({key: one for key, one in sizes.items() if not is_zero(one)})


def _matrix(symbol: str, entry: Any, game: Game) -> str:
    with as_saved():
        is_diagonal = Reader(game, {}).is_diagonal(symbol, entry)
    return row(name(symbol), sign("="), (words("diag") + SPACE) * is_diagonal, value(entry))
