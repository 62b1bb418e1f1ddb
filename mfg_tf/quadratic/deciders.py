"""The decision makers of a game, and what changes when they can move the population's mean.

A player in a mean field game does not move the mean m. One of N players who changes their control
moves it by the share θ = 1/N of their own move. A team, a social planner and a major player move it
fully, so they have θ = 1. The first half of this module lists these shares, and converts between
an N-player game and its mean field limit.

The second half finds the terms that mean field control adds to a player's optimality conditions.
By Pontryagin's principle for McKean–Vlasov control, the linear coefficients f, u and g of the costs
in the standard form of `form.py` gain the *externalities*

    f + ∂ℓ/∂m        u + ∂ℓ/∂ā        g + ∂(terminal cost)/∂m

where ℓ is the running cost, ā is the mean control, and the derivatives are evaluated for a player
at the means. The part b of the drift that depends on the means adds (∂b/∂m)ᵀλ and (∂b/∂ā)ᵀλ, where
λ is the costate. All are found symbolically.

The derivatives are taken only in the means that the planner can steer. A *factor* is a state that
all players share. If no control reaches a factor, however indirectly, then formulas may jump in
that factor, and the size of its noise may depend on it.

A `Form` is the game in the standard form. Its `couplings` are b, f, u and g, and its `blocks` are
the slices of the state x and the control α that belong to each population.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language import tensors
from mfg_tf.language.formulas import COSTATES, OWN, VARIANCES, Formula, variable, walk
from mfg_tf.model import rules
from mfg_tf.model.game import Outline, Population, Variables
from mfg_tf.model.vectors import KeyedFormulas, Vector
from mfg_tf.quadratic.form import Cost, Form


class Decider(NamedTuple):
    """Someone who minimises a cost: a representative player, a team or the planner."""

    keys: list[str]
    """The config keys of the populations whose costs they pay."""
    states: slice
    controls: slice
    mean_share: float
    """The θ in their choice of the mean control."""
    gain_share: float
    """The θ in their response to a player's deviation x − m from the mean. It is 0 for a team,
    since its members' deviations add up to 0 and so move no mean."""


def deciders(form: Form) -> list[Decider]:
    """Returns the planner if there is one, and otherwise a decider for each population."""
    if form.objective == "social":
        keys = [population.key for population in form.populations]
        states, controls = (slice(0, block.stop) for block in form.blocks[-1])
        return [Decider(keys, states, controls, 1.0, 0.0)]
    everyone = []
    for population, (states, controls) in zip(form.populations, form.blocks, strict=True):
        mean_share = 1.0 if population.is_team else 1 / population.players
        gain_share = mean_share if mean_share < 1 else 0.0
        everyone.append(Decider([population.key], states, controls, mean_share, gain_share))
    return everyone


def is_cooperative(game: Outline, population: Population[Any]) -> bool:
    """Whether one decider, a team's or the planner, chooses for all of the `population`."""
    return population.is_team or game.objective == "social"


def per_control(form: Form, values: Sequence[float]) -> Array:
    """Returns `[controls, 1]` with each population's value for its controls, and 0 for prices."""
    column = np.zeros([form.controls, 1])
    for value, (_, controls) in zip(values, form.blocks, strict=True):
        column[controls] = value
    return column


def has_n_player_version(form: Form) -> bool:
    """Whether the game has an infinite population, and could be solved with N players in its place.

    There is no such version if a private noise multiplies a player's own state or control. A
    player's value would then depend on every other player's state, and not only on their mean. The
    form's `scaled_noises` are multiplicative noises that have been taken out of its dynamics.
    """
    is_mean_field = any(population.players == math.inf for population in form.populations)
    return is_mean_field and not (
        form.scaled_noises or any(motion.private_noise.reads & OWN for motion in form.all_motions)
    )


def n_player_version(form: Form, players: float) -> Form:
    """Returns the game with so many `players` in each population that has infinitely many."""
    populations = [
        population._replace(players=players) if population.players == math.inf else population
        for population in form.populations
    ]
    return replace(form, populations=populations)


