"""A game written as equations, sorted into the terms of the standard form by exact algebra."""

from collections.abc import Iterable
from typing import Any

from mfg_tf.config import limits
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Equations
from mfg_tf.config.games import Population as Section
from mfg_tf.errors import InputError, bad_value
from mfg_tf.game import rules
from mfg_tf.game.form import Cost, Form, Motion, Population, Symbols, Variables
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.derivatives import gradients
from mfg_tf.language.formulas import (
    CONTROLS,
    DIFFERENTIALS,
    MEAN_CONTROLS,
    OWN,
    POPULATION,
    PRIVATE_NOISE,
    TIME,
    Formula,
    constant,
    variable,
)
from mfg_tf.language.parsing import Scope
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import index, stretched, summed, zeros
from mfg_tf.lowering.declarations import Declarations
from mfg_tf.lowering.entries import read_formula
from mfg_tf.lowering.moments import Moments
from mfg_tf.lowering.populations import Members, forbid_others


def lower_equations(game: Equations) -> Form:
    """Refuses a `game` outside the class."""
    return _Sorting(game).form


def sorted_cost(key: str, cost: Formula, own: Variables, at_means: Substitution) -> Cost:
    terms = rules.sorted_by(Sorter(OWN, 2), key, cost, rules.QUADRATIC_COST)
    linear, quadratic = (terms.get(degree) or zeros(()) for degree in (1, 2))
    rules.forbid(key, quadratic, POPULATION, rules.FIXED_CURVATURE, OWN)
    hessian, slopes = (
        dict(zip(own, gradients(term, list(own.values())), strict=True))
        for term in (quadratic, linear)
    )
    return Cost(key, cost, quadratic, hessian, slopes, at_means(cost))


