"""Turns a config into the standard form that the linear-quadratic solvers take.

`quadratic.reduction` does the algebra. This module adds what depends on the config or on the
solvers. It removes a noise for the paper's Algorithms 3 and 4, builds a black box, marks which
solvers can take the game, and refuses a game that none can.

Finitely many players, teams, jumps, regimes and some kinds of noise are solved only by coupled
Riccati equations, so a game that has any of them must be affine in the means. A private noise whose
size depends on the player's state is also solved in other games, where its effect is added to the
costs.

The solvers also need each variance that the game depends on to be a known function of time, unless
it is only added to a cost. Most of the checks here enforce that.

A form `is_coupled` if it needs the coupled Riccati equations, and its `exact_reason` names any
feature that no other solver takes. A formula's `reads` are the kinds of variable on which it
depends. `OWN` are a player's own states and controls, and `MEAN_FIELD` are their means.
"""

import math
from dataclasses import replace

from mfg_tf.base.cautions import as_saved, caution, refuse
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config.choices import may_be_exact
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import Equations
from mfg_tf.config.schema import Config
from mfg_tf.euler.discretisation import as_box
from mfg_tf.euler.multiplicative_noise import with_noise_as_cost
from mfg_tf.exact.law_selection import is_linear_in_variances
from mfg_tf.language.algebra import Sorter, Substitution, vanishing
from mfg_tf.language.formulas import (
    DIFFERENTIALS,
    MEAN_CONTROLS,
    OWN,
    VARIANCES,
    Formula,
    walk,
)
from mfg_tf.model import rules
from mfg_tf.model.game import Model
from mfg_tf.model.matrices import CONFIGURED_COSTS
from mfg_tf.model.reading import read_model, rebound
from mfg_tf.model.vectors import KeyedFormulas
from mfg_tf.quadratic.affinity import MEAN_FIELD, is_polynomial
from mfg_tf.quadratic.clearing import with_markets
from mfg_tf.quadratic.convexity import has_free_controls
from mfg_tf.quadratic.deciders import affine_terms, steers_noise
from mfg_tf.quadratic.form import Form, Population
from mfg_tf.quadratic.reduction import reduced

_SILENCED = {3: ("private_noise", "sigma"), 4: ("common_noise", "epsilon")}
"""The noise that an algorithm goes without, and the key of its size in a game as matrices."""


def lower(config: Config, model: Model | None = None) -> tuple[Config, Form]:
    """Returns the config as it will be run, and the standard form of its game.

    `model` is that game, if it has already been read.
    """
    config, model = for_algorithm(config, model or read_model(config.game))
    form = reduced(model)
    _check_top_level_players(config)
    if model.box and model.objective == "social":
        need = "needs the costs' derivatives in the mean, which a black box hides; remove one"
        raise bad_value("game.objective", "social", need)
    if model.box is CONFIGURED_COSTS:  # `black_box: true` hides the game's own costs in a box.
        form = replace(form, box=UserFunction.wrap(as_box(replace(form, box=None))))
    form = _classified(form, allows_riccati=may_be_exact(config) and config.reference == "none")
    is_affine = not (form.box or form.scaled_noises)
    is_affine = is_affine and all(is_polynomial(term, 1) for term in affine_terms(form))
    return config, replace(form, is_affine=is_affine)


def for_algorithm(config: Config, model: Model) -> tuple[Config, Model]:
    """Removes the private noise for the paper's Algorithm 3, or the common one for Algorithm 4.

    In a game as matrices, the size of that noise is also set to 0 in the config.
    """
    if "algorithm" in config.model_fields_set and (model.chain or model.has_jumps):
        raise bad_value("algorithm", config.algorithm, "takes no jumps or regimes; remove it")
    noise, size_key = _SILENCED.get(config.algorithm, ("", ""))
    if not noise or model.stacked(noise).is_zero:
        return config, model
    if isinstance(config.game, Equations):
        model = _without_noise(model, noise)
        what = f"every {noise.replace('_', ' ')}"
    else:
        game = config.game.model_copy(update={size_key: 0})
        config = config.model_copy(update={"game": game})
        what = f"game.{size_key}"
        with as_saved():  # Do not warn of a parameter that only the removed noise used.
            model = rebound(model, game)
    caution(
        f"algorithm {config.algorithm} sets {what} to 0: remove the algorithm to keep that noise"
    )
    return config, model


def _check_top_level_players(config: Config) -> None:
    """Refuses a top-level `players` without `population`, since `game.players` is then meant."""
    if "players" not in config.model_fields_set or "population" in config.model_fields_set:
        return
    if isinstance(config.game, Equations):
        exact = "indent it, as game.players"
    else:
        exact = "write the game as equations, with game.players"
    problem = (
        "at the top level it is the size of the paper's simulated population, and the answer is "
        f"still the mean field game's. For the game of exactly {config.players} players, {exact}. "
        "To simulate that many, add population: particles"
    )
    refuse(bad_value("players", config.players, problem))


def _without_noise(model: Model, kind: str) -> Model:
    """Returns the game without its `private_noise` or its `common_noise`."""
    noises = getattr(model.symbols, f"{kind}s").values()
    silenced = Substitution(vanishing(noises))
    motions = {
        name: motion._replace(
            private_noise=silenced(motion.private_noise),
            common_noise=silenced(motion.common_noise),
            right_side=silenced(motion.right_side),
        )
        for name, motion in model.motions.items()
    }
    return replace(model, motions=motions)


