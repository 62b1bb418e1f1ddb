"""The coupled Riccati equations of a linear-quadratic feedback (Markov) Nash equilibrium.

They are needed when a player's own Riccati equation cannot be solved before that of the mean: with
finitely many players, a major player, teams, multiplicative noise, jumps or regimes.

Let x be a player's state, m the population's mean, and y = (m, 1). Everyone plays the feedback
α = −η (x − m) − D y. A player's value is quadratic in x − m and in y, with the Hessian

    [ P   Λ ]
    [ Λᵀ  S ]

One of N players who changes their control moves y by the share θ = 1/N of their own move, and x − m
by the rest. So their first-order condition is 1 − θ times that of a mean field player, plus θ times
that of a planner who has their cost. Its part on y gives the mean gain D, and its part on x − m the
gain η. No matrix's size depends on N.

The populations' P and Λ are stacked as in a mean field game. Each *large* decision maker, who has
θ > 0, has its own S, of which the row of the constant is not needed. All are solved as one matrix,

    [ P  Λ  ]
    [ 0  S₁ ]
    [ 0  S₂ ]    and so on.

Each of P, Λ and S takes the step of `riccati.py`, on its own `Jacobians`: the matrices A and B of
the drift, and M, W, L and N of the marginal costs. With a time step Δ, a control's condition has
the matrix J = N + Δ BᵀU B̄, where U is the discounted next value and B̄ is the control's whole effect
on the drift. J is called K in the condition for P. A step is *regular* if it has no pole and
everyone has a best response. A noise of affine size adds its variance, weighted by these values, to
each cost. Each regime has values of its own.

An argument `at` holds instants of the game's *clock*, which is the kind of time in which it is
solved: time steps, continuous time, or an infinite horizon. A *decider* is a player, a team or a
planner who minimises a cost.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import (
    AffineGame,
    Noises,
    block_diagonal,
    join_blocks,
)
from mfg_tf.exact.clocks import Equation
from mfg_tf.exact.riccati import (
    Breakdown,
    Jacobians,
    control_condition,
    has_no_pole,
    inverted,
    terms_under,
)
from mfg_tf.exact.switching import Switching
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import gradients
from mfg_tf.model.vectors import Vector
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import idle_control_penalty, is_positive
from mfg_tf.quadratic.deciders import Decider, deciders, per_control
from mfg_tf.quadratic.form import Cost, Form, Population


class _CoupledStep(NamedTuple):
    """The solution of everyone's first-order conditions at one step, in one regime."""

    jacobians: list[Jacobians]
    """The matrices of the conditions for P, for Λ and for the S, with the cost of the noise."""
    gain: Array
    """η."""
    mean_gain: Array
    """D."""
    inverse: Array
    """J⁻¹, where J is the matrix of the joint conditions on the mean controls."""
    curvatures: tuple[Array, Array, Array]
    """The matrix J of the conditions for P, for Λ and for the S, each on its own."""


class CoupledRiccati:
    """The `RiccatiEquation` of a coupled game.

    Its value is block diagonal, with a block for each regime. Its gain is [η D], with the regimes
    stacked one below another. With `zeroes_idle_controls`, a control that changes no cost is set to
    0, where otherwise its step would not be regular. A free control is idle in the last period if
    there is no terminal cost.
    """

    def __init__(self, game: AffineGame, zeroes_idle_controls: bool = False) -> None:
        self.game = game
        self.switching = Switching(game)
        self.regimes = [_RegimeRiccati(regime, zeroes_idle_controls) for regime in game.in_regimes]
        equations = [Equation(regime.coefficients, regime.terms) for regime in self.regimes]
        equation = self.switching.backward(equations)
        self.coefficients = equation.coefficients
        self.terms = equation.terms

    def at_horizon(self, penalty: Array | float = 0.0) -> Array:
        """Returns the value at the horizon.

        A `penalty` `[dim, 1]` adds to everyone's terminal cost of each coordinate's square.
        """
        return block_diagonal([regime.at_horizon(penalty) for regime in self.regimes])

    def _steps(
        self, next_value: Array, coefficients: Sequence[Array]
    ) -> list[tuple["_RegimeRiccati", _CoupledStep]]:
        """Solves each regime's conditions, against the next value that is expected from there."""
        expected_values = self.switching.expected(next_value)
        by_regime = self.switching.split_coefficients(coefficients)
        return [
            (regime, regime.step(value, matrices))
            for regime, value, matrices in zip(
                self.regimes, expected_values, by_regime, strict=True
            )
        ]

    def gain(self, next_value: Array, *coefficients: Array) -> tuple[Array, Array]:
        """Returns [η D] at each instant, and whether every regime's step there is regular."""
        steps = self._steps(next_value, coefficients)
        by_regime = (join_blocks(step.gain, step.mean_gain) for _, step in steps)
        gains = join_blocks(*by_regime, axis=-2)
        is_regular = np.all([regime.is_regular(step) for regime, step in steps], axis=0)
        return gains, is_regular & np.isfinite(gains).all(axis=(1, 2))

    def population_without_best_response(
        self, next_value: Array, *coefficients: Array
    ) -> Population | None:
        """Returns a population whose cost-to-go is not strictly convex at this step, if any."""
        with np.errstate(all="ignore"):
            steps = self._steps(next_value, coefficients)
            checks = [check for regime, step in steps for check in regime.convexity(step)]
        return next((population for population, is_convex in checks if not is_convex.all()), None)

    def feedback(self, gains: Array) -> tuple[Array, Array]:
        """Splits the gain [η D] into η and D."""
        return gains[..., : self.game.form.dim], gains[..., self.game.form.dim :]


