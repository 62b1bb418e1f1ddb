"""Reads a config's `game`, in either syntax, into a `Model`.

A game as equations is read here, in the order in which its formulas may use one another. Each
equation of motion is linear in the differentials, and is split by them into a drift, a private
noise and a common noise. With regimes, this is done once for each regime. A game as matrices is
translated by `matrices.py`.

Nothing here asks whether the game is linear-quadratic, or how it will be solved.

A *factor* is a state that all players share, and a `prefix` is the dotted key of a section of the
config. A formula's `reads` are the kinds of variable on which it depends. `OWN` are a player's own
states and controls, and `DIFFERENTIALS` are dt and the noises.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config import limits
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Equations, Game, PopulationSection, is_zero
from mfg_tf.config.labels import texts_in
from mfg_tf.language.algebra import NotPolynomial, Sorter, Substitution, matrix_of, vanishing
from mfg_tf.language.dates import NO_FORECAST, Dates, advice_on_forecast
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    DIFFERENTIALS,
    MEAN_CONTROLS,
    OWN,
    POPULATION,
    PRIVATE_NOISE,
    TIME,
    VARIANCES,
    Formula,
    Quote,
    constant,
    variable,
)
from mfg_tf.language.spelling import spell
from mfg_tf.language.syntax import Syntax
from mfg_tf.language.tensors import (
    concatenate,
    elementwise,
    index,
    multiplied,
    plus,
    stretched,
    summed,
    zeros,
)
from mfg_tf.model import rules, slips
from mfg_tf.model.declarations import Declarations
from mfg_tf.model.entries import forbid_dashes, read_formula
from mfg_tf.model.game import (
    Model,
    Motion,
    Payoff,
    Variables,
    components,
    places_of,
    total_size,
)
from mfg_tf.model.matrices import read_matrices
from mfg_tf.model.python_terms import PythonTerm
from mfg_tf.model.regimes import switched_parameters
from mfg_tf.model.vectors import KeyedFormulas

_CLEARING = "game.clearing"
_EXAMPLE = 'one equation for each price, as ["E[buy] = supply"]'


def read_model(game: Game | Equations) -> Model:
    """Reads and checks a game. No Python function that it names is imported or called."""
    return _read(game, {})


def rebound(model: Model, game: Game | Equations) -> Model:
    """Reads a `game` that differs from that of `model` in some values, such as its parameters.

    No text that the two share is parsed again. The formulas are built anew from their syntax trees,
    since a value may change a shape, an index or a degree. So the result, and any refusal or
    warning, is that of `read_model`.
    """
    return _read(game, model.syntax)


def _read(game: Game | Equations, syntax: Mapping[str, Syntax]) -> Model:
    if isinstance(game, Equations):
        model = _EquationReader(game, syntax).model()
    else:
        model = read_matrices(game, syntax)
    for term in model.python_terms:  # The `unit` sets the step of a term's finite differences.
        term.unit = _typical_distance(model)
    return model


def _typical_distance(model: Model) -> float:
    """Estimates how far the mean moves, as the largest constant volatility times √T.

    T is taken as 1 for an infinite horizon. With no such volatility, the estimate is the size of
    the initial mean, or else 1.
    """
    sizes = {
        PRIVATE_NOISE: total_size(model.symbols.private_noises),
        COMMON_NOISE: total_size(model.symbols.common_noises),
    }
    volatility = 0.0
    for motion in model.motions.values():
        for source, size in sizes.items():
            noise = getattr(motion, source)
            if noise.reads == {source}:
                loadings = matrix_of(concatenate([noise]), {source: size}, np.zeros(1))
                volatility = max(volatility, float(np.abs(loadings).max()))
    duration = model.horizon.varying_until or 1.0
    return volatility * duration**0.5 or float(np.abs(model.initial.mean).max()) or 1.0


class _EquationReader:
    """Builds the formulas of one game that is written as equations."""

    def __init__(self, game: Equations, syntax: Mapping[str, Syntax]) -> None:
        self.declared = declared = Declarations(game, syntax)
        self._discount = slips.discount_rate(game, declared.reader)
        self.game = game
        self.horizon = declared.reader.horizon
        self.moments = _MomentOperators(declared)
        self._python_terms: dict[str, PythonTerm] = {}
        _check_length(game, declared.sections.values())
        self._by_differential = Sorter(DIFFERENTIALS, 1)
        private, common = declared.private_noises.values(), declared.common_noises.values()
        # A change is linear in the differentials, so setting the others to 0 isolates each part.
        self._drift_of = Substitution(vanishing([*private, *common]) | {declared.dt: constant(1)})
        self._private_of = Substitution(vanishing([declared.dt, *common]))
        self._common_of = Substitution(vanishing([declared.dt, *private]))

    def model(self) -> Model:
        """Reads every regime, and then looks for likely mistakes in the game as a whole."""
        game, declared = self.game, self.declared
        chain, values = switched_parameters(game, declared.reader)
        regimes = tuple(map(self._regime, values))
        first = chain.first if chain else 0
        model = replace(regimes[first], chain=chain, regimes=regimes if chain else ())
        if np.count_nonzero(model.jump_rates) < len(declared.jumps):
            # A jump of rate 0 drops out of the equations, so they are read again with rates of 1.
            # Its size may be one that is refused, which is no error if it never happens.
            # `as_saved` keeps the second reading from repeating the warnings.
            with contextlib.suppress(InputError), as_saved():
                unit_jumps = self._regime(values[first], has_unit_rates=True)
                model = replace(model, unit_jump_motions=unit_jumps.motions)
        slips.require_horizon(game)
        slips.check_unread(game, declared.reader)
        if game.is_discrete_time:
            slips.warn_of_derivatives(game, model, declared.visible)
        return model

    def _regime(self, parameters: Variables, has_unit_rates: bool = False) -> Model:
        """Reads the equations and costs, with these values of the parameters that switch."""
        game, declared = self.game, self.declared
        self._dates = Dates(declared.coordinates, declared.noises)
        self._scope = declared.reader.scope.copy()
        self._time_dependent: list[tuple[str, Any]] = []
        for name, value in parameters.items():
            self._scope.define(name, value)
        rates = {name: self._rate(*entry) for name, entry in declared.jumps.items()}
        if has_unit_rates:
            rates = dict.fromkeys(rates, 1.0)
        self._open_scope(rates)
        definitions = {key: self._define(key, text) for key, text in game.definitions.items()}
        motions = {
            declared.subject(key): self._motion(prefix, key, text)
            for prefix, section in declared.sections.items()
            for key, text in section.dynamics.items()
        }
        self._dates.begin(None)
        populations = [
            population._replace(
                running=self._payoff(population.key, "running"),
                terminal=self._payoff(population.key, "terminal"),
            )
            for population in declared.populations
        ]
        clearing = _clearing(game.clearing, total_size(declared.prices), self._read)
        self._check_time_dependence()
        places = declared.places()
        # In continuous time, users ask for the noise dW by the name W.
        prefix_length = 0 if game.is_discrete_time else len("d")
        return Model(
            horizon=self.horizon,
            initial=declared.initial,
            symbols=declared.symbols,
            names=places,
            motions={name: motions[name] for name in declared.coordinates},
            populations=populations,
            clearing=clearing,
            objective=game.objective,
            discount=self._discount,
            is_discrete_time=game.is_discrete_time,
            parameters=declared.reader.parameters,
            switched_values={name: np.asarray(value.value) for name, value in parameters.items()},
            definitions=definitions,
            variances=self.moments.variances,
            jump_rates=np.array(
                [
                    rates.get(name, 0.0)
                    for name, noise in declared.noises.items()
                    for _ in range(noise.size)
                ]
            ),
            jump_names=tuple(declared.jumps),
            python_terms=tuple(self._python_terms.values()),
            mean_labels=components(places.states | places.factors),
            noise_labels=[
                label[prefix_length:] for label in components(places_of(declared.common_noises))
            ],
            syntax=self._scope.syntax,
        )

    def _check_time_dependence(self) -> None:
        """Refuses a formula of t, if the horizon allows none.

        This waits until a cost has been read, since a t that only discounts it gets better advice.
        """
        if self._time_dependent:
            self.horizon.check_time_dependence(*self._time_dependent[0])

    def _rate(self, key: str, value: Any) -> float:
        """Reads the rate of a Poisson jump in the current regime."""
        forbid_dashes(key, value)
        rate = read_formula(key, value, self._scope).value
        if rate is None or rate.size != 1 or rate.item() < 0:
            raise bad_value(key, value, "a rate is one number, and not negative")
        return float(rate.item())

    def _open_scope(self, rates: dict[str, float]) -> None:
        """Lets formulas use all the game's names, and not only its parameters.

        A jump with the rate λ in `rates` stands for λ dt plus √λ times a noise of unit variance.
        """
        game, declared, moments, scope = self.game, self.declared, self.moments, self._scope
        scope.advice = "declare it as a parameter, a state, a control, a factor or a noise"
        scope.withheld = {}
        scope.player_counts = declared.player_counts()
        scope.operators = {"E": moments.mean, "Var": moments.variance, "Std": moments.deviation}
        noises = declared.noises
        if declared.is_discrete_time:
            scope.dates = self._dates
            reasons = {
                f"d{name}": rules.NO_DIFFERENTIAL_IN_DISCRETE_TIME
                for name in noises | declared.coordinates
            }
        else:
            reasons = {
                name[1:]: f"is a noise, which enters as {name} in the dynamics" for name in noises
            }
            early = "can be used only in an equation below its own"
            reasons |= {f"d{name}": early for name in declared.coordinates}
        # A name that the game declares for something else keeps that meaning, as does T.
        for name in reasons.keys() - declared.owners.keys() - {"T"}:
            scope.withhold(name, reasons[name])
        for name in game.definitions:
            scope.withhold(name, "is not defined above this; move it up")
        variables = declared.visible | noises
        for name, formula in (variables | {"t": variable("t", TIME), "dt": declared.dt}).items():
            scope.define(name, formula)
        for name, rate in rates.items():
            mean = multiplied(
                constant(rate), constant(1) if declared.is_discrete_time else declared.dt
            )
            scope.define(
                name, elementwise("add", mean, multiplied(constant(rate**0.5), noises[name]))
            )
        if declared.is_discrete_time:
            scope.withhold("dt", rules.NO_DIFFERENTIAL_IN_DISCRETE_TIME)
        if "T" not in scope.known and "T" not in declared.owners:
            scope.withhold("T", rules.NO_TIME_IF_HORIZON_IS_INFINITE)

    def _read(self, key: str, value: Any) -> Formula:
        """Reads one formula, and notes whether it depends on t."""
        if _python_entry(value):
            problem = "give the Python function a name under game.definitions, and use that name"
            raise bad_value(key, value, problem)
        if isinstance(value, dict | None):
            problem = "in a game written as equations, write one formula"
            if key.startswith("game.definitions."):
                problem += ', or {python: "module:function"}'
            raise bad_value(key, value, problem)
        formula = read_formula(key, value, self._scope)
        if TIME in formula.reads:
            self._time_dependent.append((key, value))
        return formula

    def _define(self, name: str, value: Any) -> Formula:
        """Reads an entry of `game.definitions`, and lets the formulas below it use its name."""
        key = f"game.definitions.{name}"
        if isinstance(value, list) and len(value) == 1:
            forbid_dashes(key, value)
        entry = _python_entry(value)
        formula = self._python_call(key, entry) if entry else self._read(key, value)
        self._scope.define(name, formula)
        return formula

    def _python_call(self, key: str, entry: dict[str, Any]) -> Formula:
        """Applies a Python function to t and the means. It is a number, unless it has a `size`."""
        function = entry["python"]
        if not isinstance(function, UserFunction) or entry.keys() - {"python", "size"}:
            problem = 'write {python: "module:function"}, with size: n beside it for a vector'
            raise bad_value(key, entry, problem)
        size = self.declared.size(f"{key}.size", entry.get("size", 1))
        if size > limits.DIMENSION:
            raise bad_value(f"{key}.size", size, f"is over the limit of {limits.DIMENSION:,}")
        term = self._python_terms.setdefault(key, PythonTerm(key, size, function))
        means = concatenate([*self.declared.state_means.values(), *self.declared.factors.values()])
        call = term.of(self.horizon.time_argument(), means)
        call.quote = Quote(key, str(function))
        return call if "size" in entry else index(call, (0,))

    def _right_side(self, key: str, name: str, value: Any) -> Formula:
        """Reads the equation of the state or factor `name`. One number may serve a vector."""
        shape = self.declared.visible[name].shape
        self._dates.begin(name)
        if isinstance(value, list) and (len(value),) != shape:
            forbid_dashes(key, value)
        change = self._read(key, value)
        change = index(change, (0,)) if change.shape == (1,) != shape else change
        if change.shape not in ((), shape):
            wanted = f"has {shape[0]} component(s)" if shape else "is one number"
            if change.shape == (1, *shape):
                wanted += "; [ ] makes a list, so group with ( )"
            raise bad_value(key, value, f"has the shape {list(change.shape)}, and {name} {wanted}")
        return change

    def _change(self, key: str, name: str, right_side: Formula) -> Formula:
        """Returns the change in a state or factor, each of whose terms has one differential."""
        current = self.declared.visible[name]  # This is the variable that stands for the name.
        shape = current.shape
        rule = rules.ONE_NOISE if self.declared.is_discrete_time else rules.ONE_DIFFERENTIAL
        terms = rules.split_by_degree(self._by_differential, key, right_side, rule)
        without_differential, with_differential = (stretched(term, shape) for term in terms)
        if self.declared.is_discrete_time:
            self._dates.next_values[name] = stretched(right_side, shape)
            return plus(
                multiplied(
                    elementwise("subtract", without_differential, current), self.declared.dt
                ),
                with_differential,
            )
        if not terms[0].is_zero:
            raise InputError(f"{key}: {spell(terms[0])!r} lacks a dt or a noise: {rule}")
        if f"d{name}" not in self.declared.owners:  # The equations below may use this change.
            self._scope.define(f"d{name}", stretched(right_side, shape), is_printed=False)
        return with_differential

    def _motion(self, prefix: str, entry: str, value: Any) -> Motion:
        """Splits the `entry` of the dynamics in the section `prefix` into a drift and noises."""
        key = f"{prefix}.dynamics.{entry}"
        name = self.declared.subject(entry)
        assert name is not None
        right_side = self._right_side(key, name, value)
        change = self._change(key, name, right_side)
        if name in self.declared.factors:
            rules.forbid(key, change, OWN | {PRIVATE_NOISE}, rules.COMMON_FACTOR)
        else:
            self.declared.forbid_others(key, change, prefix)
        private, common = self._private_of(change), self._common_of(change)
        return Motion(key, self._drift_of(change), private, common, right_side)

    def _payoff(self, prefix: str, when: str) -> Payoff:
        """Reads the `running` or the `terminal` cost and reward."""
        cost = self._payment(prefix, f"{when}_cost")
        reward = self._payment(prefix, f"{when}_reward")
        if not reward:
            cost = cost or zeros(())
            return Payoff(f"{prefix}.{when}_cost", cost, cost)
        return Payoff(
            f"{prefix}.{when}_reward",
            elementwise("subtract", cost or zeros(()), reward),
            elementwise("subtract", reward, cost) if cost else reward,
            is_reward=True,
        )

    def _payment(self, prefix: str, entry: str) -> Formula | None:
        """Reads and checks a cost or a reward, such as the `entry` `terminal_reward`, if given."""
        key = f"{prefix}.{entry}"
        value = getattr(self.declared.sections[prefix], entry)
        if is_zero(value):
            return None
        is_terminal = entry.startswith("terminal")
        if is_terminal:
            self.horizon.check_terminal_cost(key, value)
        forbid_dashes(key, value)
        paid = self._read(key, value)
        if paid.size > 1:
            problem = "a cost is one number; write sum(x^2), x @ Q @ x or norm(x)^2"
            raise bad_value(key, value, f"has the shape {list(paid.shape)}, but {problem}")
        paid = summed(paid)
        if is_terminal:
            self._scope.timeline.check_at_horizon(key, value, paid)
            slips.check_terminal_cost(self.game, key, value)
        elif TIME in paid.reads:
            slips.check_running_cost(
                self.game, key, value, paid, self.declared.reader, self._discount
            )
            self._check_time_dependence()
        rule = rules.NO_NOISE if self.declared.is_discrete_time else rules.NO_DIFFERENTIAL
        rules.forbid(key, paid, DIFFERENTIALS, rule)
        self.declared.forbid_others(key, paid, prefix)
        if is_terminal:
            rules.forbid(key, paid, {CONTROLS, MEAN_CONTROLS}, rules.NO_TERMINAL_CONTROL)
        return paid


def _python_entry(value: Any) -> dict[str, Any] | None:
    """Returns an entry that names a Python function as a table, and None for any other entry."""
    if isinstance(value, UserFunction):
        return {"python": value}
    return value if isinstance(value, dict) and "python" in value else None


def _check_length(game: Equations, sections: Iterable[Equations | PopulationSection]) -> None:
    """Refuses a game whose formulas are too long in total."""
    keys = "dynamics", "running_cost", "terminal_cost", "running_reward", "terminal_reward"
    texts = [getattr(section, key) for section in sections for key in keys]
    characters = sum(map(len, texts_in([game.definitions, game.clearing, texts])))
    if characters > limits.EQUATIONS_LENGTH:
        raise InputError(
            f"game: its formulas have {characters:,} characters, over the limit of "
            f"{limits.EQUATIONS_LENGTH:,}; write them with vectors and matrices"
        )


def sides_of(equation: str) -> list[str]:
    """Splits an equation at its equals sign, which may be written as == if it is alone.

    >>> sides_of("E[u] = where(t == 1, 2, 0)"), sides_of("E[u]==1"), sides_of("E[u] <= 1")
    (['E[u]', 'where(t == 1, 2, 0)'], ['E[u]', '1'], ['E[u] <= 1'])
    """
    sides = re.split(r"(?<![<>=!])=(?!=)", equation)
    return [side.strip() for side in (sides if len(sides) > 1 else equation.split("=="))]


def _clearing(clearing: Any, prices: int, read: Callable[[str, Any], Formula]) -> KeyedFormulas:
    """Reads the clearing equations of a game that has so many `prices`."""
    if not isinstance(clearing, list):  # One equation needs no list round it.
        clearing = [] if clearing is None else [clearing]
    differences = [(equation, _excess_demand(equation, read)) for equation in clearing]
    if differences and not prices:
        raise InputError(f"{_CLEARING} needs game.prices, the unknowns that it determines")
    equations = sum(difference.size for _, difference in differences)
    if equations != prices:
        raise InputError(
            f"{_CLEARING} has {equations} equation(s) for {prices} price(s); write {_EXAMPLE}. "
            "A price that a formula gives goes under game.definitions"
        )
    return differences


def _excess_demand(equation: Any, read: Callable[[str, Any], Formula]) -> Formula:
    """Returns the left side of a clearing equation less its right side."""
    sides = sides_of(equation) if isinstance(equation, str) else []
    if len(sides) != 2 or not all(sides):
        raise bad_value(
            _CLEARING, equation, f"needs one = sign, and no inequality; write {_EXAMPLE}"
        )
    left, right = (read(_CLEARING, side) for side in sides)
    shapes = {side.shape for side in (left, right) if side.size > 1}
    if len(shapes) > 1 or max(len(left.shape), len(right.shape)) > 1:
        both = f"{list(left.shape)} and {list(right.shape)}"
        raise bad_value(
            _CLEARING, equation, f"its sides have the shapes {both}; write them as vectors"
        )
    difference = elementwise("subtract", left, right)
    rules.forbid(_CLEARING, difference, OWN | DIFFERENTIALS, rules.COMMON_CLEARING)
    if difference.is_zero or MEAN_CONTROLS not in difference.reads:
        raise bad_value(_CLEARING, equation, f"does not determine a price: {rules.CLEARS_A_FLOW}")
    return difference


class _MomentOperators:
    """The operators E, Var and Std: the population's moments, given the common noise.

    Their argument must be linear in a player's own states and controls. So E[…] is the argument
    with each of those replaced by its mean. A variance is known only once the game is solved, so
    until then it is a variable of the formulas.
    """

    def __init__(self, declared: Declarations) -> None:
        self._at_means = declared.symbols.at_means()
        self._sort = Sorter(OWN, 1)
        self._is_discrete = declared.is_discrete_time
        self.variances: dict[Formula, Formula] = {}
        """For each linear function of the states, the variable that stands for its variance."""

    def mean(self, formula: Formula) -> Formula:
        """Returns E[`formula`]."""
        self._linear_part(formula, "E", "states and controls; for E[x^2], write Var[x] + E[x]^2")
        return self._at_means(formula)

    def variance(self, formula: Formula) -> Formula:
        """Returns the variable that stands for Var[`formula`], or 0 if all players share it."""
        rule = "the states, with coefficients of t and the parameters, such as Var[x - 2 * v]"
        linear = self._linear_part(formula, "Var or Std", rule)
        if linear is None:
            return zeros(formula.shape)
        if len(formula.shape) > 1 or linear.reads & (POPULATION | {CONTROLS}):
            raise _refusal(formula, "Var or Std", rule)
        if linear not in self.variances:
            start = sum(variance.size for variance in self.variances.values())
            name = f"Var[{spell(formula)}]"
            self.variances[linear] = variable(name, VARIANCES, formula.shape, start)
        return self.variances[linear]

    def deviation(self, formula: Formula) -> Formula:
        """Returns Std[`formula`]."""
        return elementwise("sqrt", self.variance(formula))

    def _linear_part(self, formula: Formula, operator: str, rule: str) -> Formula | None:
        """Returns the term of degree 1 in a player's own variables, and refuses a higher one."""
        if formula.reads & DIFFERENTIALS and self._is_discrete and operator == "E":
            raise ValueError(f"{NO_FORECAST}. {advice_on_forecast(formula)}")
        if formula.reads & DIFFERENTIALS:
            raise ValueError(f"{operator} cannot take dt or a noise; write it outside the brackets")
        try:
            return self._sort(formula).get(1)
        except NotPolynomial:
            raise _refusal(formula, operator, rule) from None


def _refusal(formula: Formula, operator: str, rule: str) -> ValueError:
    text = formula.name or (formula.quote.text if formula.quote else spell(formula))
    return ValueError(f"{operator} cannot take {text!r}: it takes what is linear in {rule}")
