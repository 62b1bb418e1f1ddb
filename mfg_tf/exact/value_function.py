"""A player's value function under a given affine feedback, by policy evaluation.

The cost-to-go, in current value, is the quadratic form ½ zᵀV z in z = (x, m, 1), where x is the
player's state and m is the population's mean. It is solved in the coordinates w = (x − m, m, 1), in
which the closed loop is dw = C w dt + Σ_j G_j w dW_j and the running cost is ½ wᵀH w. There the
matrix P of the cost-to-go solves a backward Lyapunov equation from the terminal cost:

    −P′ = H + Cᵀ P + P C + Σ_j G_jᵀ P G_j − ρ P

The W_j are independent standardised noises, and ρ is the discount rate. Additive noise with the
covariance Ω adds only the constant trace(P Ω). With regimes, there is one such equation for each,
and the chain couples them.

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
*clock* is the kind of time in which it is solved: time steps, continuous time, or an infinite
horizon. An argument `at` holds instants of that clock. With an infinite horizon the law must be an
`OccupationMeasure`.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.affine_game import CostHessian, block_diagonal, ito_term, zero_padded
from mfg_tf.exact.clocks import ConstantCurve, Curve, Equation
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import discounted_laws, has_average_cost
from mfg_tf.exact.occupation import OccupationMeasure
from mfg_tf.exact.switching import Switching
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.discount_extrapolation import extrapolated_limit


def value_hessian(law: Law, payers: list[int], regime: int) -> Curve:
    """Returns V in one `regime`, for the sum of the costs of the populations listed in `payers`.

    For a long-run average cost it is the relative value function, which is 0 at the origin.
    `InputError` is raised if the value function is not a finite quadratic form in z.
    """
    form, game = law.form, law.game
    if not game.has_affine_noise:
        raise InputError(
            "value_function: the common noise is not affine, so the value function is not quadratic"
        )
    # `mean_costs` are the running and the terminal costs at x = m, and `reads` lists the kinds of
    # variable on which a cost depends.
    if form.horizon.is_infinite and VARIANCES in form.mean_costs[0].reads:
        raise InputError(
            "value_function: the cost depends on Var or Std, so the value function is not "
            "stationary"
        )
    costs = (cost for regime_form in form.in_regimes for cost in regime_form.mean_costs)
    # With regimes, jumps or multiplicative noise, whatever makes m random may move variances too.
    has_random_variance = form.needs_joint_moments and form.has_random_mean
    if has_random_variance and any(VARIANCES in cost.reads for cost in costs):
        raise InputError("value_function: the cost depends on Var, which is random in this game")
    if has_average_cost(law):
        if form.chain:
            raise InputError(
                "value_function: a game with regimes needs a discount or a finite horizon"
            )
        if not law.spectrum.settles:  # Some mode of the closed loop does not decay.
            return _vanishing_discount_value(law, payers)
    return _evaluate_policy(law, payers, regime)


def _vanishing_discount_value(law: OccupationMeasure, payers: list[int]) -> Curve:
    """Returns the relative value function by the vanishing discount method.

    It is the limit, as ρ tends to 0, of the discounted value less its value at the origin. This is
    needed if some mode does not decay, since the equation with ρ = 0 may then be singular.
    """

    def relative_value(discounted: Law) -> Array:
        (value,) = _evaluate_policy(discounted, payers, 0)(law.game.end)
        value[-1, -1] = 0
        return value

    limit = extrapolated_limit(map(relative_value, discounted_laws(law)))
    if not limit.exists_as_matrix():  # The extrapolated values did not converge.
        raise InputError(
            "value_function: the long-run average cost depends on the start, so the relative value "
            "is infinite; give a discount or a finite horizon"
        )
    return ConstantCurve(limit.value)


def _evaluate_policy(law: Law, payers: list[int], regime: int) -> Curve:
    """Solves the Lyapunov equations for P, and converts the given regime's to V."""
    game = law.game
    w_to_z = law.states_from_gap
    size = len(w_to_z)
    is_relative = has_average_cost(law)
    z_to_w = 2 * np.eye(size) - w_to_z  # The inverse subtracts m where `w_to_z` adds it.
    constant_entry = np.zeros([size, size])
    constant_entry[-1, -1] = 1
    # With no discount, the constant in P grows without bound. A decay in its row makes the equation
    # regular, and changes no other row. That row is then restored by symmetry.
    decay = constant_entry if is_relative else 0.0

    def equation_and_terminal_value(regime_law: Law) -> tuple[Equation, Array]:
        """Returns one regime's Lyapunov equation, and its P at the horizon."""
        running, terminal = (
            CostHessian(regime_law.game, [costs[payer] for payer in payers])
            for costs in (regime_law.form.running, regime_law.form.terminal)
        )

        def coefficients(at: Array) -> tuple[Array, ...]:
            to_arguments = regime_law.cost_arguments(at)
            return (
                to_arguments.mT @ running(at) @ to_arguments,
                _additive_noise_covariance(regime_law, at),
                *regime_law.gap_and_mean_dynamics(at),
            )

        return Equation(coefficients, terms), w_to_z.T @ terminal(None)[0, :size, :size] @ w_to_z

    def terms(P: Array, H: Array, Omega: Array, C: Array, G: Array) -> Terms:
        from_noise = np.sum(P * Omega, axis=(-2, -1), keepdims=True) * constant_entry
        from_noise = from_noise + ito_term(G.mT, P)
        return Terms(H + game.gamma * from_noise, C.mT - decay, C)

    switching = Switching(game)
    equations, terminal_values = zip(
        *map(equation_and_terminal_value, law.conditional_laws), strict=True
    )
    solution = game.solve_backward(
        switching.backward(list(equations)), block_diagonal(terminal_values), law.curves
    )

    def hessians(at: Array) -> Array:
        P = switching.blocks(solution(at))[regime]
        if is_relative:
            P = np.triu(P) * (1 - constant_entry)
            P = P + np.triu(P, 1).mT
        return z_to_w.T @ P @ z_to_w

    return hessians


def _additive_noise_covariance(law: Law, at: Array) -> Array:
    """Returns Ω, the covariance per unit time of the noise in w if that is additive, or 0."""
    if not law.game.has_additive_noise:
        return np.zeros([1, 1, 1])
    n = law.form.states
    in_gap = law.game.gap_noise_covariance(at)[:, :n, :n]
    return block_diagonal([in_gap, zero_padded(law.shocks(at), 1, 1)])