def explain_breakdown(riccati: CoupledRiccati, breakdown: Breakdown) -> tuple[str, str]:
    """Returns the cause of a breakdown and a remedy, for the user."""
    form = riccati.game.form
    when = form.horizon.at(breakdown.time)
    if not breakdown.step:  # No single step failed: the value blew up in continuous time.
        cause = f"this game has no affine Markov equilibrium: its Riccati equations blow up{when}"
        return cause, "weigh the controls more, weaken the couplings"
    value, *coefficients = breakdown.step
    population = riccati.population_without_best_response(value, *coefficients)
    if population is None:
        cause = (
            "this game has no Markov equilibrium, or infinitely many: the players' conditions "
            f"do not determine their controls{when}"
        )
        return cause, "weaken the couplings"
    cost = population.running
    shape, opposite = ("concave", "cost") if cost.is_reward else ("convex", "reward")
    cause = (
        f"{cost.key}: a player has no best response{when}, or many, since the cost-to-go is "
        f"not strictly {shape} in {', '.join(population.controls)}"
    )
    # The running cost may have the wrong sign if the step fails whatever the next value is. A value
    # of 0 tests that cost alone. Under multiplicative noise, a convex value may bound a control.
    trial_values = [0 * value]
    if form.needs_joint_moments:
        trial_values.append(riccati.at_horizon(1.0)[None])
    remedy = "weigh the control more"
    if all(
        riccati.population_without_best_response(trial, *coefficients) is population
        for trial in trial_values
    ):
        remedy = f"if this is a {opposite}, write it under running_{opposite}; otherwise {remedy}"
    return cause, remedy


