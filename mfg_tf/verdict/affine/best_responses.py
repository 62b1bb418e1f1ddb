"""Best responses to an affine feedback, each from the Riccati equation of a control problem.

A player with the state x plays α = −η (x − m) − D y. Here m is the population's mean, y = (m, 1),
η is the gain and D the mean gain, so the mean control is ā = −D y. When everyone else keeps that
feedback, the best response α* solves a linear-quadratic control problem. No recursion is shared
with the equilibrium solver, of whose work only the feedback is used.

The game has the drift A x + B α + b, the running cost ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα, and
the terminal cost ½ xᵀG x + gᵀx, where the couplings b, f, u and g are affine in m and ā. The time
step is Δ, which is 0 in continuous time, and γ is the discount factor over one step.

`MeanFieldResponses` serves a player who cannot move the mean, and a social planner.
`MarkovResponses` serves a game whose Riccati equations are coupled, such as one of N players.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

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


class AffineResponses(Protocol):
    """The best responses of all decision makers in one regime, with their controls stacked."""

    curves: list[Curve]
    """The curves on which the responses depend, which a quadrature must resolve."""

    def best(self, instants: Array) -> ResponseMatrices: ...

    def defection(self, instants: Array) -> Array | None:
        """The `mean_gap` of a selfish player who disobeys the planner, or None with no planner."""

    def control_weights(self, instants: Array) -> Array:
        """The matrix of the quadratic form that measures the energy of a control."""

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """The matrix on y that estimates the equilibrium's mean control minus the one played.

        The second result lists the curves on which that matrix depends.
        """


def best_responses_to(law: Law) -> Sequence[AffineResponses]:
    """The best responses to the feedback of `law`, with one item for each regime."""
    if not law.form.is_coupled:
        return [MeanFieldResponses(law)]
    for_means, for_gains = best_replies(law)
    return [
        MarkovResponses(regime_law, regime, for_means, for_gains)
        for regime, regime_law in enumerate(law.cases)
    ]


class MarkovResponses:
    """The `AffineResponses` in one `regime` of a game whose Riccati equations are coupled.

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
        return self.law.game.cached(self, instants, lambda: self._stack(instants))

    def _stack(self, instants: Array) -> ResponseMatrices:
        """Writes each decision maker's response into the rows of the controls that it chooses."""
        form, game = self.law.form, self.law.game
        gain, mean_gain = (curve(instants) for curve in self.law.feedback)
        identity = np.tile(np.eye(form.controls), [len(instants), 1, 1])
        stacked = ResponseMatrices(identity, gain.copy(), identity.copy(), 0 * mean_gain)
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
            # A price solves the static condition N ā + u = 0, so it needs no value function.
            prices = slice(form.n_player_controls, None)
            N = game.matrices(instants).N[:, prices, prices]
            u = game.slopes(game.form.couplings[2], instants).under(mean_gain)[:, prices]
            stacked.mean_curvature[:, prices, prices] = N
            stacked.mean_gap[:, prices] = mean_gain[:, prices] - np.linalg.solve(N, u)
        return stacked

    def defection(self, instants: Array) -> None:
        return None

    def control_weights(self, instants: Array) -> Array:
        """The curvature J stands in for N, which may be 0 here, as in Cournot's game."""
        return self.best(instants).mean_curvature

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """Approximates the step by α* − ā, which leaves out how the other players would react."""
        return lambda instants: self.best(instants).mean_gap, self.curves


class MeanFieldResponses:
    """The `AffineResponses` in a mean field game, or in a mean field control problem.

    The gain is always that of a single player. The mean control is chosen by the planner if there
    is one, and otherwise by that same player.
    """

    def __init__(self, law: Law) -> None:
        self.law = law
        self.player = _DeviationProblem(law, is_planner=False)
        self.mean_decider = self.player
        if law.form.has_planner:
            self.mean_decider = _DeviationProblem(law, is_planner=True)
        self.curves = [self.player.cross_hessian, self.mean_decider.cross_hessian]

    def best(self, instants: Array) -> ResponseMatrices:
        K, gain, mean_gap = self.player.response(instants)
        J = K
        if self.mean_decider.is_planner:
            J, _, mean_gap = self.mean_decider.response(instants)
        return ResponseMatrices(K, gain, J, mean_gap)

    def defection(self, instants: Array) -> Array | None:
        return self.player.response(instants)[2] if self.mean_decider.is_planner else None

    def control_weights(self, instants: Array) -> Array:
        return self.law.game.matrices(instants).N

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        return _newton_step(self.mean_decider)


