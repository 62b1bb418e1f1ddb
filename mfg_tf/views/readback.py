"""A printout of a game as it was understood, which its author can check before it is solved.

It is made from the parsed formulas that the solver uses, and not from the config's text. Each
printed formula is valid input that means the same. Anything left out for length is marked by "…".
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

# These limits keep a game of hundreds of equations to a few screens.
_MAX_FORMULA_LENGTH = 1000
_MAX_LINES_PER_SECTION = 16
_MAX_NAMES_PER_LINE = 24


class PrintoutSection(NamedTuple):
    """A heading of the printout, and the lines that are printed beside it."""

    heading: str
    lines: list[str]


def readback(form: Form, solver: str) -> str:
    """Returns the printout. Its first line is `solver`, which says how the game is solved."""
    sections = [
        PrintoutSection("horizon", [_horizon(form)]),
        PrintoutSection("players", [_players(form)]),
        *_declarations(form),
        *_regimes(form),
        PrintoutSection("parameters", _parameters(form.parameters)),
        PrintoutSection("start", list(_initial_conditions(form))),
        *equation_sections(form),
    ]
    sections = [section for section in sections if any(section.lines)]
    width = max(len(section.heading) for section in sections) + 2
    printed = [solver]
    for heading, lines in sections:
        for number, line in enumerate(_truncated(lines, _MAX_LINES_PER_SECTION)):
            printed.append(f"  {'' if number else heading:<{width}}{line}")
    return "\n".join(printed)


def equation_sections(form: Form) -> Iterator[PrintoutSection]:
    """Yields the parts of the game that are formulas, and so may differ between regimes."""
    yield _in_each_regime(form, "jump rates", _jump_rates)
    yield _in_each_regime(form, "definitions", _definitions)
    yield _in_each_regime(form, "dynamics", _dynamics)
    yield _in_each_regime(form, "clearing", _clearing)
    for when in ("running", "terminal"):
        for kind in ("cost", "reward"):
            yield _in_each_regime(form, f"{when} {kind}", _objective_lines(when, kind))


def _in_each_regime(
    form: Form, heading: str, lines_of: Callable[[Form], list[str]]
) -> PrintoutSection:
    """Builds a section from each regime's lines. A line that all regimes share is given once."""
    names = form.chain.names if form.chain else [""]
    lines = []
    for versions in zip(*map(lines_of, form.in_regimes), strict=True):
        if len(set(versions)) == 1:
            lines.append(versions[0])
        else:
            lines += [f"in {name}: {line}" for name, line in zip(names, versions, strict=True)]
    return PrintoutSection(heading, [line for line in lines if line])


def _truncated(items: list[str], limit: int) -> list[str]:
    """Replaces the items beyond `limit` by their count, if that makes the list shorter."""
    n_omitted = len(items) - limit
    return [*items[:limit], f"… and {n_omitted:,} more"] if n_omitted > 1 else items


def _listed(items: list[str], separator: str = ", ") -> str:
    return separator.join(_truncated(items, _MAX_NAMES_PER_LINE))


def _formula_text(formula: Formula, defining: str | None = None) -> str:
    """Writes a formula. `defining` is the name of the definition that it is the right side of."""
    return spell(formula, longest=_MAX_FORMULA_LENGTH, defining=defining, is_parsed=True)


def _horizon(form: Form) -> str:
    span = "infinite" if form.horizon.is_infinite else f"from 0 to {form.end_time:g}"
    if not form.is_discrete_time:
        return f"{span}, discount rate {form.discount:g}" if form.discount else span
    span += ", in discrete time"
    return f"{span}, discount factor {math.exp(-form.discount):g}" if form.discount else span


def _players(form: Form) -> str:
    def describe(population: Population) -> str:
        text = "a continuum" if population.players == math.inf else f"{population.players:.0f}"
        if population.is_team:
            text += " as a team"
        if population.name:
            names = ", ".join(population.states | population.controls)
            text = f"{population.name}: {text}, with {names}"
        return text

    aim = "under a planner" if form.objective == "social" else "in a Nash equilibrium"
    return "; ".join([_listed(list(map(describe, form.populations)), "; "), aim])


def _declarations(form: Form) -> Iterator[PrintoutSection]:
    """Yields the names and shapes of each kind of variable."""
    for kind in ("states", "controls", "factors", "prices"):
        yield PrintoutSection(kind, [_with_shapes(getattr(form.symbols, kind))])
    for kind in ("private_noise", "common_noise"):
        # A game as matrices declares both noises, so one whose size is 0 is left out.
        is_zero = all(getattr(motion, kind).is_zero for motion in form.motions.values())
        if form.has_names or not is_zero:
            noises = getattr(form.symbols, f"{kind}s")
            yield PrintoutSection(f"{kind.replace('_', ' ')}s", [_with_shapes(noises)])


