"""What a planner adds to a game: its derivatives in the population's means.

They are taken in the *steered* means alone. A factor that no control reaches, however indirectly,
is no concern of the planner's, so a formula may jump in it, and its noise may multiply it.
"""

from collections.abc import Iterable
from functools import reduce

from mfg_tf.language import tensors
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.formulas import COSTATES, VARIANCES, Formula, variable, walk
from mfg_tf.quadratic import rules
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Cost, Variables
from mfg_tf.quadratic.vectors import Keyed, Vector


def planned_couplings(form: Form) -> list[Vector]:
    """b; then f, u and g with their externalities; and last (b_mᵀλ, b_āᵀλ), the drift's.

    It refuses a game whose planner would need more than these terms.
    """
    symbols, steered, (b, f, u, g) = form.symbols, _steered(form), form.couplings
    _check(form)
    own = symbols.states | symbols.controls
    at_means = Substitution({one: symbols.means[name] for name, one in own.items()})

    def gradients(terms: Keyed) -> Variables:
        each = [rules.smooth_gradients(key, term, list(steered.values())) for key, term in terms]
        sums = (at_means(reduce(tensors.plus, parts)) for parts in zip(*each, strict=True))
        zeros = {name: tensors.zeros(one.shape) for name, one in symbols.means.items()}
        return zeros | dict(zip(steered, sums, strict=True))

    def added(costs: list[Cost], *pairs: tuple[Vector, Iterable[str]]) -> Iterable[Vector]:
        terms = gradients([(cost.key, cost.formula) for cost in costs])
        key = f"{' or '.join(cost.key for cost in costs)}, or its derivative in a mean,"
        for vector, names in pairs:
            parts = zip(names, vector.parts, strict=True)
            yield Vector([(key, tensors.plus(one, terms[name])) for name, (_, one) in parts])

    weighed, start = [], 0
    for key, drift in b.parts:
        costate = variable("λ", COSTATES, drift.shape, start)
        weighed.append((key, tensors.summed(tensors.times(costate, drift))))
        start += costate.size
    pulls = Vector([("the derivative of a drift", one) for one in gradients(weighed).values()])
    running = added(form.running, (f, form.motions), (u, symbols.controls))
    return [b, *running, *added(form.terminal, (g, form.motions)), pulls]


def _check(form: Form) -> None:
    for cost in (*form.running, *form.terminal):
        rules.forbid(cost.key, cost.formula, {VARIANCES}, rules.PLANNER_SPREAD)
    for motion in form.motions.values():
        rules.forbid(motion.key, motion.drift, {VARIANCES}, rules.PLANNER_SPREAD)
        rules.forbid(motion.key, motion.common_noise, {VARIANCES}, rules.PLANNER_SPREAD)


def steers_noise(form: Form) -> bool:
    """Whether the size of a common noise reads a mean that a planner moves."""
    steered = _steered(form).values()
    return any(_first_read(one.common_noise, steered) for one in form.motions.values())


def _steered(form: Form) -> Variables:
    steered = form.symbols.state_means | form.symbols.control_means
    while found := {
        name: factor
        for name, factor in form.symbols.factors.items()
        if name not in steered and _first_read(form.motions[name].drift, steered.values())
    }:
        steered |= found
    return steered


def _first_read(formula: Formula, variables: Iterable[Formula]) -> Formula | None:
    wanted = set(variables)
    return next((node for node in walk(formula, lambda one: one.is_zero) if node in wanted), None)
