"""Best responses to an affine feedback, each from the Riccati equation of a control problem.

A player with the state x plays α = −η (x − m) − D y. Here m is the population's mean, y = (m, 1),
η is the gain and D the mean gain, so the mean control is ā = −D y. When everyone else keeps that
feedback, the best response α* solves a linear-quadratic control problem. No recursion is shared
with the equilibrium solver, of whose work only the feedback is used.

The game has the drift A x + B α + b, the running cost ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα, and
the terminal cost ½ xᵀG x + gᵀx, where the couplings b, f, u and g are affine in m and ā. The time
step is Δ, which is 0 in continuous time, and γ is the discount factor over one step.

The game's `couplings` list b, f, u and g in that order, and its `conditions` list the same terms
with a planner's externalities added. A `Curve` is a matrix as a function of the instants.

`best_responses_to` chooses who responds: a player who cannot move the mean, a social planner, or
the decision makers of a game whose Riccati equations are coupled, such as one of N players.
`limit_responses` is the vanishing discount method, for an undiscounted game that never settles.

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
*clock* is the kind of time in which it is solved: time steps, continuous time, or an infinite
horizon. The `instants` are that clock's labels for times. The law's *spread* is the covariance of
x − m. A *gap* is the difference between a best response and the control that is played.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import join_blocks, zero_padded
from mfg_tf.exact.clocks import ConstantCurve, Curve, Equation
from mfg_tf.exact.deviations import (
    BestReply,
    Regulator,
    best_control,
    best_replies,
    optimal_value_terms,
    value_terms,
)
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import (
    along_vanishing_discount,
)
from mfg_tf.exact.occupation import OccupationMeasure
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.discount_extrapolation import extrapolated_limit
from mfg_tf.verdict.affine.distances import ERROR_ESTIMATE_TOLERANCE


class ResponseMatrices(NamedTuple):
    """The best response at some instants. Each field is `[instants, controls, ·]`."""

    curvature: Array
    """K, the Hessian of the cost-to-go in a player's control."""
    gain: Array
    """The best response's gain on x − m."""
    mean_curvature: Array
    """J, the Hessian of the cost-to-go in the control of a player at the mean, or of a planner."""
    mean_gap: Array
    """The matrix on y that gives α* − ā at x = m."""
    control_weights: Array
    """The matrix of the quadratic form that measures the energy of a control."""


class AffineResponses(ABC):
    """The best responses of all decision makers in one regime, with their controls stacked."""

    curves: list[Curve]
    """The curves on which the responses depend, which a quadrature must resolve."""
    defection: Curve | None = None
    """The `mean_gap` of a selfish player who disobeys the planner, if there is a planner."""

    @abstractmethod
    def best(self, instants: Array) -> ResponseMatrices:
        """The gains and curvatures of the best responses at the `instants`."""

    @abstractmethod
    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """The matrix on y that estimates the equilibrium's mean control minus the one played.

        The second result lists the curves on which that matrix depends.
        """


def best_responses_to(law: Law) -> list[AffineResponses]:
    """The best responses to the feedback of `law`, with one item for each regime."""
    if not law.form.is_coupled:
        return [_PlannerResponses(law) if law.form.has_planner else _PlayerResponses(law)]
    for_means, for_gains = best_replies(law)
    return [
        _MarkovResponses(regime_law, regime, for_means, for_gains)
        for regime, regime_law in enumerate(law.conditional_laws)
    ]


