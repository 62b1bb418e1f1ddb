"""The matrix H that writes a quadratic cost as ½ zᵀH z, with z = (x, m, 1, α, ā).

Here x is a player's state, α is their control, and m and ā are the population's means of those.
Since z includes a 1, H holds the cost's linear terms and its constant as well as its Hessian. The
cost's formula is differentiated symbolically, and the slopes of that affine gradient give H.
"""

from functools import reduce

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import AffineGame, join_blocks
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import CONTROLS, OWN, variable
from mfg_tf.quadratic.affinity import MEAN_FIELD, is_polynomial
from mfg_tf.quadratic.pieces import Cost
from mfg_tf.quadratic.vectors import Vector


class CostHessian:
    """The matrix H of the sum of some `costs`, as the user wrote them, as a function of time.

    The constructor raises `InputError` if that sum is not quadratic.
    """

    def __init__(self, game: AffineGame, costs: list[Cost]) -> None:
        self.game = game
        symbols = game.form.symbols
        key = " or ".join(cost.key for cost in costs)
        total = reduce(tensors.plus, (cost.formula for cost in costs))
        # A price is stored as one more mean control. The matching entries of α appear in no
        # formula, so an unnamed variable holds their place in z.
        price_controls = {"": variable("", CONTROLS, (game.form.prices,))} if symbols.prices else {}
        groups = (
            symbols.states,
            symbols.state_means | symbols.factors,
            symbols.controls,
            price_controls,
            symbols.control_means,
            symbols.prices,
        )
        try:
            derivatives = gradients(total, [name for group in groups for name in group.values()])
        except Jump:
            derivatives = None
        self.cost = Vector([(key, total)])
        self.gradient = Vector([(key, formula) for formula in derivatives or [total]])
        if not (derivatives and is_polynomial(self.gradient, 1, MEAN_FIELD | OWN)):
            raise InputError(
                f"value_function: {key} is not quadratic in the means, so the value function is "
                "not quadratic either"
            )

    def __call__(self, at: Array | None) -> Array:
        """Returns H `[instants, z, z]` at some instants, or at the horizon if `at` is None."""
        form = self.game.form
        times, variances = self.game.arguments(at)
        slopes = self.game.slopes(self.gradient, at)
        # The gradient gives every row of H but that of the constant 1.
        on_states = slopes.states[..., : form.states]
        rows = join_blocks(on_states, slopes.means, slopes.controls, slopes.mean_controls)
        # That row follows from symmetry, and from the cost at the origin.
        zero_states = np.zeros([len(times), 1, form.dim])
        zero_controls = np.zeros([len(times), 1, form.controls])
        at_origin = self.cost(
            times,
            zero_states,
            states=zero_states,
            controls=zero_controls,
            mean_controls=zero_controls,
            **variances,
        )
        constant = form.states + form.dim  # The index of the 1 in z.
        linear = rows[..., constant, None].mT
        constant_row = join_blocks(linear[..., :constant], 2 * at_origin, linear[..., constant:])
        return join_blocks(rows[:, :constant], constant_row, rows[:, constant:], axis=-2)