class _RegimeRiccati:
    """The coupled equations within one regime.

    An array that belongs to the S has an extra axis, before its rows, for the large decision
    makers.
    """

    def __init__(self, game: AffineGame, zeroes_idle_controls: bool) -> None:
        form = game.form
        self.zeroes_idle_controls = zeroes_idle_controls
        self.game = game
        self.dim = form.dim
        self.large = [decider for decider in deciders(form) if decider.mean_share]
        # These masks select each large decision maker's controls and states.
        self.control_masks = np.zeros([len(self.large), form.controls, 1])
        self.state_masks = np.zeros([len(self.large), 1, form.dim, 1])
        # These columns hold the θ of each control's owner, in the conditions for D and for η. The
        # two differ only for a team, whose members' deviations from their mean move no mean.
        self.mean_shares, self.gain_shares = np.zeros([2, form.controls, 1])
        # These two masks are 1 where a control has the same large owner as a state or a control.
        self.own_states = np.zeros([form.controls, form.dim])
        for i, decider in enumerate(self.large):
            self.control_masks[i, decider.controls] = 1
            self.state_masks[i, 0, decider.states] = 1
            self.mean_shares[decider.controls] = decider.mean_share
            self.gain_shares[decider.controls] = decider.gain_share
            self.own_states[decider.controls, decider.states] = 1
        self.own_controls = np.sum(self.control_masks * self.control_masks.mT, axis=0)
        # A major player's x is its m. Adding this to the condition on its gain makes that η = 0.
        is_major = [population.players == 1 for population in form.populations]
        self.major_diagonal = np.diag(per_control(form, is_major)[:, 0])
        self.members = [populations_of(form, decider) for decider in self.large]
        self.running_gradients = [
            _gradient_in_means(form, [member.running for member in group]) for group in self.members
        ]
        self.terminal_gradients = [
            _gradient_in_means(form, [member.terminal for member in group])
            for group in self.members
        ]

    def at_horizon(self, penalty: Array | float) -> Array:
        """Returns the stacked P, Λ and S of the terminal costs, with a `penalty` on each square."""
        game, dim = self.game, self.dim
        on_means = penalty * np.eye(dim, dim + 1)
        # Neither a factor, which all players share, nor a major player's state (whose share in the
        # mean is 1) ever deviates from its mean.
        can_deviate = (np.arange(dim)[:, None] < game.form.states) & (game.form.shares < 1)
        on_states = can_deviate * on_means
        S = [
            game.slopes(gradient, None).means[0, :dim] + on_means
            for gradient in self.terminal_gradients
        ]
        P = game.terminal_hessian[0] + on_states[:, :dim]
        terminal_slope = game.conditions[3]  # This is g in the terminal cost ½ xᵀG x + gᵀx.
        Lambda = game.terminal_costate(terminal_slope) + on_states
        return _stack_values(P, Lambda, np.reshape(S, [-1, dim, dim + 1]))

    def coefficients(self, at: Array) -> list[Array]:
        """Lists the `Jacobians` for P, Λ and the S, then the `Noises`, and last the joint N.

        That N is the matrix of the conditions on the mean controls, with Δ = 0 and no noise.
        """
        game, dim, controls = self.game, self.dim, self.game.form.controls
        mean = game.mean_jacobians(at)
        # The coefficients of a cost's gradient in (m, ā) are the blocks of its Hessian.
        on_y, on_a, _, _ = game.stacked_slopes(self.running_gradients, dim + controls, at)
        A_bar, B_bar = mean.drift[:, None], mean.control_matrix[:, None]
        large = Jacobians(
            A_bar,
            B_bar,
            A_bar[..., :-1, :-1],
            B_bar[..., :-1, :],
            state_by_mean=on_y[:, :, :dim],
            state_by_control=on_a[:, :, :dim],
            control_by_mean=on_y[:, :, dim:],
            control_by_control=on_a[:, :, dim:],
        )
        N = self._blend(mean.control_by_control, large.control_by_control)
        player = Jacobians.of_player(game.matrices(at))
        return [*player, *mean, *large, *game.varying_noises(at), N]

    def _blend(self, selfish: Array, as_planners: Array) -> Array:
        """Weights each control's `selfish` row by 1 − θ, and its owner's row as a planner by θ."""
        owners = np.sum(self.control_masks * as_planners, axis=-3)
        return (1 - self.mean_shares) * selfish + self.mean_shares * owners

    def _discounted_values(self, next_value: Array) -> tuple[Array, Array, Array]:
        """Unstacks P, Λ and the S, each times the discount factor of one step."""
        dim = self.dim
        U = self.game.gamma * next_value
        S = U[..., dim:, dim:].reshape(*U.shape[:-2], len(self.large), dim, dim + 1)
        return U[..., :dim, :dim], U[..., :dim, dim:], S

    def _with_noise_terms(
        self, coefficients: Sequence[Array], values: tuple[Array, ...]
    ) -> list[Jacobians]:
        """Returns the `Jacobians` for P, Λ and the S, with the Itô terms of the noises added.

        A noise of size σ, in a value whose Hessian is V, adds ½ σᵀV σ to the running cost. As σ is
        affine, that changes the matrices M, W, L and N of each set of conditions.
        """
        noises = Noises(*coefficients[-1 - len(Noises._fields) : -1])
        noiseless = split_jacobians(coefficients)
        is_common = noises.is_common
        if not is_common.size:
            return noiseless
        P, Lambda, S = (value[..., None, :, : self.dim] for value in values)
        # In a large decision maker's value, the share θ of a private noise's variance moves the
        # mean, and the rest moves the deviations of the states that they pay for.
        shares = self.game.form.shares
        through_deviations = (1 - shares) * self.state_masks * P[..., None, :, :, :]
        private_S = through_deviations + shares * S * (shares.T > 0)
        large_S = np.where(is_common[..., None, :, :, :], S, private_S)
        on_player = noises.on_deviation, noises.on_control
        on_means = noises.on_means, noises.on_mean_controls
        on_y, on_a = (matrix[..., None, :, :, :] for matrix in on_means)
        # Each set of conditions gains leftᵀ V right, for each pair of coefficients of the noise.
        products = (
            (on_player, P, on_player),
            (on_player, np.where(is_common, Lambda, P), on_means),
            ((on_y[..., :-1], on_a), large_S, (on_y, on_a)),
        )
        with_noise = []
        for jacobians, (lefts, V, rights) in zip(noiseless, products, strict=True):
            ito_terms = (np.sum(left.mT @ V @ right, axis=-3) for left in lefts for right in rights)
            with_noise.append(Jacobians(*jacobians[:4], *map(np.add, jacobians[4:], ito_terms)))
        return with_noise

    def step(self, next_value: Array, coefficients: Sequence[Array]) -> _CoupledStep:
        """Solves everyone's first-order conditions for η and D, given the next step's value."""
        values = self._discounted_values(next_value)
        jacobians = self._with_noise_terms(coefficients, values)
        conditions = [
            control_condition(matrices, value, self.game.clock.step)
            for matrices, value in zip(jacobians, values, strict=True)
        ]
        if self.zeroes_idle_controls:
            for i, condition in enumerate(conditions):
                penalty = idle_control_penalty(condition.curvature, condition.slope)
                conditions[i] = condition._replace(curvature=condition.curvature + penalty)
        player, mean, large = conditions
        K, J = player.curvature, mean.curvature
        # In the condition for η, a player's effect through x − m has the weight 1 − θ, and their
        # effect through the mean has the weight θ.
        theta = self.gain_shares
        on_gain = (1 - theta) * K + theta * self.own_controls * J.mT + self.major_diagonal
        slope = (1 - theta) * player.slope + theta * self.own_states * mean.costate_by_control.mT
        gain = inverted(on_gain) @ slope
        inverse = inverted(self._blend(J, large.curvature))
        mean_gain = inverse @ self._blend(mean.slope, large.slope)
        return _CoupledStep(jacobians, gain, mean_gain, inverse, (K, J, large.curvature))

    def terms(self, next_value: Array, *coefficients: Array) -> Terms:
        """Returns the terms of one backward step of the stacked P, Λ and S."""
        step = self.step(next_value, coefficients)
        player, mean, large = step.jacobians
        gain, D = step.gain, step.mean_gain
        P = terms_under(player, gain, gain.mT)
        Lambda = terms_under(mean, D, gain.mT)
        S = terms_under(large, D[..., None, :, :], D[..., None, :, : self.dim].mT)
        left = block_diagonal([P.left, *[S.left[..., 0, :, :]] * len(self.large)])
        source = _stack_values(P.source, Lambda.source, S.source)
        return Terms(source, left, block_diagonal([P.right, Lambda.right]))

    def is_regular(self, step: _CoupledStep) -> Array:
        """Whether each instant's conditions have no pole, and everyone has a best response."""
        _, mean, large = step.jacobians
        N = self._blend(mean.control_by_control, large.control_by_control)
        is_solvable = has_no_pole(step.inverse, N, may_cross=self.game.form.is_discrete_time)
        is_convex = np.all([flags for _, flags in self.convexity(step)], axis=0)
        return is_solvable & is_convex

    def convexity(self, step: _CoupledStep) -> list[tuple[Population, Array]]:
        """Checks that each decision maker's cost-to-go is strictly convex in their own controls.

        Each check is returned as a population to blame, and a flag for each instant. A team is
        checked both in its mean control and in its members' deviations from it.
        """
        K, J, large_J = step.curvatures
        form = self.game.form
        hessians = []
        for i, (_, _, controls, theta, _) in enumerate(self.large):
            # A change of control moves x − m by the share 1 − θ of its effect, and m by θ.
            hessian = (1 - theta) ** 2 * K + theta * (1 - theta) * (J + J.mT)
            hessian = hessian + theta**2 * large_J[:, i]
            hessians.append((self.members[i][0], hessian[:, controls, controls]))
        for population, (_, controls) in zip(form.populations, form.blocks, strict=True):
            # A mean field player, or a team's member, can deviate without moving the mean.
            if population.players > 1 and not self.gain_shares[controls].any():
                hessians.append((population, K[:, controls, controls]))
        count = len(step.mean_gain)
        return [
            (population, np.broadcast_to(is_positive(hessian), count))
            for population, hessian in hessians
        ]