class _MarkovResponses(AffineResponses):
    """The responses in one `regime` of a game whose Riccati equations are coupled.

    Each decision maker's control problem is already solved. The solutions `for_means` give the
    rows of the mean control, and those `for_gains` give the rows of the gain.
    """

    def __init__(
        self, law: Law, regime: int, for_means: list[BestReply], for_gains: list[BestReply]
    ) -> None:
        self.law = law
        self.regime = regime
        self.for_means = for_means
        self.for_gains = for_gains
        self.curves = [response.value for response in for_means + for_gains]

    def best(self, instants: Array) -> ResponseMatrices:
        """The stacked responses. They are cached, since several integrands ask for them."""
        return self.law.game.cached(self, instants, lambda: self._stack(instants))

    def _stack(self, instants: Array) -> ResponseMatrices:
        """Writes each decision maker's response into the rows of the controls that it chooses."""
        form, game = self.law.form, self.law.game
        gain, mean_gain = self.law.feedback.at(instants)
        identity = np.tile(np.eye(form.controls), [len(instants), 1, 1])
        # J and the control weights are one array, since N may be 0 here, as in Cournot's game.
        stacked = ResponseMatrices(identity.copy(), gain.copy(), identity, 0 * mean_gain, identity)
        solved = {
            response: response.best(self.regime, instants)
            for response in {*self.for_means, *self.for_gains}
        }
        for response in self.for_means:
            rows = response.decider.controls
            curvature, _, mean_gap = solved[response]
            stacked.mean_curvature[:, rows, rows] = curvature
            stacked.mean_gap[:, rows] = mean_gap
        for response in self.for_gains:
            rows = response.decider.controls
            curvature, gain_change, _ = solved[response]
            stacked.curvature[:, rows, rows] = curvature
            stacked.gain[:, rows] -= gain_change
        if form.market:
            # The prices that clear a market are the last entries of the control. A price solves the
            # static condition N ā + u = 0, so it needs no value function.
            prices = slice(form.n_player_controls, None)
            N = game.matrices(instants).N[:, prices, prices]
            u = game.slopes(game.form.couplings[2], instants).under(mean_gain)[:, prices]
            stacked.mean_curvature[:, prices, prices] = N
            stacked.mean_gap[:, prices] = mean_gain[:, prices] - np.linalg.solve(N, u)
        return stacked

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """Approximates the step by α* − ā, which leaves out how the other players would react."""
        return lambda instants: self.best(instants).mean_gap, self.curves


class _MeanFieldResponses(AffineResponses):
    """The control problem of a player or a planner, in a game whose Riccati equations decouple.

    The state w ends with y. The control moves only the first `dim` coordinates of w, so only those
    rows of the value function's Hessian are needed, and `terminal` holds them at the horizon. Their
    square block, `controlled_hessian`, solves a Riccati equation. Given that block, the remaining
    columns, `cross_hessian`, solve a linear (Sylvester) equation. The feedback of `law` has the
    `played_gain` on those coordinates.
    """

    def __init__(self, law: Law, terminal: Array, played_gain: Curve) -> None:
        self.law = law
        self.game = game = law.game
        self.dim = dim = law.form.dim
        gamma, dt = game.gamma, law.clock.step
        n_uncontrolled = terminal.shape[-1] - dim

        def controlled(instants: Array) -> Regulator:
            F, B, H, L, N = self.problem(instants)
            return Regulator(F[..., :dim, :dim], B, H[..., :dim], L[..., :dim], N)

        def riccati_terms(hessian: Array, *problem: Array) -> Terms:
            return optimal_value_terms(Regulator(*problem), gamma * hessian, dt)

        def lyapunov_terms(instants: Array) -> Terms:
            return value_terms(controlled(instants), played_gain(instants)[..., :dim])

        def sylvester_terms(instants: Array) -> Terms:
            next_hessian = gamma * self.controlled_hessian(law.clock.after(instants))
            source, left, right = optimal_value_terms(
                self.problem(instants), zero_padded(next_hessian, 0, n_uncontrolled), dt
            )
            # The block that is already known becomes part of the source.
            known = next_hessian @ right[:, :dim, dim:]
            source = source[..., dim:] + known + (dt * left @ known if dt else 0)
            return Terms(source, left, right[:, dim:, dim:])

        self.controlled_hessian = law.solve_best_response(
            Equation(controlled, riccati_terms),
            Equation(lyapunov_terms),
            terminal[:, :dim],
            [*law.feedback, law.spread],
        )
        self.cross_hessian = game.solve_backward(
            Equation(sylvester_terms), terminal[:, dim:], [self.controlled_hessian]
        )
        self.curves = [self.cross_hessian]

    @abstractmethod
    def problem(self, instants: Array) -> Regulator:
        """The drift F w + B α and the running cost ½ wᵀH w + αᵀL w + ½ αᵀN α on the state w."""

    def next_value(self, instants: Array) -> Array:
        """γ times the first `dim` rows of the value function's Hessian, one step later."""
        following = self.law.clock.after(instants)
        blocks = [self.controlled_hessian(following), self.cross_hessian(following)]
        return self.game.gamma * np.concatenate(blocks, -1)

    def response(self, instants: Array) -> tuple[Array, Array, Array]:
        """The curvature, the best gain on the controlled state, and α* − ā as a matrix on y."""
        K, best_gain = best_control(
            self.problem(instants), self.next_value(instants), self.law.clock.step
        )
        curvature = np.broadcast_to(K, [len(instants), *K.shape[1:]])
        mean_gap = self.law.feedback.mean_gain(instants) - best_gain[..., -self.dim - 1 :]
        return curvature, best_gain[..., : self.dim], mean_gap


