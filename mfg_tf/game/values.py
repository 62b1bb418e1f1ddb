"""A player's cost to go under an affine feedback, as ½ wᵀV w on w = (x, m, 1), in current value."""

from functools import reduce

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.game.affine import AffineGame, side_by_side, widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.law import Law
from mfg_tf.game.pieces import Cost
from mfg_tf.game.steady import Constant
from mfg_tf.game.vectors import Vector
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import CONTROLS, OWN, VARIANCES, variable
from mfg_tf.numerics.collocation import Terms


def value_hessian(law: Law, payers: list[int]) -> Curve:
    """V, for the sum of the costs of the populations with these indices.

    For a long-run average it is the relative value, which is 0 at the origin.
    """
    form, game, n, dim = law.form, law.game, law.form.states, law.form.dim
    if not game.has_affine_noise:
        raise InputError("value_function: the common noise is not affine, so it is not quadratic")
    if form.is_endless and VARIANCES in form.mean_costs[0].reads:
        raise InputError("value_function: the cost reads Var or Std, so it is not stationary")
    running, terminal = (
        CostHessian(game, [costs[i] for i in payers]) for costs in (form.running, form.terminal)
    )

    def paid(at: Array) -> Array:
        gain, mean_gain = (curve(at) for curve in law.feedback)
        own = side_by_side(-gain[..., :n], widened(gain, 0, 1) - mean_gain)
        mean = side_by_side(0 * gain[..., :n], -mean_gain)
        moves = side_by_side(np.eye(n + dim + 1)[None], own, mean, axis=-2)
        return np.asarray(moves.mT @ running(at) @ moves)

    def coefficients(at: Array) -> tuple[Array, ...]:
        A, B, *_, Sigma = game.matrices(at)
        closed, size = law.closed(at), n + dim + 1
        drift, gaps = np.zeros([len(at), size, size]), (A - B @ law.feedback.gain(at))[:, :n, :n]
        drift[:, :n, :n], drift[:, n:, n:] = gaps, closed
        drift[:, :n, n:] = closed[:, :n] - widened(gaps, 0, dim + 1 - n)
        # Each noise adds G w dβ, and the common ones move x as they do m.
        loading = game.loading(at, np.zeros([len(at), dim]))
        lifted = np.eye(size)[n:-1] + widened(np.eye(dim, n), 0, dim + 1)
        fixed = side_by_side(loading @ lifted, *(Sigma.mT @ one for one in private), axis=-2)
        if game.has_additive_noise:
            return paid(at), drift, fixed.mT @ fixed
        noises = np.zeros([*fixed.shape, size])
        noises[..., -1] = fixed
        noises[:, : loading.shape[1], :, n:-1] = lifted.T @ game.loading_slopes(at)
        return paid(at), drift, noises

    # A player's own noise moves m by their share, and the other players' moves m alone.
    on_mean, shares = np.eye(n + dim + 1)[n:-1], form.shares
    own = widened(np.eye(dim, n), 0, dim + 1) + shares * on_mean
    private, corner = (own, np.sqrt(shares - shares**2) * on_mean), np.zeros([n + dim + 1] * 2)
    corner[-1, -1] = 1

    def terms(value: Array, paid: Array, drift: Array, noise: Array) -> Terms:
        if game.has_additive_noise:
            shaken = np.sum(value * noise, axis=(-2, -1), keepdims=True) * corner
        else:
            shaken = np.sum(noise.mT @ value[..., None, :, :] @ noise, axis=-3)
        return Terms(paid + game.gamma * shaken, drift.mT - is_average * corner, drift)

    is_average = form.is_endless and not form.discount
    found = law.clock.solve(
        Equation(coefficients, terms),
        terminal(None)[0, : n + dim + 1, : n + dim + 1],
        is_backward=True,
        discount=form.discount,
        inputs=[*law.feedback, law.spread],
    )
    if not is_average:
        return found
    # The last entry grows for ever, so its row was given a decay, and is taken from the column.
    value = np.triu(found(game.end)[0]) * (1 - corner)
    return Constant(value + np.triu(value, 1).T)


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
