"""Second moments of an affine game with multiplicative noise, jumps or Markov regimes.

In such a game the players' dispersion is random and depends on the population's mean m, so the
moments of m and of the *gap* x − m, for a player's state x, cannot be solved apart. They are the
second moments of

    w = (x − m, m − c, 1),        dw = C_i w dt + Σ_j G_ij w dW_j        in regime i

The W_j are independent Brownian motions or compensated jumps, with unit variance per unit time.
The centre c is E m, so that a small variance about a distant mean is not lost to cancellation. As
for any Markov jump linear system, Z_i = E[w wᵀ; regime i] solves the coupled Lyapunov equations

    Z_i′ = C_i Z_i + Z_i C_iᵀ + Σ_j G_ij Z_i G_ijᵀ + Σ_l Q[l, i] Z_l

Q is the generator of the chain of regimes, and E[z; regime i] is the expectation of z times the
indicator of that regime. On time steps Δ, the corresponding recursion is solved. The feedback's
matrices stack the rows of all the regimes, and y is short for (m, 1).

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
*clock* is the kind of time in which it is solved: time steps, continuous time, or an infinite
horizon. An argument `at` holds instants of that clock. The law's *spread* is the covariance of the
gap. The game's `form.shares` are the weights 1/N of one player in each coordinate of the mean.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import (
    AffineGame,
    FeedbackGains,
    block_diagonal,
    ito_term,
    join_blocks,
    zero_padded,
)
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.law import Law
from mfg_tf.exact.switching import Switching, in_first_regime
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.form import Form

MAX_JOINT_MOMENTS = 2000
"""The most second moments that are solved for with an infinite horizon. They are then one dense
linear system, whose cost grows with the cube of their number."""


def moment_count(states: int, dim: int, regimes: int) -> int:
    """Counts the distinct second moments of a gap with `states` entries and a mean with `dim`."""
    return regimes * (states * (states + 1) + (dim + 1) * (dim + 2)) // 2


def over_regimes(drifts: Sequence[Array], rates: Array, step: float) -> Array:
    """Returns the drift matrix of the stacked E[z; regime], from the drift matrix of z in each.

    `rates` is Q. Over a `step` Δ > 0, z moves in the current regime, and then the chain moves.
    """
    within_regimes = block_diagonal(drifts)
    switches = np.kron(rates.T, np.eye(drifts[0].shape[-1]))
    return within_regimes + switches + step * switches @ within_regimes


def initial_second_moments(form: Form, centre: Array) -> Array:
    """Returns E[w wᵀ] at time 0. The mean of N players has 1/N of a player's initial covariance."""
    n = form.states
    expectation = np.append(form.initial.mean - centre, 1)
    mean_covariance = form.shares * form.initial.covariance
    gap_covariance = form.initial.covariance - mean_covariance
    mean_moments = zero_padded(mean_covariance, 1, 1) + np.outer(expectation, expectation)
    return block_diagonal([gap_covariance[:n, :n], mean_moments])


class MomentSystem:
    """The coupled Lyapunov equations with constant coefficients, vectorised as one linear system.

    The unknowns are the entries in the upper triangle of each Z_i that can differ from 0, one
    regime after another. `entries` holds their rows and their columns. `rates` is Q, and a `step`
    of 0 is continuous time.
    """

    def __init__(self, form: Form, rates: Array, step: float) -> None:
        self.form = form
        self.rates = rates
        self.step = step
        n, size = form.states, form.states + form.dim + 1
        rows, columns = np.triu_indices(size)
        # A gap is uncorrelated with the means, and a major player has no gap.
        can_be_nonzero = np.append(form.shares[:n, 0] < 1, np.ones(size - n, bool))
        kept = ((rows < n) == (columns < n)) & can_be_nonzero[rows] & can_be_nonzero[columns]
        self.entries = rows[kept], columns[kept]

    def _product_weights(self, left: Array, right: Array) -> Array:
        """Returns the weights on the `entries` of a symmetric Z that give leftᵀ Z right.

        The vectors `left` and `right` may have leading axes. An entry above the diagonal also
        stands for its mirror image.
        """
        rows, columns = self.entries
        mirrored = (rows != columns) * left[..., columns] * right[..., rows]
        return left[..., rows] * right[..., columns] + mirrored

    def _kronecker(self, left: Array, right: Array) -> Array:
        """Returns the matrix of Z ↦ left Z rightᵀ on the `entries` of a symmetric Z."""
        rows, columns = self.entries
        return self._product_weights(left[rows], right[columns])

    def operator(self, drifts: Sequence[Array], noises: Sequence[Array]) -> Array:
        """Returns the system's matrix, from each regime's C `[w, w]` and G `[noises, w, w]`."""
        operators = []
        for C, regime_noises in zip(drifts, noises, strict=True):
            identity = np.eye(len(C))
            from_drift = self._kronecker(C, identity + self.step * C) + self._kronecker(identity, C)
            operators.append(sum((self._kronecker(G, G) for G in regime_noises), from_drift))
        return over_regimes(operators, self.rates, self.step)

    def start(self, centre: Array) -> Array:
        """Returns the unknowns at time 0."""
        return in_first_regime(self.form, initial_second_moments(self.form, centre)[self.entries])

    def products(self, left: Array, right: Array) -> Array:
        """Returns the weights on the unknowns that give E[(left w) (right w)], output by output.

        `left` and `right` are `[regimes, outputs, w]`, and the result is `[outputs, unknowns]`.
        """
        return np.hstack(list(self._product_weights(left, right)))

    def matrices(self, unknowns: Array) -> Array:
        """Unpacks a vector of unknowns into the symmetric matrices Z_i, as `[regimes, w, w]`."""
        rows, columns = self.entries
        size = self.form.states + self.form.dim + 1
        moments = np.zeros([len(self.rates), size, size], unknowns.dtype)
        moments[:, rows, columns] = moments[:, columns, rows] = unknowns.reshape(len(moments), -1)
        return moments


