"""The operators E, Var and Std: the population's moments, given the common noise.

Their argument must be linear in a player's own states and controls. So E[…] is the argument with
each of those replaced by its mean. A variance is a function of time that is known only once the
game is solved, so until then it is a variable of the formulas.
"""

from mfg_tf.language.algebra import NotPolynomial, Sorter, Substitution
from mfg_tf.language.dates import NO_FORECAST, advice_on_forecast
from mfg_tf.language.formulas import (
    CONTROLS,
    DIFFERENTIALS,
    OWN,
    POPULATION,
    VARIANCES,
    Formula,
    variable,
    walk,
)
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import elementwise, zeros
from mfg_tf.model import rules
from mfg_tf.model.declarations import Declarations
from mfg_tf.quadratic.pieces import Variables


class MomentOperators:
    """The three operators for one game, and the variances that its formulas have asked for."""

    def __init__(self, names: Declarations) -> None:
        own, means = names.states | names.controls, names.state_means | names.control_means
        self.at_means = Substitution({own[name]: means[name] for name in own})
        """Replaces each of a player's own states and controls by its mean."""
        self._sort = Sorter(OWN, 1)
        self._is_discrete = names.is_discrete_time
        self.variances: dict[Formula, Formula] = {}
        """For each linear function of the states, the variable that stands for its variance."""
        self.has_squares = False

    def mean(self, formula: Formula) -> Formula:
        self._linear_part(formula, "E", "states and controls; for E[x^2], write Var[x] + E[x]^2")
        return self.at_means(formula)

    def variance(self, formula: Formula) -> Formula:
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
        return elementwise("sqrt", self.variance(formula))

    def as_squares(self, key: str, cost: Formula, states: Variables) -> Formula:
        """The `cost` with (x − E[x])² in place of each Var[x] of a team's own `states`.

        The two have the same mean over the team, which is all that its planner minimises.
        """
        own, squares = set(states.values()), {}
        for linear, variance in self.variances.items():
            if all(node in own for node in walk(linear) if not node.parts and node.reads & OWN):
                gap = elementwise("subtract", linear, self.at_means(linear))
                squares[variance] = elementwise("square", gap)
        if squares.keys().isdisjoint(walk(cost)):
            return cost
        cost, self.has_squares = Substitution(squares)(cost), True
        if quadratic := rules.split_by_degree(Sorter(OWN, 2), key, cost, rules.TEAM_SPREAD).get(2):
            rules.forbid(key, quadratic, POPULATION, rules.TEAM_SPREAD, OWN)
        return cost

    def _linear_part(self, formula: Formula, operator: str, rule: str) -> Formula | None:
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
