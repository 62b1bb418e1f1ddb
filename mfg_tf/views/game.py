"""The description of a game as it was understood, which its author can check.

It is made from the parsed formulas of the `Model`, and not from the config's text. Each formula is
valid input that means the same, and anything left out for length is marked by "…". The terminal
prints the description as text, and the report typesets the same lines.

A linear-quadratic game also has the lines of its standard form, which begin with the equations that
define their symbols. A *factor* is a state that all players share, and a *regime* is a state of a
Markov chain that switches some parameters.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import Problem
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell, spell_numbers, spell_shape
from mfg_tf.model.game import Model, Population
from mfg_tf.quadratic.form import Form

# These limits keep a game of hundreds of equations to a few screens.
_MAX_FORMULA_LENGTH = 1000
_MAX_PRINTED_LINES = 16
_MAX_NAMES_PER_LINE = 24

_STANDARD_FORM = (
    "dx = (A x + B α + b) dt + Σ dB + E dW",
    "running cost  = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + terms that a player cannot change",
    "terminal cost = ½ xᵀG x + gᵀx + terms that a player cannot change",
)


class Math(str):
    """The text of a formula or an equation, which the report typesets."""


Line = tuple[str, ...]
"""Words and `Math`, which are joined with nothing between them."""
Description = dict[str, list[Line]]
"""The lines under each heading, in the order in which they are shown."""


class Aim(NamedTuple):
    """The words that differ between a game of selfish players and a planner's problem."""

    setting: str
    answer: str
    """What a solution is called."""
    gain: str
    """What the residual of a solution bounds."""


_AIMS = {
    "nash": Aim("in a Nash equilibrium", "equilibrium", "one player gains by deviating"),
    "social": Aim("under a planner", "local optimum", "the planner could still gain"),
}


def game_text(model: Model, title: str) -> str:
    """Returns the description for a terminal, below a line with the `title`."""
    description = describe(model)
    width = max(map(len, description)) + 2
    printed = [title]
    for heading, lines in description.items():
        for number, line in enumerate(truncated(lines, _MAX_PRINTED_LINES)):
            printed.append(f"  {'' if number else heading:<{width}}{''.join(line)}")
    return "\n".join(printed)


def describe(model: Model) -> Description:
    """Describes the whole game. A heading that would have no lines is left out."""
    description: Description = {
        "horizon": [_horizon(model)],
        "players": [_players(model)],
        **_declarations(model),
        "regimes": _regimes(model),
        "parameters": _parameters(model.parameters),
        "start": _initial_conditions(model),
        **equations(model),
        "Python": [(f"{term.key} is {term.source.name}",) for term in model.python_terms],
        "black box": [(f"only {model.box.name} can be observed",)] if model.box else [],
    }
    return {heading: lines for heading, lines in description.items() if any(lines)}


def equations(model: Model) -> Description:
    """Describes the parts of the game that are formulas, and so may differ between regimes."""
    writers: dict[str, Callable[[Model], list[Line]]] = {
        "jump rates": _jump_rates,
        "definitions": _definitions,
        "dynamics": _dynamics,
        "clearing": _clearing,
    }
    for when in ("running", "terminal") if model.knows_costs else ():
        writers[f"{when} cost"] = partial(_payoffs, when, False)
        writers[f"{when} reward"] = partial(_payoffs, when, True)
    return {heading: _in_each_regime(model, write) for heading, write in writers.items()}


def aim_of(model: Model) -> Aim:
    return _AIMS[model.objective]


def who_optimises(model: Model) -> str:
    """Says in sentences who optimises what, and what they take as given."""

    def aim(populations: Sequence[Population[Any]], whose: str) -> str:
        is_reward = all(population.has_reward for population in populations)
        return f"maximises {whose} reward" if is_reward else f"minimises {whose} cost"

    def mean_field_role(populations: Sequence[Population[Any]]) -> str:
        return f"Each player {aim(populations, 'their own')}, and takes the population as given."

    def role(population: Population[Any]) -> str:
        own_aim = aim([population], "their own")
        count = f"{population.players:,.0f} " if population.players < math.inf else ""
        if population.players == 1:
            return f"One player {own_aim}, and knows that any others answer."
        if population.is_team:
            return f"A team of {count}players {aim([population], 'their mean')}."
        if count:
            return f"Each of {count}players {own_aim}, and knows that they move the mean."
        return mean_field_role([population])

    if model.objective == "social":
        return "A planner " + aim(model.populations, "the players' mean") + "."
    if all(group.players == math.inf and not group.is_team for group in model.populations):
        return mean_field_role(model.populations)
    return " ".join(_owner(population) + role(population) for population in model.populations)


def truncated(lines: list[Line], limit: int) -> list[Line]:
    """Replaces the lines beyond `limit` by their count, if that makes the list shorter."""
    n_omitted = len(lines) - limit
    return [*lines[:limit], (f"… and {n_omitted:,} more",)] if n_omitted > 1 else lines