def populations_of(form: Form, decider: Decider) -> list[Population]:
    """Returns the populations whose costs the `decider` pays."""
    return [population for population in form.populations if population.key in decider.keys]


def split_jacobians(coefficients: Sequence[Array]) -> list[Jacobians]:
    """Extracts the first regime's `Jacobians` for P, Λ and the S, which have no noise terms."""
    count = len(Jacobians._fields)
    return [Jacobians(*coefficients[i * count : (i + 1) * count]) for i in range(3)]


def _gradient_in_means(form: Form, costs: list[Cost]) -> Vector:
    """Differentiates the sum of the `costs` in m and ā, after setting x = m and α = ā."""
    total = reduce(tensors.plus, (cost.at_means for cost in costs))
    parts = gradients(total, list(form.symbols.means.values()))
    return Vector([(costs[0].key, part) for part in parts])


def _stack_values(P: Array, Lambda: Array, S: Array) -> Array:
    """Builds the one matrix that holds P, Λ and the S `[…, decision makers, dim, dim + 1]`."""
    *leading, count, dim, _ = S.shape
    stacked = np.zeros([*leading, (1 + count) * dim, 2 * dim + 1])
    stacked[..., :dim, :dim] = P
    stacked[..., :dim, dim:] = Lambda
    stacked[..., dim:, dim:] = S.reshape(*leading, count * dim, dim + 1)
    return stacked
