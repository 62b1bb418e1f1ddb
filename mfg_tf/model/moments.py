"""The operators E, Var and Std: the population's moments, given the common noise.

Their argument must be linear in a player's own states and controls. So E[…] is the argument with
each of those replaced by its mean. A variance is a function of time that is known only once the
game is solved, so until then it is a variable of the formulas.
"""

from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.dates import NO_FORECAST, advice_on_forecast
from mfg_tf.language.formulas import (
    CONTROLS,
    DIFFERENTIALS,
    OWN,
    POPULATION,
    VARIANCES,
    Formula,
    variable,
)
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import elementwise, zeros
from mfg_tf.model.declarations import Declarations


class MomentOperators:
    """The three operators for one game, and the variances that its formulas have asked for."""

    def __init__(self, names: Declarations) -> None:
        self._at_means = names.symbols.at_means()
        self._sort = Sorter(OWN, 1)
        self._is_discrete = names.is_discrete_time
        self.variances: dict[Formula, Formula] = {}
        """For each linear function of the states, the variable that stands for its variance."""

    def mean(self, formula: Formula) -> Formula:
        self._linear_part(formula, "E", "states and controls; for E[x^2], write Var[x] + E[x]^2")
        return self._at_means(formula)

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
