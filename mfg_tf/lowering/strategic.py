"""What a game with few players, major players or teams must be, since it is solved only exactly."""

from collections.abc import Iterator

from mfg_tf.game import rules
from mfg_tf.game.affinity import MOVING
from mfg_tf.game.form import Form
from mfg_tf.language.algebra import Sorter
from mfg_tf.language.formulas import OWN, VARIANCES, Formula, walk


def check_strategic(form: Form, variances: dict[Formula, Formula]) -> None:
    """Refuses a term that is not affine, or one of the `variances` that is not known in advance."""
    rule, incentives = rules.ONLY_AFFINE.format(form.strategic_reason), []
    for key, formula, degree in _formulas(form):
        terms = rules.sorted_by(Sorter(MOVING | OWN, degree), key, formula, rule)
        incentives += [(key, term) for k, term in terms.items() if k or degree == 1]
    for key, term in incentives * form.is_endless:
        rules.forbid(key, term, {VARIANCES}, rules.STATIONARY_SPREAD)

    named = [(f"game.definitions.{name}", one) for name, one in form.definitions.items()]
    everywhere = [(key, one) for key, one, _ in _formulas(form)]
    for one in form.populations:
        states = set(one.states.values())
        own = {var for linear, var in variances.items() if not states.isdisjoint(walk(linear))}
        if one.is_few:
            _forbid(everywhere + named, own, rules.SPREAD_OF_FEW)
        elif form.objective == "social":
            _forbid(everywhere, own, rules.TEAM_SPREAD)
        elif one.is_team:
            _forbid(incentives, own, rules.TEAM_SPREAD)


def _formulas(form: Form) -> Iterator[tuple[str, Formula, int]]:
    """Each with its key, and the degree that it may have."""
    for motion in form.motions.values():
        yield from ((motion.key, one, 1) for one in (motion.drift, motion.common_noise))
    if form.market:
        yield "game.clearing", form.market.gap, 1
    yield from ((cost.key, cost.formula, 2) for cost in form.running + form.terminal)


def _forbid(formulas: list[tuple[str, Formula]], variances: set[Formula], rule: str) -> None:
    for key, formula in formulas if variances else ():
        if found := next((node for node in walk(formula) if node in variances), None):
            raise rules.refusal(key, found, "is not known in advance", rule)
