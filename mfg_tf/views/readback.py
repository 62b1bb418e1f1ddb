"""A game as it was read, in a few lines that its author can check before it is solved."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.game.form import Form
from mfg_tf.game.pieces import Cost, Motion, Population
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell, spell_numbers, spell_shape
from mfg_tf.language.tensors import elementwise

Row = tuple[str, str]
_WIDEST, _MOST_ROWS, _MOST_NAMES, _MOST_NUMBERS = 160, 6, 12, 4


def readback(form: Form, solver: str) -> str:
    """Its first line says who solves it."""
    rows = [
        ("horizon", _horizon(form)),
        ("players", _players(form)),
        *_names(form),
        ("start", _start(form)),
        *equation_rows(form),
    ]
    width = max(len(name) for name, text in rows if text) + 2
    lines = (f"  {name:<{width}}{_cut(text)}" for name, text in rows if text)
    return "\n".join([solver, *lines])


def equation_rows(form: Form) -> list[Row]:
    markets = form.market.equations if form.market else []
    return [
        *_first([_motion(name, one, form) for name, one in form.motions.items()], "equations"),
        *_first([("clearing", f"{spell(gap)} = 0") for _, gap in markets], "markets"),
        *_first([row for one in form.populations for row in _costs(one)], "costs"),
    ]


def _cut(text: str) -> str:
    return text if len(text) <= _WIDEST else text[:_WIDEST] + "…"


def _first(rows: list[Row], what: str) -> list[Row]:
    more = len(rows) - _MOST_ROWS
    return [*rows[:_MOST_ROWS], ("…", f"and {more:,} more {what}")] if more > 1 else rows


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_NAMES
    return ", ".join(items[:_MOST_NAMES]) + f", and {more:,} more" * (more > 0)


def _horizon(form: Form) -> str:
    span = "for ever" if form.is_endless else f"from 0 to {form.horizon:g}"
    if form.has_periods:
        discount = f", discount factor {math.exp(-form.discount):g}"
        return f"{span}, in periods" + discount * bool(form.discount)
    return span + f", discount rate {form.discount:g}" * bool(form.discount)


def _players(form: Form) -> str:
    def count(one: Population) -> str:
        text = "a continuum" if one.players == math.inf else f"{one.players:,.0f}"
        return f"{one.name}: " * bool(one.name) + text + " as a team" * one.is_team

    aim = "under a planner" if form.objective == "social" else "in a Nash equilibrium"
    return f"{_listed([count(one) for one in form.populations])}, {aim}"


def _names(form: Form) -> Iterator[Row]:
    symbols, chain = form.symbols, form.chain
    for kind in ("states", "controls", "factors", "prices"):
        yield kind, _shaped(getattr(symbols, kind))
    for kind in ("private_noise", "common_noise"):
        # A game as matrices has both noises, whatever their sizes.
        if form.has_names or not all(getattr(x, kind).is_zero for x in form.motions.values()):
            yield f"{kind.replace('_', ' ')}s", _shaped(getattr(symbols, f"{kind}s"))
    if chain:
        yield "regimes", f"{_listed(chain.names)}; what follows is in {chain.names[chain.first]}"
    yield "parameters", _listed([_parameter(*one) for one in form.parameters.items()])
    yield "definitions", _shaped(form.definitions)


def _shaped(variables: Mapping[str, Formula]) -> str:
    return _listed([name + _shape(one.shape) for name, one in variables.items()])


def _shape(shape: tuple[int, ...]) -> str:
    return f" ({spell_shape(shape)})" * bool(shape)


def _parameter(name: str, value: Array) -> str:
    is_short = 0 < value.size <= _MOST_NUMBERS
    return name + _shape(value.shape) + (f" = {spell_numbers(value)}" if is_short else "")


def _start(form: Form) -> str:
    deviations = np.sqrt(np.diagonal(form.initial.covariance))
    spread = f", standard deviation {spell_numbers(deviations)}" * bool(deviations.any())
    return f"mean {spell_numbers(form.initial.mean)}{spread}"


def _motion(name: str, motion: Motion, form: Form) -> Row:
    own = (form.symbols.states | form.symbols.factors)[name]
    drift = [one for one in (motion.steering, motion.drift) if not one.is_zero]
    noises = [spell(one) for one in (motion.private_noise, motion.common_noise) if not one.is_zero]
    if not form.has_periods:
        return f"d{name}", _sum([f"({_sum([spell(one) for one in drift])}) dt", *noises])
    # The form holds x' − x.
    kept = [x.parts[0] if x.operation == "subtract" and x.parts[1] is own else x for x in drift]
    is_change = all(a is b for a, b in zip(kept, drift, strict=True))
    return f"{name}'", _sum([*[name] * is_change, *map(spell, kept), *noises])


def _sum(terms: list[str]) -> str:
    return " + ".join(terms).replace(" + -", " - ") or "0"


def _costs(population: Population) -> Iterator[Row]:
    whose = f"{population.name}: " * bool(population.name)
    for when, cost in (("running", population.running), ("terminal", population.terminal)):
        if not cost.formula.is_zero:
            kind = "reward" if cost.is_reward else "cost"
            yield f"{when} {kind}", whose + spell(_as_written(cost))


def _as_written(cost: Cost) -> Formula:
    formula = cost.formula
    if cost.is_reward and formula.operation == "subtract" and formula.parts[0].is_zero:
        return formula.parts[1]
    return elementwise("negative", formula) if cost.is_reward else formula
