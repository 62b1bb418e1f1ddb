"""The rules that a game's formulas must keep, and the errors that quote a term which breaks one.

Some rules hold for every game, and are checked as it is read. The others are checked when it is
reduced to a linear-quadratic one. There, in a player's own states and controls, a drift and the
size of a noise must be affine, and a cost must be quadratic. The coefficients of the highest degree
may depend on t and the parameters alone. Those of lower degree may be any formula of what all
players share: t, the parameters, the factors, and the population's moments E, Var and Std.

Each constant below is the text of one rule, which ends an error message. Where it suggests a change
that alters the model, such as E[x] in place of x, it says that the result is another game.

A formula's `reads` are the kinds of variable on which it depends. `OWN` are a player's own states
and controls, and `POPULATION` are the means and variances. A `Sorter` splits a formula by degree.
"""

from collections.abc import Sequence, Set

from mfg_tf.base.errors import InputError
from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import OWN, POPULATION, PYTHON, Formula, walk
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import zeros

# Every game keeps these rules.
ONE_DIFFERENTIAL = (
    "each term has exactly one differential, as a factor: write drift * dt + volatility * dW"
)
ONE_NOISE = "a noise enters linearly, as in x': x + u + 0.1 * noise"
NO_DIFFERENTIAL_IN_DISCRETE_TIME = (
    "has no meaning in discrete time; write the next value, as x': x + u + 0.1 * noise"
)
NO_TIME_IF_HORIZON_IS_INFINITE = (
    "cannot be read when the horizon is infinite, since the equilibrium is stationary; for a "
    "trend or a season add a factor that follows it, or else give a finite horizon"
)
COMMON_FACTOR = (
    "a factor is the same for all players, so it cannot depend on a player's own state, control "
    "or noise. If each player has their own, declare it as a state. If there is only one such "
    "player, give it players: 1. It may depend on E[x] or a common noise, but that makes another "
    "game"
)
OTHERS_BY_MOMENTS = (
    "a formula cannot depend on a single player of another population. If {0} belongs to one large "
    "player, add players: 1 to {1}, and every formula may use it. If it belongs to many players, "
    "write E[{0}] for its mean. These are different games"
)
OWN_NOISE = (
    "a private noise belongs to one population alone; declare another for this one, or make it a "
    "common noise"
)
NO_DIFFERENTIAL = "a cost has no dt or noise in it: write the rate, and it is integrated for you"
NO_NOISE = "a cost has no noise in it; to use this period's draw, keep it in a state or a factor"
NO_TERMINAL_CONTROL = (
    "there is no control at the horizon, so the terminal cost cannot depend on a control, its mean "
    "or a price; move it to running_cost"
)
COMMON_CLEARING = (
    "a market clears for all players together, so its equation has no noise, and no player's own "
    "state or control. Write E[u] for their mean; that is another game than one in which each "
    "player's own u must meet the equation, which is a constraint and is not solved"
)
CLEARS_A_FLOW = (
    "it depends on no price and no mean control, and a state cannot respond to a price at once; "
    "write it for the flow, as E[buy] = the change in the supply"
)

# These rules define a linear-quadratic game.
AFFINE_DRIFT = (
    "a drift must be affine in a player's own states and controls. Any function of the "
    "population's mean, E[x], is allowed, but that makes another game. So does linearising the "
    "term"
)
FIXED_DRIFT = (
    "in a drift, the coefficient of a player's own state or control may depend on t and the "
    "parameters alone. A mean or a factor may multiply E[x] in place of x, but that makes another "
    "game"
)
QUADRATIC_COST = (
    "a cost must be at most quadratic in a player's own states and controls. Any function of the "
    "population's mean, E[x], is allowed, but that makes another game. So does replacing the term "
    "by a square"
)
FIXED_CURVATURE = (
    "in a cost, the coefficient of a square or product of a player's own states and controls may "
    "depend on t and the parameters alone; a mean or factor may multiply a linear term, as in "
    "E[u] * u"
)
AFFINE_NOISE = (
    "the size of a noise or a jump must be affine in a player's own states and controls; replacing "
    "that term by an affine one, or by the same function of E[x], makes another game"
)
FIXED_NOISE = (
    "in a noise or a jump, the coefficient of a player's own state or control may depend on t and "
    "the parameters alone; a number or a regime's parameter in that place makes another game"
)