def _listed(items: list[Line], separator: str = ", ") -> Line:
    """Joins short items into one line."""
    items = truncated(items, _MAX_NAMES_PER_LINE)
    return tuple(part for item in items for part in (separator, *item))[1:]


def _in_each_regime(model: Model, write: Callable[[Model], list[Line]]) -> list[Line]:
    """Gathers the lines of each regime. A line that all regimes share is given once."""
    names = model.chain.names if model.chain else [""]
    lines = []
    for versions in zip(*map(write, model.in_regimes), strict=True):
        if len(set(versions)) == 1:
            lines.append(versions[0])
        else:
            lines += [(f"in {name}: ", *line) for name, line in zip(names, versions, strict=True)]
    return [line for line in lines if line]


def _owner(population: Population[Any]) -> str:
    return f"{population.name}: " if population.name else ""


def _spelt(formula: Formula, defining: str | None = None) -> str:
    """Writes a formula. `defining` is the name of the definition that it is the right side of."""
    return spell(formula, longest=_MAX_FORMULA_LENGTH, defining=defining, is_parsed=True)


def _equation(left: str, right: str) -> Line:
    return (Math(f"{left} = {right}"),)


def _horizon(model: Model) -> Line:
    if model.is_discrete_time:
        timing, discount = ", in discrete time", f", discount factor {math.exp(-model.discount):g}"
    else:
        timing, discount = "", f", discount rate {model.discount:g}"
    return str(model.horizon), timing, discount if model.discount else ""


def _players(model: Model) -> Line:
    def members(population: Population[Any]) -> Line:
        text = "a continuum" if population.players == math.inf else f"{population.players:.0f}"
        if population.is_team:
            text += " as a team"
        if population.name:
            text += f", with {', '.join(population.states | population.controls)}"
        return _owner(population), text

    return *_listed(list(map(members, model.populations)), "; "), "; ", aim_of(model).setting


def _declarations(model: Model) -> Description:
    """Lists the names and shapes of each kind of variable."""
    symbols = model.symbols
    kinds = ["states", "controls", "factors", "prices"]
    for kind in ("private_noise", "common_noise"):
        # A noise that moves nothing is left out, unless it may be a jump with the rate 0.
        if not all(regime.stacked(kind).is_zero for regime in model.in_regimes) or model.jump_names:
            kinds.append(f"{kind}s")
    description = {}
    for kind in kinds:
        shapes = [
            _with_shape(name, symbol.shape) for name, symbol in getattr(symbols, kind).items()
        ]
        description[kind.replace("_", " ")] = [_listed(shapes)]
    # Such a game also has a name of its own for the population's mean.
    description["means"] = [
        _equation(mean.name, f"E[{name}]")
        for name, mean in symbols.state_means.items()
        if mean.name not in (name, f"E[{name}]")
    ]
    return description


def _with_shape(name: str, shape: tuple[int, ...]) -> Line:
    return Math(name), f" ({spell_shape(shape)})" if shape else ""


def _numbers(values: Array) -> str:
    return spell_numbers(values, keeps_shape=True)


def _regimes(model: Model) -> list[Line]:
    """Describes any Markov chain of regimes, and the parameters that it switches."""
    chain = model.chain
    if not chain:
        return []
    if model.is_discrete_time:
        probabilities = (chain.generator + np.eye(len(chain.names))).round(12)
        transitions = _equation("probabilities", _numbers(probabilities))
    else:
        transitions = _equation("rates", _numbers(chain.generator))
    values = {
        name: np.array([regime.switched_values[name] for regime in model.regimes])
        for name in model.regimes[0].switched_values
    }
    names = _listed([(name,) for name in chain.names])
    return [
        (*names, f"; starting in {chain.names[chain.first]}"),
        transitions,
        *_parameters(values),
    ]


def _parameters(parameters: Mapping[str, Array]) -> list[Line]:
    """Returns one line for all the scalar parameters, and then a line for each array."""
    scalars, arrays = [], []
    for name, value in parameters.items():
        if value.ndim:
            arrays.append((*_with_shape(name, value.shape), " = ", Math(_numbers(value))))
        else:
            scalars.append(_equation(name, _numbers(value)))
    return [_listed(scalars), *arrays] if scalars else arrays


def _initial_conditions(model: Model) -> list[Line]:
    """Gives the initial mean and covariance of each state, and then the states that are certain."""
    random: list[Line] = []
    certain = []
    for name, index in (model.names.states | model.names.factors).items():
        mean = Math(spell_numbers(np.asarray(model.initial.mean[index])))
        covariance = np.atleast_2d(model.initial.covariance[index, index])
        variances = np.diagonal(covariance)
        if not covariance.any():
            certain.append(_equation(name, mean))
            continue
        measure, spread = "covariance", covariance
        if np.array_equal(covariance, np.diag(variances)):
            measure, spread = "standard deviation", variances**0.5
        random.append(
            (Math(name), " has mean ", mean, f" and {measure} ", Math(spell_numbers(spread)))
        )
    return [*random, _listed(certain)] if certain else random


