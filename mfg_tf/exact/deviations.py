"""Best responses to an affine feedback, by dynamic programming on a linear-quadratic regulator.

In a regulator, a state w moves by dw = (F w + B α) dt, and the control α minimises the integral of

    ½ wᵀH w + αᵀL w + ½ αᵀN α

The control moves only the leading coordinates of w, and the rest are exogenous. The best control
depends only on the same leading rows of the value function's Hessian, so only those are computed.
Below, U is those rows one time step Δ later, times the discount factor of the step. Best responses
serve to check an equilibrium, so they share no recursion with `riccati.py`, which found it.

`BestReply` applies this to a game whose Riccati equations are coupled. Let x be a player's state, m
the population's mean, and y = (m, 1). Everyone plays the feedback α = −η (x − m) − D y. One
*decider*, who is a player or a team, now adds δ to that control. This moves the mean control ā by
θ δ, where θ is their share in the mean, and α − ā by (1 − θ) δ. Everyone else keeps their feedback,
and so reacts to the change in m. The best δ solves a regulator on w = (x − m, y), with the cost as
the user wrote it. It is 0 exactly when the feedback is a Markov Nash equilibrium.

A *law* (`Law`) holds the game, the feedback, and the moments of a population that plays it. An
argument `at` holds instants of its *clock*, which is the kind of time in which it is solved: time
steps, continuous time, or an infinite horizon.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import CostHessian, block_diagonal, ito_term, join_blocks
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.coupled import populations_of
from mfg_tf.exact.law import Law
from mfg_tf.exact.switching import Switching
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import idle_control_penalty
from mfg_tf.quadratic.deciders import Decider, deciders


class Regulator(NamedTuple):
    """The matrices of a regulator. B and H have only the rows of the coordinates that α moves."""

    F: Array
    B: Array
    H: Array
    L: Array
    N: Array


def best_control(problem: Regulator, U: Array, step: float) -> tuple[Array, Array]:
    """Returns the curvature K of the cost-to-go in the control, and the optimal gain.

    With Δ = `step`, K = N + Δ BᵀU B, and α = −gain w for gain = K⁻¹ (L + BᵀU (I + Δ F)).
    """
    F, B, _, L, N = problem
    BtU = B.mT @ U
    if not step:
        return N, np.linalg.inv(N) @ (L + BtU)
    K = N + step * BtU[..., : B.shape[-2]] @ B
    slope = L + BtU + step * BtU @ F
    # A control that changes no cost would make K singular. The penalty sets such a control to 0.
    K = K + idle_control_penalty(K, slope)
    return K, np.linalg.solve(K, slope)


def optimal_value_terms(problem: Regulator, U: Array, step: float) -> Terms:
    """Returns the terms of a backward step of the value's leading rows, under the best control."""
    return value_terms(problem, best_control(problem, U, step)[1])


def value_terms(problem: Regulator, gain: Array) -> Terms:
    """Returns the terms of a backward step of the value's leading rows, under α = −`gain` w."""
    F, B, H, L, N = problem
    rows = B.shape[-2]
    # This copies F, and gives it the gain's batch axes.
    closed_loop = F + np.zeros([*gain.shape[:-2], 1, 1])
    closed_loop[..., :rows, :] -= B @ gain
    running_cost = H - L[..., :rows].mT @ gain + gain[..., :rows].mT @ (N @ gain - L)
    return Terms(running_cost, closed_loop[..., :rows, :rows].mT, closed_loop)