class _PlayerResponses(_MeanFieldResponses):
    """The response of a selfish player, who cannot move the mean. The state is w = (x − m, y)."""

    def __init__(self, law: Law) -> None:
        game = law.game
        on_y = game.terminal_costate(law.form.couplings[3])
        super().__init__(law, np.hstack([game.terminal_hessian[0], on_y]), law.feedback.gain)

    def problem(self, instants: Array) -> Regulator:
        """The player's regulator, in which y follows the closed loop whatever the player does."""
        A, B, M, L, N, *_ = self.game.matrices(instants)
        # The slopes are the couplings' coefficients, and `under` substitutes ā = −D y in them.
        f, u = (self.game.slopes(coupling, instants) for coupling in self.law.form.couplings[1:3])
        mean_gain = self.law.feedback.mean_gain(instants)
        closed_loop = self.law.closed(instants)
        deviation_rows = join_blocks(A, B @ mean_gain)
        mean_rows = join_blocks(0 * closed_loop[..., :-1], closed_loop)
        H = join_blocks(M, zero_padded(M, 0, 1) + f.under(mean_gain))
        L = join_blocks(L, zero_padded(L, 0, 1) + u.under(mean_gain))
        return Regulator(join_blocks(deviation_rows, mean_rows, axis=-2), B, H, L, N)

    def best(self, instants: Array) -> ResponseMatrices:
        """The player's response, whose curvature J at the mean is K itself."""
        K, gain, mean_gap = self.response(instants)
        return ResponseMatrices(K, gain, K, mean_gap, self.game.matrices(instants).N)

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """Newton's step δ towards the equilibrium's mean control, and the curves it depends on.

        The gap e = α* − ā is only a part of δ, since the best response changes when all move.
        With ν the resulting change in the costate, η the best gain and K its curvature,

            δ[k] = J⁻¹ (K e − γ Bᵀν[k+1])        ν[k] = γ (I + Δ A)ᵀν[k+1] − Δ ηᵀK e + Δ W δ[k].

        Here J and W are the Jacobians, in the mean control, of the first-order condition and of the
        costate equation. Each of e, δ and ν is a matrix on y.
        """
        law, game = self.law, self.game
        dt = law.clock.step

        def matrices(instants: Array) -> tuple[Array, ...]:
            """Returns A, B, η, K e, J⁻¹ and W J⁻¹."""
            A, B, _, L, N, *_ = game.matrices(instants)
            K, gain, gap = self.response(instants)
            # The gap away from the mean's only path may be large, but is no error.
            if law.has_one_path:
                gap = join_blocks(0 * gap[..., :-1], gap @ law.mean(instants))
            f, u = (game.slopes(term, instants).mean_controls for term in law.form.couplings[1:3])
            costate = self.next_value(instants)[..., self.dim :]
            costate_by_control = costate @ game.dynamics(instants)[1]
            J_inverse = np.linalg.inv(N + u + dt * B.mT @ costate_by_control)
            W = L.mT + f + costate_by_control + dt * A.mT @ costate_by_control
            return A, B, gain, K @ gap, J_inverse, W @ J_inverse

        def costate_terms(instants: Array) -> Terms:
            A, B, gain, K_gap, _, W_over_J = matrices(instants)
            return Terms((W_over_J - gain.mT) @ K_gap, A.mT - W_over_J @ B.mT, law.closed(instants))

        nu = game.solve_backward(
            Equation(costate_terms),
            np.zeros([self.dim, self.dim + 1]),
            inputs=[self.cross_hessian, law.mean],
            tolerance=ERROR_ESTIMATE_TOLERANCE,
        )

        def step(instants: Array) -> Array:
            _, B, _, K_gap, J_inverse, _ = matrices(instants)
            Bt_nu = game.gamma * B.mT @ nu(law.clock.after(instants))
            residual = K_gap - Bt_nu
            if dt:  # ν[k+1] acts on y[k+1], which is one step of the closed loop away.
                residual = residual - dt * Bt_nu @ law.closed(instants)
            return J_inverse @ residual

        return step, [nu]