def _jump_rates(model: Model) -> list[Line]:
    noises = model.symbols.private_noises | model.symbols.common_noises
    names = [name for name, noise in noises.items() for _ in range(noise.size)]
    rates = dict(zip(names, model.jump_rates, strict=False))
    return [_equation(name, f"{rates[name]:g}") for name in model.jump_names]


def _definitions(model: Model) -> list[Line]:
    return [_equation(name, _spelt(formula, name)) for name, formula in model.definitions.items()]


def _dynamics(model: Model) -> list[Line]:
    left_side = "{}'" if model.is_discrete_time else "d{}"
    return [
        _equation(left_side.format(name), _spelt(motion.right_side))
        for name, motion in model.motions.items()
    ]


def _clearing(model: Model) -> list[Line]:
    return [_equation(_spelt(excess_demand), "0") for _, excess_demand in model.clearing]


def _payoffs(when: str, is_reward: bool, model: Model) -> list[Line]:
    """Gives a line to each population's `running` or `terminal` cost, or else to its reward.

    A line is empty if that term is 0, or is of the other kind.
    """
    lines: list[Line] = []
    for population in model.populations:
        payoff = getattr(population, when)
        is_shown = payoff.is_reward == is_reward and payoff.formula.value != 0
        lines.append((_owner(population), Math(_spelt(payoff.written))) if is_shown else ())
    return lines


def coefficient_lines(problem: Problem) -> list[str]:
    """Returns the linear-quadratic standard form, and this game's value of each of its terms."""
    form = problem.form
    lines = [
        *_STANDARD_FORM,
        *_conventions(form),
        _stacked_variables(form),
        *_matrices(problem),
        *_mean_field_terms(form),
    ]
    if form.objective == "social" or form.strategic_reason:
        lines.append(
            "f, u and g hold the means fixed. Whoever moves them adds the derivatives in them."
        )
    if any(population.players == 1 for population in form.populations):
        lines.append(
            "A major player's states and controls are means, so its terms are not in the matrices."
        )
    return lines


def _conventions(form: Form) -> Iterator[str]:
    """Explains each way in which the standard form differs from what the author wrote."""
    if form.chain:
        yield f"these are in the regime {form.chain.names[form.chain.first]}"
    if form.has_jumps:
        yield "a jump's mean is in the drift, and what is left is a noise of unit variance"
    if form.scaled_noises:
        yield "the private noise is multiplicative, and its effect is included in the costs"
    if form.is_discrete_time:
        yield "in discrete time, dx is x' − x, and dt is 1"
    if any(population.has_reward for population in form.populations):
        yield "a cost is minus the reward"
    if not form.knows_costs:
        yield "the costs in the black box are unknown, and are left out"


def _stacked_variables(form: Form) -> str:
    """Says which of the user's variables are stacked in x, α and dB."""
    names = form.symbols
    vectors = {"x": names.states | names.factors, "α": names.controls, "dB": names.private_noises}
    texts = []
    for symbol, variables in vectors.items():
        parts = [
            f"{name}[:{part.size}]" if part.shape else name for name, part in variables.items()
        ]
        if parts:
            texts.append(f"{symbol} = ({', '.join(parts)})")
    return ", ".join(texts)


def _matrices(problem: Problem) -> Iterator[str]:
    """Yields a line for each matrix. One that varies is shown at three steps, first to last."""
    matrices = problem.form.matrices(problem.times[:-1])
    n = problem.form.n_player_controls  # The later controls stand for prices, and are not shown.
    matrices = matrices._replace(
        B=matrices.B[..., :n], L=matrices.L[:, :n], N=matrices.N[:, :n, :n]
    )
    for symbol, values in matrices._asdict().items():
        if (values == values[0]).all():
            text = spell_numbers(values[0])
        else:
            text = ", ".join(
                f"{spell_numbers(values[step])} at t = {problem.times[step]:.4g}"
                for step in sorted({0, len(values) // 2, len(values) - 1})
            )
        yield f"{symbol.replace('Sigma', 'Σ')} = {text}"


def _mean_field_terms(form: Form) -> Iterator[str]:
    """Yields a line for each variable's part of the terms that may depend on the population."""
    running, terminal = (
        {name: slope for cost in costs for name, slope in cost.slopes.items()}
        for costs in (form.running, form.terminal)
    )
    terms: dict[str, dict[str, Formula]] = {
        "b": {name: motion.drift for name, motion in form.motions.items()},
        "E dW": {name: motion.common_noise for name, motion in form.motions.items()},
        "f": {name: running[name] for name in form.symbols.states},
        "u": {name: running[name] for name in form.symbols.controls},
        "g": terminal,
    }
    if form.needs_joint_moments:
        terms["Σ dB"] = {name: motion.private_noise for name, motion in form.motions.items()}
    for symbol, parts in terms.items():
        for name, formula in parts.items():
            yield f"{symbol} for {name} = {spell(formula)}"