class _Sorting:
    def __init__(self, game: Equations) -> None:
        self.names = names = Declarations(game)
        discount = names.read.size("game.discount", game.discount)
        self.moments = Moments(names)
        _check_length(game, names.sections.values())
        self._scope = self._open_scope(game)
        definitions = {key: self._define(key, text) for key, text in game.definitions.items()}

        self._by_differential, self._affine = Sorter(DIFFERENTIALS, 1), Sorter(OWN, 1)
        private, common = names.private_noises.values(), names.common_noises.values()
        self._drift_of = Substitution(_vanishing([*private, *common]) | {names.dt: constant(1)})
        self._private_of = Substitution(_vanishing([names.dt, *common]))
        self._common_of = Substitution(_vanishing([names.dt, *private]))
        motions = {
            key[1:]: self._motion(prefix, key, text)
            for prefix, section in names.sections.items()
            for key, text in section.dynamics.items()
        }
        running = [self._cost(members, "running_cost") for members in names.members]
        terminal = [self._cost(members, "terminal_cost") for members in names.members]
        each = zip(game.populations or [""], names.members, running, terminal, strict=True)
        self.form = Form(
            horizon=names.read.horizon,
            initial=names.initial,
            symbols=Symbols(*(getattr(names, kind) for kind in Symbols._fields)),
            names=names.places(),
            motions={name: motions[name] for name in names.coordinates},
            populations=[
                Population(name, one.key, one.states, one.controls, rate, end)
                for name, one, rate, end in each
            ],
            objective=game.objective,
            discount=discount,
            definitions=definitions,
            variances=tuple(self.moments.variances),
        )

    def _open_scope(self, game: Equations) -> Scope:
        names, moments, scope = self.names, self.moments, self.names.read.scope.copy()
        scope.advice = "declare it as a parameter, a state, a control, a factor or a noise"
        scope.withheld = {}
        scope.operators = {"E": moments.mean, "Var": moments.variance, "Std": moments.deviation}
        noises = names.private_noises | names.common_noises
        reasons = {key[1:]: f"is a noise, which enters as {key} in the dynamics" for key in noises}
        reasons |= {
            f"d{name}": "can be used only in an equation below its own"
            for name in names.coordinates
        }
        for name in reasons.keys() - names.owners.keys() - {"T"}:
            scope.withhold(name, reasons[name])
        for name in game.definitions:
            scope.withhold(name, "is not defined above this; move it up")
        variables = names.coordinates | names.controls | noises
        for name, formula in (variables | {"t": variable("t", TIME), "dt": names.dt}).items():
            scope.define(name, formula)
        return scope

    def _read(self, key: str, value: Any) -> Formula:
        if isinstance(value, UserFunction):
            raise bad_value(key, value, "Python needs a game written as matrices; write a formula")
        if isinstance(value, dict | None):
            raise bad_value(key, value, "in a game written as equations, write one formula")
        return read_formula(key, value, self._scope)

    def _define(self, name: str, value: Any) -> Formula:
        self._scope.define(name, formula := self._read(f"game.definitions.{name}", value))
        return formula

    def _motion(self, prefix: str, differential: str, value: Any) -> Motion:
        key, name = f"{prefix}.dynamics.{differential}", differential[1:]
        shape, change = self.names.coordinates[name].shape, self._read(key, value)
        change = index(change, (0,)) if change.shape == (1,) != shape else change
        if change.shape not in ((), shape):
            wanted = f"has {shape[0]} component(s)" if shape else "is one number"
            raise bad_value(key, value, f"has the shape {list(change.shape)}, and {name} {wanted}")
        terms = rules.sorted_by(self._by_differential, key, change, rules.ONE_DIFFERENTIAL)
        if 0 in terms:
            text = spell(terms[0])
            raise InputError(f"{key}: {text!r} lacks a dt or a noise: {rules.ONE_DIFFERENTIAL}")
        change = stretched(terms.get(1) or zeros(shape), shape)
        if differential not in self.names.owners:
            self._scope.define(differential, change)
        if name in self.names.factors:
            rules.forbid(key, change, OWN | {PRIVATE_NOISE}, rules.COMMON_FACTOR)
        else:
            (own,) = (one for one in self.names.members if one.key == prefix)
            forbid_others(key, change, own, self.names.members)

        drift = rules.sorted_by(self._affine, key, self._drift_of(change), rules.AFFINE_DRIFT)
        steering, coupling = (drift.get(degree) or zeros(shape) for degree in (1, 0))
        private, common = self._private_of(change), self._common_of(change)
        rules.forbid(key, steering, POPULATION, rules.FIXED_DRIFT, OWN)
        rules.forbid(key, private, OWN, rules.ADDITIVE_NOISE, DIFFERENTIALS)
        rules.forbid(key, common, OWN, rules.ADDITIVE_NOISE, DIFFERENTIALS)
        rules.forbid(key, private, POPULATION, rules.FIXED_PRIVATE_NOISE, DIFFERENTIALS)
        rules.forbid(key, common, {MEAN_CONTROLS}, rules.COMMON_NOISE_SIZE, DIFFERENTIALS)
        return Motion(key, steering, coupling, private, common)

    def _cost(self, members: Members, kind: str) -> Cost:
        key, value = f"{members.key}.{kind}", getattr(self.names.sections[members.key], kind)
        cost, own = self._read(key, value), members.states | members.controls
        if cost.size > 1:
            problem = "a cost is one number; write sum(x^2), x @ Q @ x or norm(x)^2"
            raise bad_value(key, value, f"has the shape {list(cost.shape)}, but {problem}")
        cost = summed(cost)
        rules.forbid(key, cost, DIFFERENTIALS, rules.NO_DIFFERENTIAL)
        forbid_others(key, cost, members, self.names.members)
        if kind == "terminal_cost":
            rules.forbid(key, cost, {CONTROLS, MEAN_CONTROLS}, rules.NO_TERMINAL_CONTROL)
            own = members.states
        return sorted_cost(key, cost, own, self.moments.at_means)


def _vanishing(variables: Iterable[Formula]) -> dict[Formula, Formula]:
    return {one: zeros(one.shape) for one in variables}


def _check_length(game: Equations, sections: Iterable[Equations | Section]) -> None:
    def length(value: Any) -> int:
        return len(value) if isinstance(value, str) else sum(map(length, _entries(value)))

    texts = [[one.dynamics, one.running_cost, one.terminal_cost] for one in sections]
    if (found := length([game.definitions, texts])) > limits.EQUATIONS_LENGTH:
        raise InputError(
            f"game: its formulas have {found:,} characters, over the limit of "
            f"{limits.EQUATIONS_LENGTH:,}; write them with vectors and matrices"
        )


def _entries(value: Any) -> Iterable[Any]:
    return value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