def _spread_from(form: Form, moments: Array) -> Array:
    """Extracts the covariance `[instants, dim, dim]` of x − m from the `moments` E[w wᵀ]."""
    n = form.states
    return zero_padded(moments[:, :n, :n], form.dim - n, form.dim - n)


class _ConditionalLaw(Law):
    """The moments conditional on one `regime`: Z_i divided by the probability of that regime."""

    def __init__(self, joint_law: "JointMomentLaw", regime: int) -> None:
        self.joint_law = joint_law
        self.regime = regime
        super().__init__(joint_law.game.in_regimes[regime], joint_law.regime_laws[regime].feedback)

    @cached_property
    def game(self) -> AffineGame:
        """The regime's game. A variance in a cost is replaced by its expectation in this regime,
        which is exact for a cost that is linear in it."""
        if self.joint_law.form.chain and self.form.variances:
            return self._game.with_spread(self.spread)
        return self._game

    def _joint_moments(self, at: Array) -> Array:
        """Returns Z_i = E[w wᵀ; regime]."""
        return self.joint_law.switching.blocks(self.joint_law.second_moments(at))[self.regime]

    def _moments(self, at: Array) -> Array:
        """Returns E[w wᵀ | regime], or 0 if the regime cannot occur."""
        moments = self._joint_moments(at)
        probability = moments[:, -1:, -1:]
        return moments / np.where(probability > 0, probability, np.inf)

    def probability(self, at: Array) -> Array:
        """Returns the regime's probability, which is the last entry of Z_i since w ends in 1."""
        return self._joint_moments(at)[:, -1, -1]

    @cached_property
    def spread(self) -> Curve:
        """The expected covariance of the gap, given the regime."""
        return lambda at: _spread_from(self.form, self._moments(at))

    @cached_property
    def mean(self) -> Curve:
        """E[y | regime], which is the centre plus the conditional expectation of m − c."""
        n = self.form.states
        return lambda at: self.joint_law.mean(at) + zero_padded(self._moments(at)[:, n:-1, -1:], 1)

    @cached_property
    def covariance(self) -> Curve:
        """The covariance of m, given the regime."""

        def values(at: Array) -> Array:
            moments = self._moments(at)[:, self.form.states :, self.form.states :]
            return moments[:, :-1, :-1] - moments[:, :-1, -1:] * moments[:, -1:, :-1]

        return values


