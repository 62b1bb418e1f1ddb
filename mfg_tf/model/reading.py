"""A game written as equations, sorted into the terms of the standard form by exact algebra.

Each equation is a polynomial in the differentials and in a player's own states x and controls α,
and is split by its degree in them:

    dx = (A x + B α) dt + b dt + (private noise) + (common noise)

Each cost is split into its terms of degree 0, 1 and 2 in x and α. A term that does not fit is
refused, and quoted. With regimes, all of this is done once for each regime.
"""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config import limits
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Equations, PopulationSection, is_zero
from mfg_tf.config.labels import texts_in
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.dates import Dates
from mfg_tf.language.formulas import (
    CONTROLS,
    DIFFERENTIALS,
    MEAN_CONTROLS,
    OWN,
    POPULATION,
    PRIVATE_NOISE,
    TIME,
    VARIANCES,
    Formula,
    constant,
    variable,
)
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import elementwise, index, plus, stretched, summed, times, zeros
from mfg_tf.lowering.clearing import market_of
from mfg_tf.model import discounting, rules, timing
from mfg_tf.model.declarations import Declarations, Members, forbid_others
from mfg_tf.model.entries import check_rows_at_horizon, forbid_dashes, read_formula
from mfg_tf.model.horizon import horizon_at
from mfg_tf.model.moments import MomentOperators
from mfg_tf.model.regimes import switched_parameters
from mfg_tf.model.unread import check_unread
from mfg_tf.model.vectors import Vector
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import (
    Cost,
    EquationOfMotion,
    Population,
    Regime,
    Symbols,
    Variables,
    split_cost,
    total_size,
)


def lower_equations(game: Equations) -> Form:
    """The standard form of `game`. It refuses a game that is not linear-quadratic."""
    return _Sorting(game).form