class DeviationProblem:
    """The regulator problem of one `decider` against the feedback of one regime's `law`.

    The value's Hessian in w is kept without its last row, which belongs to the constant 1.
    """

    def __init__(self, law: Law, decider: Decider) -> None:
        form = law.form
        self.law = law
        self.decider = decider
        populations = populations_of(form, decider)
        self.running = CostHessian(law.game, [population.running for population in populations])
        self.terminal = CostHessian(law.game, [population.terminal for population in populations])
        deviating = decider.states if decider.mean_share < 1 else slice(0)
        self.embed_states = np.eye(form.dim)[:, deviating]
        """Places the decider's x − m among all the coordinates. With θ = 1 it has no columns."""
        self.embed_controls = np.eye(form.controls)[:, decider.controls]
        """Places δ among all the controls."""
        self.n_deviations = self.embed_states.shape[1]
        self.size = self.n_deviations + form.dim
        """The length of w without its constant."""
        self._columns = np.r_[deviating, form.states : form.states + form.dim + 1]
        """The positions of w in the law's longer vector, which has every population's x − m."""

    def at_horizon(self) -> Array:
        """Returns the Hessian of the terminal cost in w."""
        # This maps w to the terminal cost's arguments (x, y).
        states = self.law.states_from_gap[:, self._columns]
        hessian = self.terminal(None)[0, : len(states), : len(states)]
        return np.asarray(states.T @ hessian @ states)[:-1]

    def _cost_arguments(self, at: Array) -> Array:
        """Returns the matrix that maps (w, δ) to the running cost's arguments (x, y, α, ā)."""
        from_w = self.law.cost_arguments(at)[..., self._columns]
        controls = self.embed_controls
        on_states = np.zeros([len(self.law.states_from_gap), controls.shape[1]])
        from_change = np.vstack([on_states, controls, self.decider.mean_share * controls])
        return join_blocks(from_w, from_change[None])

    def cancelling(self, at: Array) -> Array:
        """Bounds the running cost's terms before they cancel, which sets its rounding error."""
        sizes = np.abs(self._cost_arguments(at))[..., : self.size + 1]
        return sizes[..., :-1].mT @ np.abs(self.running(at)) @ sizes

    def coefficients(self, at: Array, member_values: Array) -> tuple[Array, ...]:
        """Returns the drift F w + B δ as F and B, then the cost's Hessian and the noises' sizes.

        The last two act on (w, δ). For a team, `member_values` `[instants, dim, dim]` is the
        Hessian of its members' values in their own x − m. It gives the cost of their private noise.
        """
        law, game = self.law, self.law.game
        theta = self.decider.mean_share
        shares = law.form.shares  # One player's weight 1/N in each coordinate of m.
        embed_states, embed_controls = self.embed_states, self.embed_controls
        arguments = self._cost_arguments(at)
        drift = block_diagonal([embed_states.T @ law.gap_drift(at) @ embed_states, law.closed(at)])
        deviation_rows = (1 - theta) * embed_states.T @ game.matrices(at).B
        mean_rows = theta * game.dynamics(at)[1][:, :-1]
        control_matrix = join_blocks(deviation_rows, mean_rows, axis=-2) @ embed_controls
        cost = arguments.mT @ self.running(at) @ arguments

        # A noise's size is that of the player at the mean, plus a part from x − m and α − ā.
        noises = game.varying_noises(at)
        on_deviation, on_y = noises.under(*law.feedback.at(at))
        mean_size = join_blocks(
            0 * on_deviation @ embed_states, on_y, theta * noises.on_mean_controls @ embed_controls
        )
        deviation_size = join_blocks(
            on_deviation @ embed_states, 0 * on_y, (1 - theta) * noises.on_control @ embed_controls
        )
        # Among N players, a private noise splits into two independent ones. The share 1/N of its
        # variance moves m, and the rest moves x − m.
        is_private = 1 - noises.is_common
        idiosyncratic = is_private * np.sqrt(1 - shares) * mean_size
        # `direct` has the noises' effects on (x − m, m), apart from the private noises' on m.
        # Those are in `averaged`, which lists every noise a second time.
        direct = join_blocks(
            embed_states.T @ (deviation_size + idiosyncratic), noises.is_common * mean_size, axis=-2
        )
        averaged = join_blocks(
            0 * embed_states.T @ deviation_size, is_private * np.sqrt(shares) * mean_size, axis=-2
        )
        cost = cost + ito_term(idiosyncratic.mT, member_values)
        return drift, control_matrix, cost, join_blocks(direct, averaged, axis=1)

    def regulator(self, U: Array, F: Array, B: Array, cost: Array, noises: Array) -> Regulator:
        """Builds the regulator from its `coefficients`, given the discounted next value U.

        Each noise of size σ adds its Itô term ½ σᵀU σ to the running cost.
        """
        cost = cost + ito_term(noises.mT, U[..., :-1])
        n = self.size + 1
        return Regulator(F, B, cost[..., : n - 1, :n], cost[..., n:, :n], cost[..., n:, n:])

    def terms(self, is_best: bool, next_value: Array, *coefficients: Array) -> Terms:
        """Returns the terms of the value's backward step under the best δ, or else under δ = 0."""
        U = self.law.game.gamma * next_value
        problem = self.regulator(U, *coefficients)
        if is_best:
            return optimal_value_terms(problem, U, self.law.clock.step)
        return Terms(problem.H, problem.F[..., :-1, :-1].mT, problem.F)