def _classified(form: Form, allows_riccati: bool) -> Form:
    """Marks the `form` with what it needs of a solver, and refuses one that no solver takes.

    `allows_riccati` says whether the config's settings allow the Riccati equations to be used.
    """
    form = replace(
        form, general_reason=_general_reason(form), has_free_controls=has_free_controls(form)
    )
    form = with_markets(form) if form.market else form
    if not form.is_coupled:
        return form
    try:
        incentives = _incentives(form)
    except InputError:  # The game is not affine.
        if form.exact_reason:
            raise
        allows_riccati = False
    if not (allows_riccati or form.exact_reason):
        # The only difficulty is a multiplicative private noise, which can be paid as a cost.
        _forbid(_all_formulas(form), set(form.variances.values()), rules.RANDOM_SPREAD)
        return with_noise_as_cost(form)
    for key, term in incentives:
        form.horizon.check_variances(key, term)
    for population in form.populations:
        _check_population(form, population, incentives)
    return form


def _general_reason(form: Form) -> str:
    """Names the feature of the noise that needs the coupled Riccati equations, if there is one."""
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


def _definitions(form: Form) -> list[tuple[str, Formula]]:
    """Lists the user's definitions in every regime, with their keys."""
    tables = (regime.definitions.items() for regime in form.in_regimes)
    return [(f"game.definitions.{name}", formula) for table in tables for name, formula in table]


def _all_formulas(form: Form) -> KeyedFormulas:
    """Lists all of the game's formulas, definitions included, with their keys."""
    return [(key, formula) for key, formula, _ in form.keyed_formulas()] + _definitions(form)


def _beyond_added_variances(form: Form, is_scaled: bool) -> KeyedFormulas:
    """Lists the formulas in which a random variance is refused.

    That is every formula except a cost that is linear in the variances, and whose players take the
    variances as given. Such a variance changes no choice, and the cost needs only its expectation.
    """
    steered = {formula for _, formula in _costs_of_those_who_steer(form, is_scaled)}
    others = [
        (key, formula)
        for key, formula, degree in form.keyed_formulas()
        if degree < 2 or formula in steered or not is_linear_in_variances(formula)
    ]
    return others + _definitions(form)


def _costs_of_those_who_steer(form: Form, is_scaled: bool) -> KeyedFormulas:
    """Lists the costs of those whose choices change a variance.

    A planner's choices change every variance. If the size of a private noise depends on the means,
    as `is_scaled` says, then so do the choices of a team or of one of finitely many players.
    """
    return [
        (cost.key, cost.formula)
        for regime in form.in_regimes
        for group in regime.populations
        if form.objective == "social" or (is_scaled and (group.is_team or group.players < math.inf))
        for cost in (group.running, group.terminal)
    ]


def _incentives(form: Form) -> KeyedFormulas:
    """Lists the terms that affect any player's choice, and refuses a game that is not affine."""
    rule = rules.ONLY_AFFINE.format(form.exact_reason)
    incentives = []
    for key, formula, degree in form.keyed_formulas():
        terms = rules.split_by_degree(Sorter(MEAN_FIELD | OWN, degree), key, formula, rule)
        # A term of a cost that is free of all states, controls and means affects no choice.
        incentives += [(key, term) for term in (terms if degree == 1 else terms[1:])]
    return incentives


def _check_population(form: Form, population: Population, incentives: KeyedFormulas) -> None:
    """Refuses a private noise or a use of Var for which the moment equations would not close."""
    states = set(population.states.values())
    motions = [regime.motions[name] for regime in form.in_regimes for name in population.states]
    own_variances = {  # These are the variances of functions of this population's states.
        variance
        for linear, variance in form.variances.items()
        if not states.isdisjoint(walk(linear))
    }
    is_scaled = any(motion.has_multiplicative_noise for motion in motions)
    common_noise_multiplies = any(motion.common_noise.reads & OWN for motion in motions)
    if population.has_finitely_many_players:  # Each player moves the variances.
        for motion in motions:
            rules.forbid(motion.key, motion.private_noise, OWN, rules.NOISE_OF_FEW, DIFFERENTIALS)
        _forbid(_all_formulas(form), own_variances, rules.SPREAD_OF_FEW)
    elif form.chain or common_noise_multiplies or (is_scaled and form.has_random_mean):
        # The variances are random.
        _forbid(_beyond_added_variances(form, is_scaled), own_variances, rules.RANDOM_SPREAD)
    elif form.objective == "social":  # The planner chooses the variances.
        _forbid(
            [(key, formula) for key, formula, _ in form.keyed_formulas()],
            own_variances,
            rules.TEAM_SPREAD,
        )
    elif population.is_team or is_scaled:  # The variances depend on the choices, or on the means.
        _forbid(
            incentives,
            own_variances,
            rules.TEAM_SPREAD if population.is_team else rules.RANDOM_SPREAD,
        )
        _forbid(_costs_of_those_who_steer(form, is_scaled), own_variances, rules.TEAM_SPREAD)


def _forbid(formulas: KeyedFormulas, variances: set[Formula], rule: str) -> None:
    """Refuses any of the `formulas` that depends on one of the `variances`."""
    for key, formula in formulas:
        nodes = walk(formula, skip=lambda node: VARIANCES not in node.reads)
        if variance := next((node for node in nodes if node in variances), None):
            refuse(rules.refusal(key, variance, "is not known in advance", rule))