class _PlannerResponses(_MeanFieldResponses):
    """The response of a social planner, whose state is w = y.

    The planner's costs include the externalities, which a single player ignores. The best gain on
    x − m moves no mean, so it is that of a single player.
    """

    def __init__(self, law: Law) -> None:
        self.player = _PlayerResponses(law)
        terminal = law.game.terminal_costate(law.game.conditions[3])
        super().__init__(law, terminal, law.feedback.mean_gain)
        self.curves += self.player.curves
        self.defection = lambda instants: self.player.response(instants)[2]

    def problem(self, instants: Array) -> Regulator:
        """The planner's regulator, whose control is the mean control ā."""
        _, _, M, L, N, *_ = self.game.matrices(instants)
        f, u = (self.game.slopes(coupling, instants) for coupling in self.game.conditions[1:3])
        F, B = self.game.dynamics(instants)
        H = zero_padded(M, 0, 1) + f.means
        L = zero_padded(L, 0, 1) + u.means
        return Regulator(F, B[:, :-1], H, L, N + u.mean_controls)

    def best(self, instants: Array) -> ResponseMatrices:
        """The planner's response for the mean, with a single player's gain on x − m."""
        J, _, mean_gap = self.response(instants)
        return self.player.best(instants)._replace(mean_curvature=J, mean_gap=mean_gap)

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """Nobody reacts to a planner, so the step is α* − ā."""
        return lambda instants: self.response(instants)[2], [self.cross_hessian]


def limit_responses(law: OccupationMeasure) -> list[AffineResponses]:
    """The limit of the best responses as the discount vanishes, with one item for each regime.

    They need less accuracy than a cost does, so they are extrapolated from fewer discount rates.
    """

    def side_by_side(discounted: OccupationMeasure) -> Array:
        """Joins all the matrices of each regime, as `[regimes, controls, ·]`."""
        instants = discounted.game.end
        by_regime = []
        for responses in best_responses_to(discounted):
            curves = filter(None, [responses.newton_step()[0], responses.defection])
            matrices = *responses.best(instants), *(curve(instants) for curve in curves)
            by_regime.append(join_blocks(*matrices))
        return np.concatenate(by_regime)

    limit = extrapolated_limit(along_vanishing_discount(law, side_by_side, skip=2, count=5))
    return [_ConstantResponses(matrices, law.form.dim) for matrices in limit.value]


class _ConstantResponses(AffineResponses):
    """Responses that do not depend on time.

    The `matrices` hold side by side the `ResponseMatrices`, Newton's step, and any defection.
    """

    def __init__(self, matrices: Array, dim: int) -> None:
        controls = len(matrices)
        # These are the widths of the five `ResponseMatrices`, and then of Newton's step.
        ends = np.cumsum([controls, dim, controls, dim + 1, controls, dim + 1])
        *self._best, self._newton_step, defection = map(ConstantCurve, np.hsplit(matrices, ends))
        self.defection = defection if defection.value.size else None
        self.curves = []

    def best(self, instants: Array) -> ResponseMatrices:
        """The same matrices at every instant."""
        return ResponseMatrices(*(matrix(instants) for matrix in self._best))

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """The constant step, which depends on no curve."""
        return self._newton_step, []
