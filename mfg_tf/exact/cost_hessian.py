"""The Hessian of quadratic costs in everything that they depend on."""

from functools import reduce

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import AffineGame, side_by_side
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import CONTROLS, OWN, variable
from mfg_tf.quadratic.affinity import MOVING, is_polynomial
from mfg_tf.quadratic.pieces import Cost
from mfg_tf.quadratic.vectors import Vector


class CostHessian:
    """That of the sum of some `costs`, as they were written, on (x, m, 1, α, ā)."""

    def __init__(self, game: AffineGame, costs: list[Cost]) -> None:
        self.game, symbols, key = game, game.form.symbols, " or ".join(one.key for one in costs)
        total = reduce(tensors.plus, (one.formula for one in costs))
        means = symbols.state_means | symbols.factors
        unread = {"": variable("", CONTROLS, (game.form.prices,))} if symbols.prices else {}
        groups = (
            symbols.states,
            means,
            symbols.controls,
            unread,
            symbols.control_means,
            symbols.prices,
        )
        try:
            slopes = gradients(total, [one for group in groups for one in group.values()])
        except Jump:
            slopes = None
        self.cost, self.gradient = (
            Vector([(key, total)]),
            Vector([(key, x) for x in slopes or [total]]),
        )
        if not (slopes and is_polynomial(self.gradient, 1, MOVING | OWN)):
            raise InputError(
                f"value_function: {key} is not quadratic in the means, so neither is it"
            )

    def __call__(self, at: Array | None) -> Array:
        form, (times, variances) = self.game.form, self.game.arguments(at)
        rows, unit = self.game.slopes(self.gradient, at), form.states + form.dim
        on_own = rows.states[..., : form.states]
        gradient = side_by_side(on_own, rows.means, rows.controls, rows.mean_controls)
        own, idle = np.zeros([len(times), 1, form.dim]), np.zeros([len(times), 1, form.controls])
        level = self.cost(times, own, states=own, controls=idle, mean_controls=idle, **variances)
        slopes = gradient[..., unit, None].mT
        row = side_by_side(slopes[..., :unit], 2 * level, slopes[..., unit:])
        return side_by_side(gradient[:, :unit], row, gradient[:, unit:], axis=-2)
