"""A game as it was read, in a few lines that its author can check before it is solved.

It is printed from the formulas that are solved, and not from the config's text. Every formula
can be typed again as it stands. Whatever is left out for its length is marked with "…".
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell, spell_numbers, spell_shape
from mfg_tf.language.tensors import elementwise
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Cost, Population

_LONGEST_FORMULA, _MOST_LINES, _MOST_NAMES = 1000, 16, 24
"""These keep a game of hundreds of equations to a few screens."""


class Section(NamedTuple):
    heading: str
    lines: list[str]


def readback(form: Form, solver: str) -> str:
    """The text that is printed. Its first line, `solver`, says how the game is solved."""
    sections = [
        Section("horizon", [_horizon(form)]),
        Section("players", [_players(form)]),
        *_declarations(form),
        *_regimes(form),
        Section("parameters", _parameters(form.parameters)),
        Section("start", list(_start(form))),
        *equation_sections(form),
    ]
    sections = [section for section in sections if any(section.lines)]
    width = max(len(section.heading) for section in sections) + 2
    printed = [solver]
    for heading, lines in sections:
        for number, line in enumerate(_first(lines, _MOST_LINES)):
            printed.append(f"  {'' if number else heading:<{width}}{line}")
    return "\n".join(printed)


def equation_sections(form: Form) -> Iterator[Section]:
    """The parts of the game that are formulas, and so may differ between regimes."""
    yield _in_each_regime(form, "jump rates", _jump_rates)
    yield _in_each_regime(form, "definitions", _definitions)
    yield _in_each_regime(form, "dynamics", _dynamics)
    yield _in_each_regime(form, "clearing", _clearing)
    for when in ("running", "terminal"):
        for kind in ("cost", "reward"):
            yield _in_each_regime(form, f"{when} {kind}", _payments(when, kind))


def _in_each_regime(form: Form, heading: str, lines_of: Callable[[Form], list[str]]) -> Section:
    """A line that is the same in all regimes is given once."""
    names, lines = form.chain.names if form.chain else [""], []
    for versions in zip(*map(lines_of, form.in_regimes), strict=True):
        if len(set(versions)) == 1:
            lines.append(versions[0])
        else:
            lines += [f"in {name}: {line}" for name, line in zip(names, versions, strict=True)]
    return Section(heading, [line for line in lines if line])


def _first(items: list[str], most: int) -> list[str]:
    more = len(items) - most
    return [*items[:most], f"… and {more:,} more"] if more > 1 else items


def _listed(items: list[str], separator: str = ", ") -> str:
    return separator.join(_first(items, _MOST_NAMES))


def _text(formula: Formula, defining: str | None = None) -> str:
    return spell(formula, longest=_LONGEST_FORMULA, defining=defining, is_parsed=True)


def _horizon(form: Form) -> str:
    span = "infinite" if form.has_infinite_horizon else f"from 0 to {form.horizon:g}"
    if not form.is_discrete_time:
        return f"{span}, discount rate {form.discount:g}" if form.discount else span
    span += ", in discrete time"
    return f"{span}, discount factor {math.exp(-form.discount):g}" if form.discount else span


def _players(form: Form) -> str:
    def count(population: Population) -> str:
        text = "a continuum" if population.players == math.inf else f"{population.players:.0f}"
        if population.is_team:
            text += " as a team"
        if population.name:
            names = ", ".join(population.states | population.controls)
            text = f"{population.name}: {text}, with {names}"
        return text

    aim = "under a planner" if form.objective == "social" else "in a Nash equilibrium"
    return "; ".join([_listed(list(map(count, form.populations)), "; "), aim])


def _declarations(form: Form) -> Iterator[Section]:
    for kind in ("states", "controls", "factors", "prices"):
        yield Section(kind, [_with_shapes(getattr(form.symbols, kind))])
    for kind in ("private_noise", "common_noise"):
        # A game as matrices declares both noises, whatever their sizes.
        is_silent = all(getattr(motion, kind).is_zero for motion in form.motions.values())
        if form.has_names or not is_silent:
            noises = getattr(form.symbols, f"{kind}s")
            yield Section(f"{kind.replace('_', ' ')}s", [_with_shapes(noises)])


def _with_shapes(variables: Mapping[str, Formula]) -> str:
    return _listed([name + _shape(variable.shape) for name, variable in variables.items()])


def _shape(shape: tuple[int, ...]) -> str:
    return f" ({spell_shape(shape)})" if shape else ""


def _regimes(form: Form) -> Iterator[Section]:
    if not (chain := form.chain):
        return
    moves = f"rates = {spell_numbers(chain.generator, keeps_shape=True)}"
    if form.is_discrete_time:
        probabilities = (chain.generator + np.eye(len(chain.names))).round(12)
        moves = f"probabilities = {spell_numbers(probabilities, keeps_shape=True)}"
    values = {
        name: np.array([regime.switched_values[name] for regime in form.regimes])
        for name in form.regimes[0].switched_values
    }
    names = f"{_listed(chain.names)}; starting in {chain.names[chain.first]}"
    yield Section("regimes", [names, moves, *_parameters(values)])


def _parameters(parameters: Mapping[str, Array]) -> list[str]:
    """Numbers share a line, and each array has its own."""
    texts = {name: spell_numbers(value, keeps_shape=True) for name, value in parameters.items()}
    numbers = [f"{name} = {texts[name]}" for name, value in parameters.items() if not value.ndim]
    arrays = [
        f"{name}{_shape(value.shape)} = {texts[name]}"
        for name, value in parameters.items()
        if value.ndim
    ]
    return [_listed(numbers), *arrays] if numbers else arrays


def _start(form: Form) -> Iterator[str]:
    """The mean and covariance of each name, which are all that the equilibrium depends on."""
    points = []
    for name, place in (form.names.states | form.names.factors).items():
        mean = spell_numbers(np.asarray(form.initial.mean[place]))
        covariance = np.atleast_2d(form.initial.covariance[place, place])
        variances = np.diagonal(covariance)
        if not covariance.any():
            points.append(f"{name} = {mean}")
        elif np.array_equal(covariance, np.diag(variances)):
            yield f"{name} has mean {mean} and standard deviation {spell_numbers(variances**0.5)}"
        else:
            yield f"{name} has mean {mean} and covariance {spell_numbers(covariance)}"
    if points:
        yield _listed(points)


def _jump_rates(form: Form) -> list[str]:
    noises = form.symbols.private_noises | form.symbols.common_noises
    names = [name for name, noise in noises.items() for _ in range(noise.size)]
    rates = dict(zip(names, form.jump_rates, strict=False))
    return [f"{name} = {rates[name]:g}" for name in form.jump_names]


def _definitions(form: Form) -> list[str]:
    return [f"{name} = {_text(formula, name)}" for name, formula in form.definitions.items()]


def _dynamics(form: Form) -> list[str]:
    left_side = "{}'" if form.is_discrete_time else "d{}"
    return [
        f"{left_side.format(name)} = {_text(motion.right_side)}"
        for name, motion in form.motions.items()
    ]


def _clearing(form: Form) -> list[str]:
    return [f"{_text(gap)} = 0" for _, gap in form.market.equations] if form.market else []


def _payments(when: str, kind: str) -> Callable[[Form], list[str]]:
    """Gives each population's `running` or `terminal` cost or reward, if it is of this `kind`."""

    def line(population: Population) -> str:
        cost = getattr(population, when)
        if cost.is_reward != (kind == "reward") or cost.formula.value == 0:
            return ""
        text = _text(_as_written(cost))
        return f"{population.name}: {text}" if population.name else text

    return lambda form: list(map(line, form.populations))


def _as_written(cost: Cost) -> Formula:
    formula = cost.formula
    if cost.is_reward and formula.operation == "subtract" and formula.parts[0].is_zero:
        return formula.parts[1]
    return elementwise("negative", formula) if cost.is_reward else formula
