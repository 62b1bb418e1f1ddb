"""A player's cost to go under an affine feedback, as ½ wᵀV w on w = (x, m, 1), in current value."""

from functools import reduce

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.game.affine import AffineGame, block_diagonal, side_by_side, widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.law import Law
from mfg_tf.game.pieces import Cost
from mfg_tf.game.switching import Switching
from mfg_tf.game.vectors import Vector
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import CONTROLS, OWN, VARIANCES, variable
from mfg_tf.numerics.collocation import Terms


def value_hessian(law: Law, payers: list[int], regime: int) -> Curve:
    """V, for the sum of the costs of the populations with these indices.

    For a long-run average it is the relative value, which is 0 at the origin.
    """
    form, game, n, dim = law.form, law.game, law.form.states, law.form.dim
    if not game.has_affine_noise:
        raise InputError("value_function: the common noise is not affine, so it is not quadratic")
    if form.is_endless and VARIANCES in form.mean_costs[0].reads:
        raise InputError("value_function: the cost reads Var or Std, so it is not stationary")
    is_average, size = form.is_endless and not form.discount, n + dim + 1
    if is_average and form.chain:
        raise InputError("value_function: with regimes, it needs a discount or a finite horizon")
    # It is solved on (x − m, y), of which (x, y) is this function.
    states, corner = (
        np.eye(size) + np.eye(size, k=n) * (np.arange(size) < n)[:, None],
        np.zeros([size, size]),
    )
    corner[-1, -1] = 1

    def in_case(case: Law) -> tuple[Equation, Array]:
        running, terminal = (
            CostHessian(case.game, [costs[i] for i in payers])
            for costs in (case.form.running, case.form.terminal)
        )

        def coefficients(at: Array) -> tuple[Array, ...]:
            gain, mean_gain = (curve(at) for curve in case.feedback)
            own, mean = (side_by_side(share * gain[..., :n], -mean_gain) for share in (-1, 0))
            moves = side_by_side(states[None], own, mean, axis=-2)
            return (
                moves.mT @ running(at) @ moves,
                _fixed_shocks(case, at),
                *case.on_gap_and_mean(at),
            )

        return Equation(coefficients, terms), states.T @ terminal(None)[0, :size, :size] @ states

    def terms(value: Array, paid: Array, fixed: Array, drift: Array, noises: Array) -> Terms:
        shaken = np.sum(value * fixed, axis=(-2, -1), keepdims=True) * corner
        shaken = shaken + np.sum(noises.mT @ value[..., None, :, :] @ noises, axis=-3)
        return Terms(paid + game.gamma * shaken, drift.mT - is_average * corner, drift)

    switching, (equations, ends) = Switching(game), zip(*map(in_case, law.cases), strict=True)
    found = law.clock.solve(
        switching.backward(list(equations)),
        block_diagonal(ends),
        is_backward=True,
        discount=form.discount,
        inputs=law.curves,
    )

    def hessians(at: Array) -> Array:
        value, gaps = switching.blocks(found(at))[regime], 2 * np.eye(size) - states
        if is_average:  # The last entry grows for ever, so its row was given a decay.
            value = np.triu(value) * (1 - corner)
            value = value + np.triu(value, 1).mT
        return np.asarray(gaps.T @ value @ gaps)

    return hessians


def _fixed_shocks(law: Law, at: Array) -> Array:
    """The covariance of the noise in (x − m, y), if it is additive, and else 0."""
    form, Sigma = law.form, law.game.matrices(at).Sigma
    if not law.game.has_additive_noise:
        return np.zeros([1, 1, 1])
    apart = ((1 - form.shares) * Sigma @ Sigma.mT)[:, : form.states, : form.states]
    return block_diagonal([apart, widened(law.shocks(at), 1, 1)])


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
