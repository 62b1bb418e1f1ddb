"""What a planner adds to a game as equations: its derivatives in the population's means.

They are taken in the *steered* means alone. A factor that no control reaches, however indirectly,
is no concern of the planner's, so a formula may jump in it, and its noise may multiply it.
"""

from collections.abc import Iterable
from functools import reduce

from mfg_tf.game import rules
from mfg_tf.language import tensors
from mfg_tf.language.formulas import COSTATES, VARIANCES, Formula, variable, walk
from mfg_tf.lowering.equations import Cost, SortedGame
from mfg_tf.lowering.populations import Variables


class Externalities:
    """Refuses a `game` whose planner would need more than these terms."""

    def __init__(self, game: SortedGame) -> None:
        self.game, names = game, game.names
        self._means = names.state_means | names.factors | names.control_means
        self._steered = _steered(game)
        for cost in (*game.running, *game.terminal):
            rules.forbid(cost.key, cost.formula, {VARIANCES}, rules.PLANNER_SPREAD)
        for motion in game.motions.values():
            rules.forbid(motion.key, motion.drift, {VARIANCES}, rules.PLANNER_SPREAD)
            rules.forbid(motion.key, motion.common_noise, {VARIANCES}, rules.PLANNER_SPREAD)
            if mean := _first_read(motion.common_noise, self._steered.values()):
                fault = f"reads {mean.name}, which the planner steers"
                raise rules.refusal(motion.key, motion.common_noise, fault, rules.PLANNER_NOISE)

    def of_costs(self, costs: list[Cost]) -> Variables:
        """By the name of each coordinate and control: what its mean costs a player at the mean."""
        found = self._gradients([(cost.key, cost.formula) for cost in costs])
        return {name: self.game.moments.at_means(one) for name, one in found.items()}

    def of_drifts(self) -> Variables:
        """The same for λᵀb."""
        terms, start = [], 0
        for motion in self.game.motions.values():
            costate = variable("λ", COSTATES, motion.drift.shape, start)
            terms.append((motion.key, tensors.summed(tensors.times(costate, motion.drift))))
            start += costate.size
        return self._gradients(terms)

    def _gradients(self, terms: list[tuple[str, Formula]]) -> Variables:
        steered = list(self._steered.values())
        each = [rules.smooth_gradients(key, term, steered) for key, term in terms]
        sums = (reduce(tensors.plus, parts) for parts in zip(*each, strict=True))
        zeros = {name: tensors.zeros(one.shape) for name, one in self._means.items()}
        return zeros | dict(zip(self._steered, sums, strict=True))


def _steered(game: SortedGame) -> Variables:
    names = game.names
    steered = names.state_means | names.control_means
    while found := {
        name: factor
        for name, factor in names.factors.items()
        if name not in steered and _first_read(game.motions[name].drift, steered.values())
    }:
        steered |= found
    return steered


def _first_read(formula: Formula, variables: Iterable[Formula]) -> Formula | None:
    wanted = set(variables)
    return next((node for node in walk(formula, lambda one: one.is_zero) if node in wanted), None)
