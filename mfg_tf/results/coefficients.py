"""The coefficients of the feedback and of the value function, in an affine game solved exactly.

Such a solution comes from Riccati equations. Its control is affine, and its value function is
quadratic, in the vector w = (x, m, 1) of a player's state x, the population's mean m and a
constant. It carries a `Law`, which holds the feedback and the moments of a population that plays
it.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import law_for_costs
from mfg_tf.exact.value_function import value_hessian
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.quadratic.affinity import is_polynomial
from mfg_tf.quadratic.deciders import affine_terms
from mfg_tf.quadratic.form import Form
from mfg_tf.results.labels import Labels, checked_times

if TYPE_CHECKING:  # It is slow to import, and every run's summary uses `feedback_matrix`.
    from pandas import DataFrame


def feedback_matrix(solution: LinearFeedback, times: Array) -> Array:
    """Returns an exact affine feedback's coefficients on `Labels.columns`.

    The solution holds the control as α = −η (x − m) − D (m, 1), where η is its gain and D is its
    mean gain. The result has the shape `[times, controls, columns]`.
    """
    law = solution.regime_law
    assert law is not None
    gain, mean_gain = (
        curve(law.clock.instants(solution.control_times(times))) for curve in law.feedback
    )
    on_states = -gain[..., Labels.of(law.form.model).state_indices]
    on_means = gain - mean_gain[..., :-1]
    constant = -mean_gain[..., -1:]
    return np.concatenate([on_states, on_means, constant], axis=-1) + 0.0  # This turns −0 into 0.


def policy(solution: LinearFeedback, time: float) -> "DataFrame":
    """Returns each control's coefficients on the states, the means and the constant 1."""
    from pandas import DataFrame

    _require_exact_law(solution, "policy")
    labels = Labels.of(solution.form.model)
    (matrix,) = feedback_matrix(solution, _single_time(solution, time))
    return DataFrame(matrix, labels.controls, labels.columns)


def value_function(
    solution: LinearFeedback, time: float, population: str | None, regime: int
) -> "DataFrame":
    """Returns the symmetric V for which the cost-to-go is ½ wᵀV w, where w = (x, m, 1).

    If `population` is None, the costs of all populations are summed.
    """
    from pandas import DataFrame

    law = law_for_costs(_require_exact_law(solution, "value_function"))
    form = solution.form
    names = [group.name for group in form.populations]
    if population is not None and population not in filter(None, names):
        advice = suggestion(str(population), names) if names[0] else "leave it out"
        raise bad_value("population", population, f"the game has no such population; {advice}")
    included = [i for i, name in enumerate(names) if population in (None, name)]
    hessian_at = value_hessian(law, included, regime)
    (hessian,) = hessian_at(law.clock.instants(_single_time(solution, time)))
    labels = Labels.of(form.model)
    kept = np.append(labels.state_indices, np.arange(form.states, len(hessian)))
    hessian = hessian[np.ix_(kept, kept)]
    return DataFrame((hessian + hessian.T) / 2, labels.columns, labels.columns)


def _single_time(solution: LinearFeedback, time: Any) -> Array:
    """Validates one time, and maps it to a time within the solution that has the same feedback."""
    times = checked_times(solution.form.model, "t", time)
    if len(times) != 1:
        raise bad_value("t", time, "give one time")
    return solution.times_within_window(times)


def _require_exact_law(solution: LinearFeedback, caller: str) -> Law:
    """Returns the exact moments of an affine solution, or explains why `caller` cannot be used."""
    if solution.law:
        return solution.law
    if reason := why_not_affine(solution.form):
        raise InputError(f"{caller} needs an affine game, and {reason}; use act at some points")
    raise InputError(
        f"{caller} needs the exact solution, and this run learnt its feedback; use act at some "
        "points, or solve the game with method: newton and no model.network"
    )


def why_not_affine(form: Form) -> str | None:
    """Names what keeps a game from being affine, as a clause for a message, or returns None."""
    if form.is_affine:
        return None
    if form.scaled_noises:
        return "it is solved with its multiplicative private noise replaced by an equivalent cost"
    parts = (part for vector in affine_terms(form) for part in vector.each())
    keys = (part.keys[0] for part in parts if not is_polynomial(part, 1))
    return f"{next(keys, 'game.black_box')} is not affine in the means"