def _with_shapes(variables: Mapping[str, Formula]) -> str:
    return _listed([name + _shape(variable.shape) for name, variable in variables.items()])


def _shape(shape: tuple[int, ...]) -> str:
    return f" ({spell_shape(shape)})" if shape else ""


def _regimes(form: Form) -> Iterator[PrintoutSection]:
    """Yields the Markov chain of regimes and the parameters that it switches, if there is one."""
    chain = form.chain
    if not chain:
        return
    if form.is_discrete_time:
        probabilities = (chain.generator + np.eye(len(chain.names))).round(12)
        transitions = f"probabilities = {spell_numbers(probabilities, keeps_shape=True)}"
    else:
        transitions = f"rates = {spell_numbers(chain.generator, keeps_shape=True)}"
    values = {
        name: np.array([regime.switched_values[name] for regime in form.regimes])
        for name in form.regimes[0].switched_values
    }
    names = f"{_listed(chain.names)}; starting in {chain.names[chain.first]}"
    yield PrintoutSection("regimes", [names, transitions, *_parameters(values)])


def _parameters(parameters: Mapping[str, Array]) -> list[str]:
    """Returns one line for all the scalar parameters, and then a line for each array."""
    texts = {name: spell_numbers(value, keeps_shape=True) for name, value in parameters.items()}
    numbers = [f"{name} = {texts[name]}" for name, value in parameters.items() if not value.ndim]
    arrays = [
        f"{name}{_shape(value.shape)} = {texts[name]}"
        for name, value in parameters.items()
        if value.ndim
    ]
    return [_listed(numbers), *arrays] if numbers else arrays


def _initial_conditions(form: Form) -> Iterator[str]:
    """Yields each state's initial mean and covariance, which alone affect the equilibrium."""
    deterministic = []
    for name, index in (form.names.states | form.names.factors).items():
        mean = spell_numbers(np.asarray(form.initial.mean[index]))
        covariance = np.atleast_2d(form.initial.covariance[index, index])
        variances = np.diagonal(covariance)
        if not covariance.any():
            deterministic.append(f"{name} = {mean}")
        elif np.array_equal(covariance, np.diag(variances)):
            yield f"{name} has mean {mean} and standard deviation {spell_numbers(variances**0.5)}"
        else:
            yield f"{name} has mean {mean} and covariance {spell_numbers(covariance)}"
    if deterministic:
        yield _listed(deterministic)


def _jump_rates(form: Form) -> list[str]:
    noises = form.symbols.private_noises | form.symbols.common_noises
    names = [name for name, noise in noises.items() for _ in range(noise.size)]
    rates = dict(zip(names, form.jump_rates, strict=False))
    return [f"{name} = {rates[name]:g}" for name in form.jump_names]


def _definitions(form: Form) -> list[str]:
    return [
        f"{name} = {_formula_text(formula, name)}" for name, formula in form.definitions.items()
    ]


def _dynamics(form: Form) -> list[str]:
    left_side = "{}'" if form.is_discrete_time else "d{}"
    return [
        f"{left_side.format(name)} = {_formula_text(motion.right_side)}"
        for name, motion in form.motions.items()
    ]


def _clearing(form: Form) -> list[str]:
    return [f"{_formula_text(gap)} = 0" for _, gap in form.market.equations] if form.market else []


def _objective_lines(when: str, kind: str) -> Callable[[Form], list[str]]:
    """Returns a function that lists each population's cost or reward, one to a line.

    `when` is `running` or `terminal`, and `kind` is `cost` or `reward`. A line is empty if that
    term is 0, or is of the other kind.
    """

    def line(population: Population) -> str:
        cost = getattr(population, when)
        if cost.is_reward != (kind == "reward") or cost.formula.value == 0:
            return ""
        text = _formula_text(_as_written(cost))
        return f"{population.name}: {text}" if population.name else text

    return lambda form: list(map(line, form.populations))


def _as_written(cost: Cost) -> Formula:
    """Returns a cost's formula with its author's sign, since a reward is stored negated."""
    formula = cost.formula
    if cost.is_reward and formula.operation == "subtract" and formula.parts[0].is_zero:
        return formula.parts[1]
    return elementwise("negative", formula) if cost.is_reward else formula