class _DeviationProblem:
    """The control problem of a player or a planner who responds to the feedback of `law`.

    A player's state is w = (x − m, y), and a planner's is w = y. The control moves only the first
    `dim` coordinates of w, so only those rows of the value function's Hessian are needed. Their
    square block, `controlled_hessian`, solves a Riccati equation. Given that block, the remaining
    columns, `cross_hessian`, solve a linear (Sylvester) equation.
    """

    def __init__(self, law: Law, is_planner: bool) -> None:
        self.law = law
        self.game = game = law.game
        self.dim = dim = law.form.dim
        self.is_planner = is_planner
        # A planner's conditions include the externalities, which a single player ignores.
        self.couplings = game.conditions if is_planner else law.form.couplings
        G = game.matrices(0 * game.end).G
        terminal = zero_padded(G, 0, 1) + game.slopes(self.couplings[3], None).means
        if not is_planner:
            terminal = join_blocks(G, terminal)
        gamma, dt = game.gamma, law.clock.step
        n_uncontrolled = terminal.shape[-1] - dim

        def riccati_terms(hessian: Array, *problem: Array) -> Terms:
            F, B, H, L, N = problem
            controlled = Regulator(F[..., :dim, :dim], B, H[..., :dim], L[..., :dim], N)
            return optimal_value_terms(controlled, gamma * hessian, dt)

        def sylvester_terms(instants: Array) -> Terms:
            next_hessian = gamma * self.controlled_hessian(law.clock.after(instants))
            source, left, right = optimal_value_terms(
                self.problem(instants), zero_padded(next_hessian, 0, n_uncontrolled), dt
            )
            # The block that is already known becomes part of the source.
            known = next_hessian @ right[:, :dim, dim:]
            source = source[..., dim:] + known + (dt * left @ known if dt else 0)
            return Terms(source, left, right[:, dim:, dim:])

        solve_backward = partial(law.clock.solve, is_backward=True, discount=law.form.discount)
        inputs = [*law.feedback, law.spread]
        if isinstance(law, OccupationMeasure):
            start = self._value_of_played_feedback(solve_backward)
        else:
            start = terminal[0, :, :dim]
        self.controlled_hessian = solve_backward(
            Equation(self.problem, riccati_terms), start, inputs=inputs
        )
        self.cross_hessian = solve_backward(
            Equation(sylvester_terms), terminal[0, :, dim:], inputs=[self.controlled_hessian]
        )

    def _value_of_played_feedback(self, solve_backward: Callable[..., Curve]) -> Array:
        """Solves a Lyapunov equation for the start of policy iteration on an infinite horizon."""
        instants, dim, feedback = self.game.end, self.dim, self.law.feedback
        F, B, H, L, N = self.problem(instants)
        played = feedback.mean_gain if self.is_planner else feedback.gain
        gain = played(instants)[..., :dim]
        closed_loop = F[..., :dim, :dim] - B @ gain
        cross = gain.mT @ L[..., :dim]
        running_hessian = H[..., :dim] - cross - cross.mT + gain.mT @ N @ gain
        terms = Terms(running_hessian, closed_loop.mT, closed_loop)
        value = solve_backward(Equation(lambda _: terms), np.zeros([dim, dim]))
        return np.asarray(value(instants)[0])

    def next_value(self, instants: Array) -> Array:
        """γ times the first `dim` rows of the value function's Hessian, one step later."""
        following = self.law.clock.after(instants)
        blocks = [self.controlled_hessian(following), self.cross_hessian(following)]
        return np.asarray(self.game.gamma * np.concatenate(blocks, -1))

    def problem(self, instants: Array) -> Regulator:
        """The drift F w + B α and the running cost ½ wᵀH w + αᵀL w + ½ αᵀN α on the state w."""
        A, B, M, L, N, *_ = self.game.matrices(instants)
        f, u = (self.game.slopes(coupling, instants) for coupling in self.couplings[1:3])
        if self.is_planner:
            F, mean_B = self.game.dynamics(instants)
            H = zero_padded(M, 0, 1) + f.means
            L = zero_padded(L, 0, 1) + u.means
            return Regulator(F, mean_B[:, :-1], H, L, N + u.mean_controls)
        mean_gain = self.law.feedback.mean_gain(instants)
        closed_loop = self.law.closed(instants)
        deviation_rows = join_blocks(A, B @ mean_gain)
        mean_rows = join_blocks(0 * closed_loop[..., :-1], closed_loop)
        H = join_blocks(M, zero_padded(M, 0, 1) + f.under(mean_gain))
        L = join_blocks(L, zero_padded(L, 0, 1) + u.under(mean_gain))
        return Regulator(join_blocks(deviation_rows, mean_rows, axis=-2), B, H, L, N)

    def response(self, instants: Array) -> tuple[Array, Array, Array]:
        """The curvature, the best gain on the controlled state, and α* − ā as a matrix on y."""
        K, best_gain = best_control(
            self.problem(instants), self.next_value(instants), self.law.clock.step
        )
        curvature = np.broadcast_to(K, [len(instants), *K.shape[1:]])
        mean_gap = self.law.feedback.mean_gain(instants) - self.at_mean(best_gain)
        return curvature, best_gain[..., : self.dim], mean_gap

    def at_mean(self, matrix: Array) -> Array:
        """Restricts a matrix on w to a player at x = m, which gives a matrix on y."""
        return matrix if self.is_planner else matrix[..., self.dim :]


