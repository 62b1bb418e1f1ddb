"""A player's cost to go under an affine feedback, as ½ wᵀV w on w = (x, m, 1), in current value."""

from functools import reduce

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.game.affine import side_by_side, widened
from mfg_tf.game.affinity import MOVING, is_polynomial
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.form import Cost
from mfg_tf.game.law import Law
from mfg_tf.game.steady import Constant
from mfg_tf.game.vectors import Vector
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import OWN, VARIANCES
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
        _Quadratic(law, [costs[i] for i in payers]) for costs in (form.running, form.terminal)
    )

    def plays(at: Array) -> Array:
        """(α, ā) on w."""
        gain, mean_gain = (curve(at) for curve in law.feedback)
        own = side_by_side(-gain[..., :n], widened(gain, 0, 1) - mean_gain)
        return side_by_side(own, side_by_side(0 * gain[..., :n], -mean_gain), axis=-2)

    def coefficients(at: Array) -> tuple[Array, ...]:
        A, B, *_, Sigma = game.matrices(at)
        closed, size = law.closed(at), n + dim + 1
        drift, gaps = np.zeros([len(at), size, size]), (A - B @ law.feedback.gain(at))[:, :n, :n]
        drift[:, :n, :n], drift[:, n:, n:] = gaps, closed
        drift[:, :n, n:] = closed[:, :n] - widened(gaps, 0, dim + 1 - n)
        # Each noise adds G w dβ, and the common ones move x as they do m.
        loading = game.loading(at, np.zeros([len(at), dim]))
        lifted = np.eye(size)[n:-1] + widened(np.eye(dim, n), 0, dim + 1)
        fixed = side_by_side(loading @ lifted, widened(Sigma.mT[..., :n], 0, dim + 1), axis=-2)
        if game.has_additive_noise:
            return running(at, plays(at)), drift, fixed.mT @ fixed
        noises = np.zeros([*fixed.shape, size])
        noises[..., -1] = fixed
        noises[:, : loading.shape[1], :, n:-1] = lifted.T @ game.loading_slopes(at)
        return running(at, plays(at)), drift, noises

    corner = np.zeros([n + dim + 1] * 2)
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
        terminal(None, np.zeros([1, 2 * form.controls, n + dim + 1]))[0],
        is_backward=True,
        discount=form.discount,
        inputs=[*law.feedback, law.spread],
    )
    if not is_average:
        return found
    # The last entry grows for ever, so its row was given a decay, and is taken from the column.
    value = np.triu(found(game.end)[0]) * (1 - corner)
    return Constant(value + np.triu(value, 1).T)


class _Quadratic:
    """The Hessian on w of the sum of some `costs`, given the controls (α, ā) as a matrix on w."""

    def __init__(self, law: Law, costs: list[Cost]) -> None:
        self.law, symbols, key = law, law.form.symbols, " or ".join(one.key for one in costs)
        total = reduce(tensors.plus, (one.formula for one in costs))
        means = symbols.state_means | symbols.factors
        groups = symbols.states, means, symbols.controls, symbols.control_means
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

    def __call__(self, at: Array | None, plays: Array) -> Array:
        form, (times, variances) = self.law.form, self.law.game.arguments(at)
        rows, size = self.law.game.slopes(self.gradient, at), form.states + form.dim
        on_state = side_by_side(rows.states[..., : form.states], rows.means)
        gradient = on_state + side_by_side(rows.controls, rows.mean_controls) @ plays
        own, idle = np.zeros([len(times), 1, form.dim]), np.zeros([len(times), 1, form.controls])
        level = self.cost(times, own, states=own, controls=idle, mean_controls=idle, **variances)
        moves = side_by_side(np.eye(size, size + 1)[None], plays, axis=-2)
        hessian = moves.mT @ gradient
        hessian[:, -1] += (rows.means[..., -1:].mT @ moves)[:, 0]
        hessian[:, -1, -1] += 2 * level[:, 0, 0]
        return np.asarray(hessian)
