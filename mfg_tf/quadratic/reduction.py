"""Reduces a `Model` to the linear-quadratic standard `Form`, by exact algebra on its formulas.

Each drift is split by its degree in a player's own states x and controls α, as (A x + B α) + b.
Each cost is split into its terms of degree 0, 1 and 2 in x and α. The size of each noise must be
affine in them. A term that does not fit is refused, and quoted.

A formula's `reads` are the kinds of variable on which it depends, and `OWN` are x and α. A `Sorter`
splits a formula by degree. `Outline` has the fields that a model and its form share.
"""

import contextlib
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from mfg_tf.base.errors import InputError
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.formulas import OWN, VARIANCES, Formula, walk
from mfg_tf.language.tensors import elementwise
from mfg_tf.model import game, rules
from mfg_tf.model.game import Model, Motion, Outline, Payoff, Variables
from mfg_tf.model.vectors import Vector
from mfg_tf.quadratic.deciders import is_cooperative
from mfg_tf.quadratic.form import (
    Cost,
    EquationOfMotion,
    Form,
    Market,
    Population,
    Regime,
    split_cost,
)


def reduced(model: Model) -> Form:
    """Returns the standard form of `model`, or refuses a game that is not linear-quadratic."""
    reduction = _Reduction(model)
    regimes = tuple(map(reduction.regime, model.in_regimes))
    first = regimes[model.first_regime]
    outline = {field.name: getattr(model, field.name) for field in fields(Outline)}
    outline |= first._asdict()  # These are the first regime's motions, populations and market.
    form = Form(
        **outline,
        model=model,
        end_time=model.horizon.end,
        pays_variance=reduction.has_squares,
        unit_jump_noise=reduction.unit_jump_noise(),
        regimes=regimes if model.chain else (),
    )
    # A variance that was only added to a team's cost is now a square, and need not be computed.
    definitions = (
        formula for regime in model.in_regimes for formula in regime.definitions.values()
    )
    if not any(VARIANCES in formula.reads for formula in (*form.formulas(), *definitions)):
        return replace(form, variances={})
    # Under an infinite horizon, no variance may affect a player's choice.
    for vector in (*form.couplings, form.common_noise):
        for key, part in vector.parts:
            form.horizon.check_variances(key, part)
    return form


class _Reduction:
    """Splits the formulas of one model, with one `Sorter` for all its drifts and noises."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.has_squares = False
        """Whether a variance in some cost has been rewritten as a square."""
        self._affine = Sorter(OWN, 1)
        self._at_means = model.symbols.at_means()

    def regime(self, model: Model) -> Regime:
        """Reduces the `model` of one regime. Its market has unit scales, which `clearing` sets."""
        motions = {name: self._motion(motion) for name, motion in model.motions.items()}
        populations = list(map(self._population, model.populations))
        market = None
        if model.prices:
            weights = np.ones(model.prices)
            market = Market(
                model.clearing,
                model.excess_demand.formula,
                weights,
                np.diag(weights),
                np.zeros(model.controls),
            )
        return Regime(motions, populations, market)

    def unit_jump_noise(self) -> Vector | None:
        """Returns the common noise if every jump had the rate 1, unless that would be refused."""
        if self.model.unit_jump_motions:
            with contextlib.suppress(InputError):
                motions = map(self._motion, self.model.unit_jump_motions.values())
                return Vector([(motion.key, motion.common_noise) for motion in motions])
        return None

    def _motion(self, motion: Motion) -> EquationOfMotion:
        """Splits the drift into A x + B α and b, and checks that the noises are affine."""
        key, drift, private, common, _ = motion
        split = partial(rules.split_linear_quadratic, self._affine, key)
        coupling, steering = split(drift, rules.AFFINE_DRIFT, rules.FIXED_DRIFT)
        for noise in (private, common):
            split(noise, rules.AFFINE_NOISE, rules.FIXED_NOISE)
        return EquationOfMotion(key, steering, coupling, private, common)

    def _population(self, population: game.Population[Any]) -> Population:
        """Returns the `population` with its costs split. There is no control at the horizon."""
        return population._replace(
            running=self._cost(population, population.running, population.controls),
            terminal=self._cost(population, population.terminal, controls={}),
        )

    def _cost(self, population: game.Population[Any], payoff: Payoff, controls: Variables) -> Cost:
        """Splits a running or terminal cost by degree in the states and in these `controls`."""
        formula = payoff.formula
        if is_cooperative(self.model, population):
            formula = self._as_squares(payoff.key, formula, population.states)
        cost = split_cost(payoff.key, formula, population.states | controls, self._at_means)
        return cost._replace(is_reward=payoff.is_reward)

    def _as_squares(self, key: str, cost: Formula, states: Variables) -> Formula:
        """Returns the `cost` with (x − E[x])² in place of each Var[x] of a team's own `states`.

        The two have the same mean over the team, which is all that its planner minimises.
        """
        own_states = set(states.values())
        squares = {}
        # Each `variance` is the variable that stands for Var[`linear`].
        for linear, variance in self.model.variances.items():
            if all(
                node in own_states for node in walk(linear) if not node.parts and node.reads & OWN
            ):
                deviation = elementwise("subtract", linear, self._at_means(linear))
                squares[variance] = elementwise("square", deviation)
        if squares.keys().isdisjoint(walk(cost)):
            return cost
        self.has_squares = True
        cost = Substitution(squares)(cost)
        # This refuses a cost that the squares have made more than quadratic, as Var[x]² would.
        rules.split_linear_quadratic(
            Sorter(OWN, 2), key, cost, rules.TEAM_SPREAD, rules.TEAM_SPREAD
        )
        return cost
