"""Which solvers can take a game written as equations, and the refusal of a game that none can.

Finitely many players, teams, jumps, regimes and some kinds of noise are solved only by coupled
Riccati equations, so a game that has any of them must be affine. A private noise whose size depends
on the player's state is also solved in other games, where its effect is added to the costs.

The solvers also need each variance that the game depends on to be a known function of time, unless
it is only added to a cost. Most of the checks here are of that.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from mfg_tf.base.cautions import refuse
from mfg_tf.base.errors import InputError
from mfg_tf.euler.multiplicative_noise import with_noise_as_cost
from mfg_tf.exact.law_selection import is_linear_in_variances
from mfg_tf.language.algebra import Sorter
from mfg_tf.language.formulas import (
    DIFFERENTIALS,
    MEAN_CONTROLS,
    OWN,
    VARIANCES,
    Formula,
    walk,
)
from mfg_tf.lowering.clearing import with_markets
from mfg_tf.model import rules
from mfg_tf.model.vectors import KeyedFormulas
from mfg_tf.quadratic.affinity import MEAN_FIELD
from mfg_tf.quadratic.convexity import has_free_controls
from mfg_tf.quadratic.externalities import steers_noise
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Population


def classified(form: Form, may_be_exact: bool) -> Form:
    """The `form`, marked with what it needs of a solver. It refuses one that no solver takes.

    `may_be_exact` says whether the config's settings allow the Riccati equations to be used.
    """
    form = replace(
        form, general_reason=_general_reason(form), has_free_controls=has_free_controls(form)
    )
    form = with_markets(form) if form.market else form
    if not form.is_coupled:
        return form
    try:
        incentives = _incentives(form)
    except InputError:
        if form.exact_reason:
            raise
        may_be_exact = False
    if not (may_be_exact or form.exact_reason):
        _forbid(_everywhere(form), set(form.variances.values()), rules.RANDOM_SPREAD)
        return with_noise_as_cost(form)
    for key, term in incentives if form.horizon.is_infinite else ():
        rules.forbid(key, term, {VARIANCES}, rules.STATIONARY_SPREAD)
    for population in form.populations:
        _check_population(form, population, incentives)
    return form


def _general_reason(form: Form) -> str:
    """The feature of the game's noise that needs the coupled Riccati equations, if it has one."""
    common = form.common_noise_dependencies
    reasons = {
        "regimes": bool(form.chain),
        "jumps": form.has_jumps,
        "a common noise that multiplies a player's own state": not common.isdisjoint(OWN),
        "a common noise that multiplies a mean control or a price": MEAN_CONTROLS in common,
    }
    if form.objective == "social" and not any(reasons.values()):
        reasons["a planner who steers the size of a common noise"] = steers_noise(form)
    return next((reason for reason, holds in reasons.items() if holds), "")


def _formulas(form: Form) -> Iterator[tuple[str, Formula, int]]:
    """Each drift, noise, clearing equation and cost, with its key and its degree if affine."""
    for regime in form.in_regimes:
        for motion in regime.motions.values():
            for term in (motion.drift, motion.private_noise, motion.common_noise):
                yield motion.key, term, 1
        if regime.market:
            yield "game.clearing", regime.market.gap, 1
        yield from ((cost.key, cost.formula, 2) for cost in regime.running + regime.terminal)


def _definitions(form: Form) -> list[tuple[str, Formula]]:
    tables = (regime.definitions.items() for regime in form.in_regimes)
    return [(f"game.definitions.{name}", formula) for table in tables for name, formula in table]


def _everywhere(form: Form) -> KeyedFormulas:
    return [(key, formula) for key, formula, _ in _formulas(form)] + _definitions(form)


def _beyond_added_variances(form: Form, is_scaled: bool) -> KeyedFormulas:
    """The formulas in which a random variance is refused.

    They are all but the costs that are linear in the variances, and whose players take those as
    given. Such a variance changes no choice, and the cost needs only its expectation.
    """
    steered = {formula for _, formula in _costs_of_those_who_steer(form, is_scaled)}
    costs = (cost for regime in form.in_regimes for cost in regime.running + regime.terminal)
    added = {cost.formula for cost in costs if is_linear_in_variances(cost.formula)} - steered
    others = [
        (key, formula)
        for key, formula, degree in _formulas(form)
        if degree < 2 or formula not in added
    ]
    return others + _definitions(form)


def _costs_of_those_who_steer(form: Form, is_scaled: bool) -> KeyedFormulas:
    """The costs of those whose choices change a variance.

    A planner's choices change every variance. If the size of a private noise depends on the means,
    as `is_scaled` says, then so do the choices of a team or of one of finitely many players.
    """
    return [
        (cost.key, cost.formula)
        for regime in form.in_regimes
        for kind in regime.populations
        if form.objective == "social" or (is_scaled and (kind.is_team or kind.players < math.inf))
        for cost in (kind.running, kind.terminal)
    ]


def _incentives(form: Form) -> KeyedFormulas:
    """The terms that affect any player's choice. This refuses a game that is not affine."""
    rule = rules.ONLY_AFFINE.format(form.exact_reason)
    incentives = []
    for key, formula, degree in _formulas(form):
        terms = rules.split_by_degree(Sorter(MEAN_FIELD | OWN, degree), key, formula, rule)
        # A term of a cost that is free of all states, controls and means affects no choice.
        incentives += [(key, term) for power, term in terms.items() if power or degree == 1]
    return incentives


def _check_population(form: Form, population: Population, incentives: KeyedFormulas) -> None:
    """Refuses a private noise or a use of Var for which the moment equations would not close."""
    states, everywhere = set(population.states.values()), _everywhere(form)
    motions = [regime.motions[name] for regime in form.in_regimes for name in population.states]
    for motion in motions if population.has_finitely_many_players else ():
        rules.forbid(motion.key, motion.private_noise, OWN, rules.NOISE_OF_FEW, DIFFERENTIALS)
    own = {var for linear, var in form.variances.items() if not states.isdisjoint(walk(linear))}
    is_scaled = any(motion.has_multiplicative_noise for motion in motions)
    common_noise_multiplies = any(motion.common_noise.reads & OWN for motion in motions)
    if population.has_finitely_many_players:
        _forbid(everywhere, own, rules.SPREAD_OF_FEW)
    elif form.chain or common_noise_multiplies or (is_scaled and form.has_random_mean):
        _forbid(_beyond_added_variances(form, is_scaled), own, rules.RANDOM_SPREAD)
    elif form.objective == "social":
        _forbid([(key, formula) for key, formula, _ in _formulas(form)], own, rules.TEAM_SPREAD)
    elif population.is_team or is_scaled:
        _forbid(incentives, own, rules.TEAM_SPREAD if population.is_team else rules.RANDOM_SPREAD)
        _forbid(_costs_of_those_who_steer(form, is_scaled), own, rules.TEAM_SPREAD)


def _forbid(formulas: KeyedFormulas, variances: set[Formula], rule: str) -> None:
    """Refuses any of the `formulas` that depends on one of the `variances`."""
    for key, formula in formulas if variances else ():
        if found := next((node for node in walk(formula) if node in variances), None):
            refuse(rules.refusal(key, found, "is not known in advance", rule))