def mean_field_limit(form: Form) -> Form | None:
    """Returns the game with infinitely many players in each finite population of two or more.

    It returns None if there is no such population. A major player stays as it is.
    """
    if not any(population.has_finitely_many_players for population in form.populations):
        return None
    populations = [
        population._replace(players=math.inf)
        if population.has_finitely_many_players
        else population
        for population in form.populations
    ]
    return replace(form, populations=populations)


def affine_terms(form: Form) -> list[Vector]:
    """Returns b, f, u and g as they enter the optimality conditions.

    Under a planner they include the externalities. The game is affine if all four are.
    """
    return planned_couplings(form)[:4] if form.has_planner else form.couplings


def planned_couplings(form: Form) -> list[Vector]:
    """Returns the five vectors in a planner's optimality conditions.

    The first is b, and the next three are f, u and g with their externalities. The last joins
    (∂b/∂m)ᵀλ and (∂b/∂ā)ᵀλ.

    Raises:
        InputError: a formula depends on a variance, or may jump in a mean that the planner steers.
    """
    symbols = form.symbols
    steered = _steered_means(form)
    b, f, u, g = form.couplings
    _forbid_variances(form)
    at_means = symbols.at_means()

    def gradient_of_sum(terms: KeyedFormulas) -> Variables:
        """Differentiates the sum of the `terms` in each mean, and then sets x = m and α = ā."""
        by_term = [rules.smooth_gradients(key, term, list(steered.values())) for key, term in terms]
        sums = (at_means(reduce(tensors.plus, parts)) for parts in zip(*by_term, strict=True))
        zeros = {name: tensors.zeros(mean.shape) for name, mean in symbols.means.items()}
        return zeros | dict(zip(steered, sums, strict=True))

    def with_externalities(
        costs: list[Cost], *couplings: tuple[Vector, Iterable[str]]
    ) -> Iterable[Vector]:
        """Adds the gradient of the `costs` to each coupling, given with the names of its parts."""
        gradient = gradient_of_sum([(cost.key, cost.formula) for cost in costs])
        key = f"{' or '.join(cost.key for cost in costs)}, or its derivative in a mean,"
        for vector, names in couplings:
            parts = zip(names, vector.parts, strict=True)
            yield Vector([(key, tensors.plus(part, gradient[name])) for name, (_, part) in parts])

    hamiltonian_terms = []  # These add up to λᵀb.
    start = 0
    for key, drift in b.parts:
        costate = variable("λ", COSTATES, drift.shape, start)
        hamiltonian_terms.append((key, tensors.summed(tensors.multiplied(costate, drift))))
        start += costate.size
    drift_gradient = gradient_of_sum(hamiltonian_terms).values()
    drift_externality = Vector([("the derivative of a drift", part) for part in drift_gradient])
    running = with_externalities(form.running, (f, form.motions), (u, symbols.controls))
    terminal = with_externalities(form.terminal, (g, form.motions))
    return [b, *running, *terminal, drift_externality]


def _forbid_variances(form: Form) -> None:
    """Refuses a variance, whose externality would change the Riccati equation itself."""
    for cost in (*form.running, *form.terminal):
        rules.forbid(cost.key, cost.formula, {VARIANCES}, rules.PLANNER_SPREAD)
    for motion in form.motions.values():
        rules.forbid(motion.key, motion.drift, {VARIANCES}, rules.PLANNER_SPREAD)
        rules.forbid(motion.key, motion.common_noise, {VARIANCES}, rules.PLANNER_SPREAD)


def steers_noise(form: Form) -> bool:
    """Whether the size of a common noise depends on a mean that a planner can steer."""
    steered = _steered_means(form).values()
    return any(_depends_on(motion.common_noise, steered) for motion in form.motions.values())


def _steered_means(form: Form) -> Variables:
    """Returns the means of the states and controls, and every factor whose drift they reach."""
    steered = form.symbols.state_means | form.symbols.control_means
    while newly_reached := {
        name: factor
        for name, factor in form.symbols.factors.items()
        if name not in steered and _depends_on(form.motions[name].drift, steered.values())
    }:
        steered |= newly_reached
    return steered


def _depends_on(formula: Formula, variables: Iterable[Formula]) -> bool:
    """Whether any of the `variables` appears in `formula`, outside the parts that are 0."""
    return not set(variables).isdisjoint(walk(formula, lambda part: part.is_zero))
