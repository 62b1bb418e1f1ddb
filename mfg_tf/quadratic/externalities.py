"""The terms that mean field control adds to a player's optimality conditions.

A selfish player takes the mean state m and the mean control ā as given. A social planner also
counts their effect on everyone. So, in Pontryagin's principle for McKean–Vlasov control, the linear
coefficients f, u and g of the standard form in `form.py` gain the *externalities*

    f + ∂ℓ/∂m        u + ∂ℓ/∂ā        g + ∂(terminal cost)/∂m

where ℓ is the running cost, and the derivatives are evaluated at x = m and α = ā. The coupling b in
the drift adds (∂b/∂m)ᵀλ and (∂b/∂ā)ᵀλ, where λ is the costate. All are found symbolically.

The derivatives are taken only in the means that the planner can steer. A formula may therefore jump
in a factor that no control reaches, however indirectly, and that factor's noise may multiply it.
"""

from collections.abc import Iterable
from functools import reduce

from mfg_tf.language import tensors
from mfg_tf.language.formulas import COSTATES, VARIANCES, Formula, variable, walk
from mfg_tf.model import rules
from mfg_tf.model.vectors import KeyedFormulas, Vector
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Cost, Variables


def planned_couplings(form: Form) -> list[Vector]:
    """Returns b; then f, u and g with their externalities; and last ((∂b/∂m)ᵀλ, (∂b/∂ā)ᵀλ).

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
        hamiltonian_terms.append((key, tensors.summed(tensors.times(costate, drift))))
        start += costate.size
    drift_gradient = gradient_of_sum(hamiltonian_terms).values()
    drift_externality = Vector([("the derivative of a drift", part) for part in drift_gradient])
    running = with_externalities(form.running, (f, form.motions), (u, symbols.controls))
    terminal = with_externalities(form.terminal, (g, form.motions))
    return [b, *running, *terminal, drift_externality]


def _forbid_variances(form: Form) -> None:
    """Refuses a variance, whose externality would change the gain and not only the couplings."""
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