class JointMomentLaw(Law):
    """The moments over time, from the coupled Lyapunov equations.

    The first moments are solved first, since they give the centre. The `spread` is the expected
    covariance of the gap, and like the `mean` and the `covariance` it is taken over all regimes.
    """

    @cached_property
    def switching(self) -> Switching:
        """The chain of regimes, which couples their equations."""
        return Switching(self._game)

    @cached_property
    def game(self) -> AffineGame:
        """The game, supplied with a spread that is solved for only if it is evaluated."""
        return self._game.with_spread(self._game.spread or (lambda at: self.spread(at)))

    @cached_property
    def regime_laws(self) -> list[Law]:
        """Each regime's game with that regime's rows of the feedback, which give C_i and G_ij.

        A variance that appears in the dynamics is the deterministic one of an ordinary `Law`.
        """

        def rows_of(regime: int, curve: Curve) -> Curve:
            return lambda at: np.split(curve(at), self.switching.count, axis=1)[regime]

        return [
            Law(game, FeedbackGains(*(rows_of(regime, curve) for curve in self.feedback)))
            for regime, game in enumerate(self._game.in_regimes)
        ]

    @cached_property
    def conditional_laws(self) -> list[Law]:
        """The moments conditional on each regime."""
        return [_ConditionalLaw(self, regime) for regime in range(self.switching.count)]

    def closed(self, at: Array) -> Array:
        """Returns the closed-loop drift matrix of the stacked E[y; regime]."""
        drifts = [law.closed(at) for law in self.regime_laws]
        return over_regimes(drifts, self.switching.rates, self.clock.step)

    def propagate_mean(self, start: Array, is_late: bool = False) -> Curve:
        """Returns the stacked E[y; regime], from y = `start` in the first regime.

        With `is_late`, y is `start` at step 1, by when the chain has made one move.
        """
        transition = np.eye(self.switching.count)
        if is_late:
            transition = transition + self.switching.rates
        return super().propagate_mean(np.kron(transition[self.form.first_regime], start), is_late)

    @cached_property
    def _regime_means(self) -> Curve:
        """The vectors E[y; regime], stacked in one column."""
        return self.propagate_mean(np.append(self.form.initial.mean, 1))

    def _sum_over_regimes(self, stacked: Array) -> Array:
        return np.sum(np.split(stacked, self.switching.count, axis=1), axis=0)

    @cached_property
    def mean(self) -> Curve:
        """E y, over all regimes. Its part E m is the centre c."""
        return lambda at: self._sum_over_regimes(self._regime_means(at))

    def _centre_drift(self, at: Array) -> Array:
        """Returns the rate of change of (c, 1)."""
        return self._sum_over_regimes(self.closed(at) @ self._regime_means(at))

    def centred_dynamics(self, regime_law: Law, at: Array) -> tuple[Array, Array]:
        """Returns one regime's C `[instants, w, w]` and G `[instants, noises, w, w]`.

        Moving the origin of m to the centre changes only their last columns, the constants.
        """
        n = self.form.states
        drift, noises = regime_law.gap_and_mean_dynamics(at)
        centre = np.pad(self.mean(at), [(0, 0), (n, 0), (0, 0)])
        drift = join_blocks(drift[..., :-1], drift @ centre)
        drift[:, n:, -1:] -= self._centre_drift(at)
        return drift, join_blocks(noises[..., :-1], noises @ centre[:, None])

    @cached_property
    def second_moments(self) -> Curve:
        """The block-diagonal matrix of the Z_i."""

        def terms(moments: Array, C: Array, G: Array) -> Terms:
            return Terms(ito_term(G, moments), C, C.mT)

        def cancelling_sizes(regime_law: Law, at: Array) -> Array:
            """Returns the size of the terms that cancel in the drift of m − c.

            If m is not random they leave only rounding, which the solver must not try to resolve.
            """
            sizes = np.abs(regime_law.closed(at)) @ np.abs(self.mean(at))
            # This puts the sizes in the last column, which holds the moments E[(m − c) 1].
            sizes = zero_padded(sizes, 0, self.form.dim)[..., ::-1]
            return block_diagonal([np.zeros([self.form.states] * 2), sizes + sizes.mT])

        equations = [
            Equation(partial(self.centred_dynamics, law), terms, partial(cancelling_sizes, law))
            for law in self.regime_laws
        ]
        probabilities = np.diag(in_first_regime(self.form, np.ones(1)))
        start = np.kron(probabilities, initial_second_moments(self.form, self.form.initial.mean))
        inputs = [self._regime_means, *self.feedback]
        return self.clock.solve(self.switching.forward(equations), start, inputs=inputs)

    def _unconditional_moments(self, at: Array) -> Array:
        return np.sum(self.switching.blocks(self.second_moments(at)), axis=0)

    @cached_property
    def spread(self) -> Curve:
        """The expected covariance of the gap, over all regimes."""
        return lambda at: _spread_from(self.form, self._unconditional_moments(at))

    @cached_property
    def covariance(self) -> Curve:
        """The covariance of m over all regimes. It is exactly 0 if m is not random."""

        def values(at: Array) -> Array:
            n = self.form.states
            covariance = self._unconditional_moments(at)[:, n:-1, n:-1]
            return covariance if self.form.has_random_mean else 0 * covariance

        return values

    @property
    def curves(self) -> list[Curve]:
        """The gains and the solved moments, from which all the other curves follow."""
        return [*self.feedback, self._regime_means, self.second_moments]
