"""A player's cost to go under an affine feedback, as ½ wᵀV w on w = (x, m, 1), in current value."""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import block_diagonal, side_by_side, widened
from mfg_tf.exact.algebraic_clock import Constant, Occupation
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.cost_hessian import CostHessian
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import with_discount
from mfg_tf.exact.switching import Switching
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.vanishing import limit_of, vanishing_rates


def value_hessian(law: Law, payers: list[int], regime: int) -> Curve:
    """V, for the sum of the costs of the populations with these indices.

    For a long-run average it is the relative value, which is 0 at the origin.
    """
    form, game = law.form, law.game
    if not game.has_affine_noise:
        raise InputError("value_function: the common noise is not affine, so it is not quadratic")
    if form.has_infinite_horizon and VARIANCES in form.mean_costs[0].reads:
        raise InputError("value_function: the cost reads Var or Std, so it is not stationary")
    costs = (x for regime in form.in_regimes for x in regime.mean_costs)
    if (
        form.needs_joint_moments
        and form.has_random_mean
        and any(VARIANCES in x.reads for x in costs)
    ):
        raise InputError("value_function: the cost depends on Var, which is random in this game")
    if not form.has_infinite_horizon or form.discount:
        return _value_hessian(law, payers, regime)
    if form.chain:
        raise InputError("value_function: with regimes, it needs a discount or a finite horizon")
    if isinstance(law, Occupation) and not law.pace.settles:
        return _relative_value_in_the_limit(law, payers)
    return _value_hessian(law, payers, regime)


def _relative_value_in_the_limit(law: Occupation, payers: list[int]) -> Curve:
    """That of a vanishing discount, less its value at the origin."""

    def relative_value(discount: float) -> Array:
        (value,) = _value_hessian(with_discount(law, discount), payers, 0)(law.game.end)
        value[-1, -1] = 0
        return np.asarray(value)

    limit = limit_of(map(relative_value, vanishing_rates(1 / law.pace.relaxation)))
    if not limit.exists_as_matrix():
        raise InputError(
            "value_function: the long-run average cost depends on the start, so the relative value "
            "is infinite; give a discount or a finite horizon"
        )
    return Constant(limit.value)


def _value_hessian(law: Law, payers: list[int], regime: int) -> Curve:
    form, game, n, dim = law.form, law.game, law.form.states, law.form.dim
    is_average, size = form.has_infinite_horizon and not form.discount, n + dim + 1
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