class _Sorting:
    """Parses one game's formulas in the order in which they may use one another, into `form`."""

    def __init__(self, game: Equations) -> None:
        self.names = names = Declarations(game)
        self._discount = discounting.discount_rate(game, names.read)
        self.horizon = timing.checked_horizon(game, names.read.horizon)
        self.moments, self.game = MomentOperators(names), game
        _check_length(game, names.sections.values())
        self._by_differential, self._affine = Sorter(DIFFERENTIALS, 1), Sorter(OWN, 1)
        private, common = names.private_noises.values(), names.common_noises.values()
        self._drift_of = Substitution(_vanishing([*private, *common]) | {names.dt: constant(1)})
        self._private_of = Substitution(_vanishing([names.dt, *common]))
        self._common_of = Substitution(_vanishing([names.dt, *private]))

        chain, values = switched_parameters(game, names.read)
        regimes = tuple(map(self._regime, values))
        first = regimes[chain.first if chain else 0]
        unit_jump_noise = None
        if np.count_nonzero(first.jump_rates) < len(names.jumps):
            unit_jump_noise = self._unit_jump_noise(values[chain.first if chain else 0])
        populations = zip(game.populations or [""], names.members, first.costs, strict=True)
        form = Form(
            horizon=horizon_at(self.horizon),
            end_time=self.horizon,
            initial=names.initial,
            symbols=Symbols(*(getattr(names, kind) for kind in Symbols._fields)),
            names=names.places(),
            parameters=names.read.parameters,
            motions=first.motions,
            populations=[
                Population(
                    name,
                    members.key,
                    members.states,
                    members.controls,
                    *costs,
                    members.players,
                    members.is_team,
                    total_size(members.private_noises),
                )
                for name, members, costs in populations
            ],
            objective=game.objective,
            discount=self._discount,
            is_discrete_time=game.is_discrete_time,
            definitions=first.definitions,
            market=first.market,
            pays_variance=self.moments.has_squares,
            jump_rates=first.jump_rates,
            jump_names=tuple(names.jumps),
            unit_jump_noise=unit_jump_noise,
            chain=chain,
            regimes=regimes if chain else (),
        )
        named = (formula for regime in regimes for formula in regime.definitions.values())
        if any(VARIANCES in formula.reads for formula in (*form.formulas(), *named)):
            form = replace(form, variances=self.moments.variances)
        for vector in (*form.couplings, form.common_noise) if form.horizon.is_infinite else ():
            for key, part in vector.parts:
                rules.forbid(key, part, {VARIANCES}, rules.STATIONARY_SPREAD)
        timing.require_horizon(game)
        check_unread(game, names.read)
        if game.is_discrete_time:
            timing.warn_of_derivatives(game, first.motions, names.visible)
        self.form = form

    def _unit_jump_noise(self, parameters: Variables) -> Vector | None:
        """The common noise as it would be if every jump had the rate 1, for impulse responses.

        It is None if a jump that never happens has a size that would be refused.
        """
        with contextlib.suppress(InputError), as_saved():
            motions = self._regime(parameters, has_unit_rates=True).motions
            return Vector([(motion.key, motion.common_noise) for motion in motions.values()])
        return None

    def _regime(self, parameters: Variables, has_unit_rates: bool = False) -> Regime:
        """The equations and costs, with these values of the parameters that switch."""
        game, names = self.game, self.names
        noises = names.private_noises | names.common_noises
        self._dates, self._scope = Dates(names.coordinates, noises), names.read.scope.copy()
        self._time_dependent: list[tuple[str, Any]] = []
        for name, value in parameters.items():
            self._scope.define(name, value)
        rates = {name: self._rate(*entry) for name, entry in names.jumps.items()}
        if has_unit_rates:
            rates = dict.fromkeys(rates, 1.0)
        self._open_scope(rates)
        definitions = {key: self._define(key, text) for key, text in game.definitions.items()}
        motions = {
            names.subject(key): self._motion(prefix, key, text)
            for prefix, section in names.sections.items()
            for key, text in section.dynamics.items()
        }
        self._dates.subject = None
        regime = Regime(
            {name: motions[name] for name in names.coordinates},
            [
                (self._cost(members, "running"), self._cost(members, "terminal"))
                for members in names.members
            ],
            definitions,
            market_of(game.clearing, names.prices, total_size(names.controls), self._read),
            np.array([rates.get(k, 0.0) for k, noise in noises.items() for _ in range(noise.size)]),
            {name: np.asarray(formula.value) for name, formula in parameters.items()},
        )
        self._forbid_time()
        return regime

    def _forbid_time(self) -> None:
        """Refuses t under an infinite horizon. It waits for the costs, which may be discounting."""
        if self._time_dependent and self.horizon == math.inf:
            raise bad_value(*self._time_dependent[0], f"t {timing.NO_TIME_IF_HORIZON_IS_INFINITE}")

    def _rate(self, key: str, value: Any) -> float:
        forbid_dashes(key, value)
        rate = read_formula(key, value, self._scope).value
        if rate is None or rate.size != 1 or rate.item() < 0:
            raise bad_value(key, value, "a rate is one number, and not negative")
        return float(rate.item())

    def _open_scope(self, rates: dict[str, float]) -> None:
        """Lets formulas use all the game's names, and not only its parameters.

        A jump with the rate λ in `rates` stands for λ dt plus √λ times a noise of unit variance.
        """
        game, names, moments, scope = self.game, self.names, self.moments, self._scope
        scope.advice = "declare it as a parameter, a state, a control, a factor or a noise"
        scope.withheld, scope.player_counts = {}, names.player_counts()
        scope.operators = {"E": moments.mean, "Var": moments.variance, "Std": moments.deviation}
        noises = names.private_noises | names.common_noises
        if names.is_discrete_time:
            scope.dates = self._dates
            reasons = {
                f"d{name}": timing.NO_DIFFERENTIAL_IN_DISCRETE_TIME
                for name in noises | names.coordinates
            }
        else:
            reasons = {k[1:]: f"is a noise, which enters as {k} in the dynamics" for k in noises}
            early = "can be used only in an equation below its own"
            reasons |= {f"d{name}": early for name in names.coordinates}
        for name in reasons.keys() - names.owners.keys() - {"T"}:
            scope.withhold(name, reasons[name])
        for name in game.definitions:
            scope.withhold(name, "is not defined above this; move it up")
        variables = names.visible | noises
        for name, formula in (variables | {"t": variable("t", TIME), "dt": names.dt}).items():
            scope.define(name, formula)
        for name, rate in rates.items():
            mean = times(constant(rate), constant(1) if names.is_discrete_time else names.dt)
            scope.define(name, elementwise("add", mean, times(constant(rate**0.5), noises[name])))
        if names.is_discrete_time:
            scope.withhold("dt", timing.NO_DIFFERENTIAL_IN_DISCRETE_TIME)
        if self.horizon == math.inf and "T" not in names.owners:
            scope.withhold("T", timing.NO_TIME_IF_HORIZON_IS_INFINITE)

    def _read(self, key: str, value: Any) -> Formula:
        if isinstance(value, UserFunction):
            raise bad_value(key, value, "Python needs a game written as matrices; write a formula")
        if isinstance(value, dict | None):
            raise bad_value(key, value, "in a game written as equations, write one formula")
        formula = read_formula(key, value, self._scope)
        if TIME in formula.reads:
            self._time_dependent.append((key, value))
        return formula

    def _define(self, name: str, value: Any) -> Formula:
        key = f"game.definitions.{name}"
        if isinstance(value, list) and len(value) == 1:
            forbid_dashes(key, value)
        formula = self._read(key, value)
        self._scope.define(name, formula)
        return formula

    def _right_side(self, key: str, name: str, value: Any) -> Formula:
        """The equation of the state or factor `name`, which may be one number for a vector."""
        shape, self._dates.subject = self.names.visible[name].shape, name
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
        """The change in a state or factor, each of whose terms has one differential."""
        own = self.names.visible[name]
        shape = own.shape
        rule = rules.ONE_NOISE if self.names.is_discrete_time else rules.ONE_DIFFERENTIAL
        terms = rules.split_by_degree(self._by_differential, key, right_side, rule)
        without_differential, with_differential = (
            stretched(terms.get(degree) or zeros(shape), shape) for degree in (0, 1)
        )
        if self.names.is_discrete_time:
            self._dates.next_values[name] = stretched(right_side, shape)
            return plus(
                times(elementwise("subtract", without_differential, own), self.names.dt),
                with_differential,
            )
        if 0 in terms:
            raise InputError(f"{key}: {spell(terms[0])!r} lacks a dt or a noise: {rule}")
        if f"d{name}" not in self.names.owners:
            self._scope.define(f"d{name}", stretched(right_side, shape), is_printed=False)
        return with_differential

    def _motion(self, prefix: str, entry: str, value: Any) -> EquationOfMotion:
        """The `entry` of the dynamics in the section `prefix`, split into drifts and noises."""
        key, name = f"{prefix}.dynamics.{entry}", self.names.subject(entry)
        assert name is not None
        right_side = self._right_side(key, name, value)
        shape, change = self.names.coordinates[name].shape, self._change(key, name, right_side)
        if name in self.names.factors:
            rules.forbid(key, change, OWN | {PRIVATE_NOISE}, rules.COMMON_FACTOR)
        else:
            (own,) = (members for members in self.names.members if members.key == prefix)
            forbid_others(key, change, own, self.names.members)

        drift = rules.split_by_degree(self._affine, key, self._drift_of(change), rules.AFFINE_DRIFT)
        steering, coupling = (drift.get(degree) or zeros(shape) for degree in (1, 0))
        private, common = self._private_of(change), self._common_of(change)
        rules.forbid(key, steering, POPULATION, rules.FIXED_DRIFT, OWN)
        for noise in (private, common):
            if own_part := rules.split_by_degree(self._affine, key, noise, rules.AFFINE_NOISE).get(
                1
            ):
                rules.forbid(key, own_part, POPULATION, rules.FIXED_NOISE, OWN)
        return EquationOfMotion(key, steering, coupling, private, common, right_side)

    def _cost(self, members: Members, when: str) -> Cost:
        """The `running` or `terminal` cost, less the reward."""
        section, own = self.names.sections[members.key], members.states
        written = {kind: getattr(section, f"{when}_{kind}") for kind in ("cost", "reward")}
        given = {
            kind: self._payment(members, f"{when}_{kind}", value)
            for kind, value in written.items()
            if not is_zero(value)
        }
        cost = given.get("cost") or zeros(())
        if "reward" in given:
            cost = elementwise("subtract", cost, given["reward"])
        key = f"{members.key}.{when}_{'reward' if 'reward' in given else 'cost'}"
        own = own | members.controls if when == "running" else own
        found = split_cost(key, cost, own, self.moments.at_means)
        return found._replace(is_reward="reward" in given)

    def _payment(self, members: Members, entry: str, value: Any) -> Formula:
        """Reads and checks a cost or a reward, such as the `entry` `terminal_reward`."""
        key, is_terminal = f"{members.key}.{entry}", entry.startswith("terminal")
        if is_terminal and self.horizon == math.inf:
            problem = "there is no end when the horizon is infinite; remove it, or give a horizon"
            raise bad_value(key, value, problem)
        forbid_dashes(key, value)
        paid = self._read(key, value)
        if paid.size > 1:
            problem = "a cost is one number; write sum(x^2), x @ Q @ x or norm(x)^2"
            raise bad_value(key, value, f"has the shape {list(paid.shape)}, but {problem}")
        paid = summed(paid)
        if is_terminal:
            check_rows_at_horizon(key, value, paid, self._scope)
            discounting.check_terminal_cost(self.game, key, value)
        elif TIME in paid.reads:
            discounting.check_running_cost(
                self.game, key, value, paid, self.names.read, self._discount
            )
            self._forbid_time()
        if members.is_team or self.game.objective == "social":
            paid = self.moments.as_squares(key, paid, members.states)
        rule = rules.NO_NOISE if self.names.is_discrete_time else rules.NO_DIFFERENTIAL
        rules.forbid(key, paid, DIFFERENTIALS, rule)
        forbid_others(key, paid, members, self.names.members)
        if is_terminal:
            rules.forbid(key, paid, {CONTROLS, MEAN_CONTROLS}, rules.NO_TERMINAL_CONTROL)
        return paid


def _vanishing(variables: Iterable[Formula]) -> dict[Formula, Formula]:
    return {symbol: zeros(symbol.shape) for symbol in variables}


def _check_length(game: Equations, sections: Iterable[Equations | PopulationSection]) -> None:
    keys = "dynamics", "running_cost", "terminal_cost", "running_reward", "terminal_reward"
    texts = [getattr(section, key) for section in sections for key in keys]
    characters = sum(map(len, texts_in([game.definitions, game.clearing, texts])))
    if characters > limits.EQUATIONS_LENGTH:
        raise InputError(
            f"game: its formulas have {characters:,} characters, over the limit of "
            f"{limits.EQUATIONS_LENGTH:,}; write them with vectors and matrices"
        )