def _newton_step(decider: _DeviationProblem) -> tuple[Curve, list[Curve]]:
    """Newton's step δ towards the equilibrium's mean control, and the curves it depends on.

    The gap e = α* − ā is only a part of δ, because the best response changes when everyone moves.
    With ν the resulting change in the costate, η the best gain and K its curvature,

        δ[k] = J⁻¹ (K e − γ Bᵀν[k+1])        ν[k] = γ (I + Δ A)ᵀν[k+1] − Δ ηᵀK e + Δ W δ[k].

    Here J and W are the Jacobians, in the mean control, of the first-order condition and of the
    costate equation. Each of e, δ and ν is a matrix on y.
    """
    law, game = decider.law, decider.game
    dt = law.clock.step
    if decider.is_planner:  # Nobody reacts to a planner, so δ = e.
        return lambda instants: decider.response(instants)[2], [decider.cross_hessian]

    def matrices(instants: Array) -> tuple[Array, ...]:
        """Returns A, B, η, K e, J⁻¹ and W J⁻¹."""
        A, B, _, L, N, *_ = game.matrices(instants)
        K, gain, gap = decider.response(instants)
        # A deterministic mean has one path. The gap away from it may be large, but is no error.
        if not (game.has_noise or law.form.horizon.is_infinite):
            gap = join_blocks(0 * gap[..., :-1], gap @ law.mean(instants))
        f, u = (game.slopes(term, instants).mean_controls for term in decider.couplings[1:3])
        costate = decider.at_mean(decider.next_value(instants))
        costate_by_control = costate @ game.dynamics(instants)[1]
        J_inverse = np.linalg.inv(N + u + dt * B.mT @ costate_by_control)
        W = L.mT + f + costate_by_control + dt * A.mT @ costate_by_control
        return A, B, gain, K @ gap, J_inverse, W @ J_inverse

    def costate_terms(instants: Array) -> Terms:
        A, B, gain, K_gap, _, W_over_J = matrices(instants)
        return Terms((W_over_J - gain.mT) @ K_gap, A.mT - W_over_J @ B.mT, law.closed(instants))

    nu = law.clock.solve(
        Equation(costate_terms),
        np.zeros([decider.dim, decider.dim + 1]),
        is_backward=True,
        discount=law.form.discount,
        inputs=[decider.cross_hessian, law.mean],
        tolerance=ERROR_ESTIMATE_TOLERANCE,
    )

    def step(instants: Array) -> Array:
        _, B, _, K_gap, J_inverse, _ = matrices(instants)
        Bt_nu = game.gamma * B.mT @ nu(law.clock.after(instants))
        residual = K_gap - Bt_nu
        if dt:  # ν[k+1] acts on y[k+1], which is one step of the closed loop away.
            residual = residual - dt * Bt_nu @ law.closed(instants)
        return np.asarray(J_inverse @ residual)

    return step, [nu]


def limit_responses(law: OccupationMeasure) -> list["LimitResponses"]:
    """The limit of the best responses as the discount vanishes, with one item for each regime.

    They need less accuracy than a cost does, so they are extrapolated from fewer discount rates.
    """
    shapes: list[tuple[int, ...]] = []

    def flattened_responses(discounted: OccupationMeasure) -> Array:
        """Packs all the matrices of each regime into one row, and records their `shapes`."""
        instants = discounted.game.end
        rows = []
        for responses in best_responses_to(discounted):
            matrices = [
                *responses.best(instants),
                responses.control_weights(instants),
                responses.newton_step()[0](instants),
            ]
            defection = responses.defection(instants)
            if defection is not None:
                matrices.append(defection)
            shapes[:] = [matrix.shape[1:] for matrix in matrices]
            rows.append(np.concatenate([matrix.ravel() for matrix in matrices]))
        return np.array(rows)

    limit = extrapolated_limit(along_vanishing_discount(law, flattened_responses, skip=2, count=5))
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    return [
        LimitResponses(
            [ConstantCurve(matrix) for matrix in map(np.reshape, np.split(row, ends), shapes)]
        )
        for row in limit.value
    ]


class LimitResponses:
    """`AffineResponses` that are constant in time.

    The `matrices` are the fields of `ResponseMatrices`, the control weights, Newton's step, and
    last the defection if there is a planner.
    """

    def __init__(self, matrices: Sequence[Curve]) -> None:
        n_fields = len(ResponseMatrices._fields)
        self._response = matrices[:n_fields]
        self._weights, self._newton_step, *self._defection = matrices[n_fields:]
        self.curves: list[Curve] = []

    def best(self, instants: Array) -> ResponseMatrices:
        return ResponseMatrices(*(matrix(instants) for matrix in self._response))

    def defection(self, instants: Array) -> Array | None:
        return self._defection[0](instants) if self._defection else None

    def control_weights(self, instants: Array) -> Array:
        return self._weights(instants)

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        return self._newton_step, []