class BestReply:
    """One decider's best response, solved in all the regimes together.

    A team's response needs those of its `members`, whose values give the cost of their x − m.
    """

    def __init__(self, law: Law, decider: Decider, members: Sequence["BestReply"] = ()) -> None:
        self.law = law
        self.decider = decider
        self.members = members
        self.switching = Switching(law.game)
        self.regimes = [
            DeviationProblem(regime_law, decider) for regime_law in law.conditional_laws
        ]

    def at_horizon(self) -> Array:
        """Returns the terminal value, with a diagonal block for each regime."""
        return block_diagonal([regime.at_horizon() for regime in self.regimes])

    @cached_property
    def value(self) -> Curve:
        """The Hessian of the value of the best response, over time."""
        inputs = [*self.law.curves, *(member.value for member in self.members)]
        best, played = self.equation(is_best=True), self.equation(is_best=False)
        return self.law.solve_best_response(best, played, self.at_horizon(), inputs)

    def equation(self, is_best: bool) -> Equation:
        """Returns the Riccati equation of the best δ, or else the Lyapunov equation of δ = 0."""
        return self.switching.backward(
            [
                Equation(
                    partial(self._coefficients, i),
                    partial(regime.terms, is_best),
                    regime.cancelling,
                )
                for i, regime in enumerate(self.regimes)
            ]
        )

    def _next_value(self, regime: int, at: Array) -> Array:
        """Returns the discounted value that is expected one step later, from this `regime`."""
        value = self.switching.expected(self.value(self.law.clock.after(at)))[regime]
        return self.law.game.gamma * value

    def _coefficients(self, regime: int, at: Array) -> tuple[Array, ...]:
        """Returns one regime's coefficients, with the next values of any team members."""
        dim = self.law.form.dim
        member_values = np.zeros([len(at), dim, dim])
        for member in self.members:
            states = member.decider.states
            count = member.regimes[0].n_deviations
            member_values[:, states, states] = member._next_value(regime, at)[:, :count, :count]
        return self.regimes[regime].coefficients(at, member_values)

    def best(self, regime: int, at: Array) -> tuple[Array, Array, Array]:
        """Returns the cost-to-go's curvature in δ, and the best δ's coefficients on x − m and y."""
        problem = self.regimes[regime]
        U = self._next_value(regime, at)
        regulator = problem.regulator(U, *self._coefficients(regime, at))
        curvature, gain = best_control(regulator, U, self.law.clock.step)
        count = problem.n_deviations
        return curvature, -gain[..., :count] @ problem.embed_states.T, -gain[..., count:]


def best_replies(law: Law) -> tuple[list[BestReply], list[BestReply]]:
    """Returns the best responses that check the mean gain D, and those that check the gain η.

    An individual player's response checks both. A team chooses its mean control with θ = 1, and its
    members' gain with θ = 0. A major player has no gain to check.
    """
    form = law.form
    for_mean_gain: list[BestReply] = []
    for_gain: list[BestReply] = []
    for decider in deciders(form):
        # A decider who moves the mean fully is a team, unless their population is one player.
        members = [
            BestReply(law, Decider([population.key], *block, mean_share=0.0, gain_share=0.0))
            for population, block in zip(form.populations, form.blocks, strict=True)
            if population.key in decider.keys and decider.mean_share == 1 and population.players > 1
        ]
        reply = BestReply(law, decider, members)
        for_mean_gain.append(reply)
        for_gain += [reply] if decider.mean_share < 1 else members
    return for_mean_gain, for_gain