# These are the limits of the linear-quadratic solvers.
NOISE_OF_FEW = (
    "among finitely many players, a private noise or jump cannot multiply a player's own state or "
    "control, since the value would depend on each of them. Give each a population of their own, "
    "with players: 1, for the same game; infinitely many players make another game"
)
RANDOM_SPREAD = (
    "under regimes, or a noise that multiplies a variable, Var and Std are random. In an affine "
    "game, Var may still be added to a cost, with a coefficient that depends on t and the "
    "parameters alone. Elsewhere, (x - E[x])^2 has the same mean, but makes another game"
)
STATIONARY_SPREAD = (
    "Var and Std change as the players spread out, so with an infinite horizon they cannot affect "
    "a drift, a noise or a player's choice, which must be stationary; give a finite horizon. A "
    "number in their place makes another game, which has the same long run if that number is their "
    "steady value"
)
ANSWERS_ITS_PRICE = (
    "no equation changes with it, or two say the same. Each must depend on a price, or on the mean "
    "of a control that a price multiplies in a cost, as in price * buy"
)
PRICE_TAKERS = (
    "game.prices are taken as given, and one of finitely many players would move them. Remove "
    "players, for the competitive market, or write each price as a formula of the means under "
    "game.definitions, which the players then know that they move. These are different games"
)
ONLY_AFFINE = (
    "a game with {} is solved only if it is affine: its drifts and noises affine, and its costs "
    "quadratic, in all states, controls, means and factors. Replacing that term by an affine or "
    "quadratic one makes another game"
)
SPREAD_OF_FEW = (
    "among finitely many players Var and Std are random, and each player moves them. A player's "
    "own (x - E[x])^2 has Var[x] as its mean, but makes another game unless they are a team"
)
TEAM_SPREAD = (
    "a team or a planner chooses its own spread, so Var may only be added to a cost, with a "
    "coefficient that depends on t and the parameters alone. Std and other functions of Var are "
    "not solved"
)
PLANNER_SPREAD = (
    "with objective: social the planner chooses the spread, so Var may only be added to the cost "
    "of the population that it describes, with a coefficient that depends on t and the parameters "
    "alone"
)
PLANNER_SMOOTH = (
    "with objective: social, a formula must be continuous in the means that the planner steers, "
    "since its derivative would miss a jump; use tanh, sigmoid, abs, max or min"
)

_LONGEST_QUOTE = 200
"""The most characters of a formula that a message quotes."""


def refusal(key: str, culprit: Formula, fault: str, rule: str) -> InputError:
    """Returns the error for the subexpression `culprit`, whose `fault` breaks a `rule`.

    The message quotes the subexpression, and says where it is written if that is not under `key`.
    """
    quote = culprit.quote
    text = quote.text if quote else spell(culprit)
    place = f", in {quote.key}," if quote and not quote.key.startswith(key) else ""
    if len(text) > _LONGEST_QUOTE:
        text = text[:_LONGEST_QUOTE] + "…"
    return InputError(f"{key}: {text!r}{place} {fault}: {rule}")


def split_by_degree(sort: Sorter, key: str, formula: Formula, rule: str) -> list[Formula]:
    """Returns the terms of `formula` of degree 0, 1, … up to the highest that `sort` allows.

    A missing term is 0. A formula that is no such polynomial is refused with the `rule`.
    """
    try:
        terms = sort(formula)
    except NotPolynomial as error:
        fault = "is not a polynomial" if error.degree is None else f"has degree {error.degree:g}"
        if error.node.operation == PYTHON:
            fault = "is a Python function, whose degree is unknown, so write it as a formula"
        raise refusal(key, error.node, fault, rule) from None
    return [terms.get(degree) or zeros(formula.shape) for degree in range(sort.max_degree + 1)]


def split_linear_quadratic(
    sort: Sorter, key: str, formula: Formula, degree_rule: str, coefficient_rule: str
) -> list[Formula]:
    """Splits `formula` by degree in a player's own states and controls, as `split_by_degree` does.

    It also refuses a term of the highest degree whose coefficient depends on the population.
    """
    terms = split_by_degree(sort, key, formula, degree_rule)
    forbid(key, terms[-1], POPULATION, coefficient_rule, beside=OWN)
    return terms


def smooth_gradients(key: str, term: Formula, means: Sequence[Formula]) -> list[Formula]:
    """Differentiates `term` in each of the `means`, or refuses it if it may jump in one."""
    try:
        return gradients(term, means)
    except Jump as error:
        raise refusal(key, error.node, "may jump", PLANNER_SMOOTH) from None


def forbid(
    key: str, formula: Formula, sources: Set[str], rule: str, beside: Set[str] = frozenset()
) -> None:
    """Refuses a `formula` that depends on any of the kinds of variable in `sources`.

    The message quotes the first, innermost subexpression that depends on them. If `beside` is
    given, that subexpression must also depend on one of those kinds.
    """
    if not formula.reads & sources:
        return
    dependents = [node for node in walk(formula) if node.reads & sources]
    name = dependents[0].name  # The walk starts at the leaves, so this is a variable.
    culprits = (node for node in dependents if node.quote and (node.reads & beside or not beside))
    raise refusal(key, next(culprits, formula), f"reads {name}", rule)
