"""The mean and the covariances of a population that plays an affine feedback in an affine game.

The game, the feedback and these moments together are called a *law*, and `Law` holds them.

A player has the state x and the control α = −η (x − m) − D y, where m is the population's mean,
y = (m, 1), and η and D are the feedback's two gains. Apart from terms in the means, the player's
drift is A x + B α, and their private noise has the matrix Σ. With additive noise, the moments
solve one linear equation and two Lyapunov equations:

    μ′ = F μ                                            the expectation of y
    S′ = K S + S Kᵀ + (1 − 1/N) Σ Σᵀ,   K = A − B η     the *spread*, or covariance of x − m
    V′ = F V + V Fᵀ + E Eᵀ + Σ Σᵀ / N                   the covariance of m

F is the closed-loop drift matrix of y, or in the last line its block on m, and E is the matrix of
the common noise. N is the number of players, which may be infinite. If it is finite, m is their
empirical mean. The column `form.shares` holds 1/N for each coordinate. The difference x − m is
called a player's *gap*.

A *clock* is the kind of time in which the game is solved: time steps, continuous time, or an
infinite horizon. It solves these equations, or their versions in that kind of time.
"""

from collections.abc import Sequence
from functools import cached_property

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
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.gaussian_quadrature import sigma_offsets


def solve_gap_covariance(game: AffineGame, gain: Curve) -> Curve:
    """Solves the Lyapunov equation for S, the players' covariance about their mean.

    It depends on the `gain` η alone, as the means and the common noise move all players alike.
    """

    def coefficients(at: Array) -> Terms:
        closed_loop = game.deviation_drift(at, gain)
        return Terms(game.gap_noise_covariance(at), closed_loop, closed_loop.mT)

    start = (1 - game.form.shares) * game.form.initial.covariance
    return game.clock.solve(Equation(coefficients), start, inputs=[gain])


class Law:
    """The first two moments of the population over time. Each is solved when it is first used.

    They are the `mean` μ of y, the `covariance` V of m, and the players' `spread` S. Central
    moments are solved for, so that a small variance about a distant mean is not lost to
    cancellation. A common noise that is not affine in m is evaluated along the expected path of m,
    which makes V a first-order approximation.

    An argument `at` holds instants of the game's clock, and results have them as their first axis.
    """

    def __init__(
        self, game: AffineGame, feedback: FeedbackGains, spread: Curve | None = None
    ) -> None:
        self.feedback = feedback
        self.clock = game.clock
        self.form = game.form
        self.first_instant = game.clock.instants(np.zeros(1))
        """The instant of time 0, as an array of one entry."""
        self._game = game
        self._spread = spread

    @cached_property
    def spread(self) -> Curve:
        """The covariance S of a player's gap x − m, as `[instants, dim, dim]`."""
        return self._spread or solve_gap_covariance(self._game, self.feedback.gain)

    @cached_property
    def game(self) -> AffineGame:
        """The game, supplied with this law's spread if its formulas depend on variances."""
        needs_spread = self.form.variances and not self._game.spread
        return self._game.with_spread(self.spread) if needs_spread else self._game

    @property
    def conditional_laws(self) -> list["Law"]:
        """The law conditional on each regime. A game without regimes lists only this law."""
        return [self]

    def probability(self, at: Array) -> Array:
        """Returns the probability of the regime that this law is conditional on, if any, or 1."""
        return np.ones(len(at))

    def gap_and_mean_dynamics(self, at: Array) -> tuple[Array, Array]:
        """Returns the matrices C and G[j] of dw = C w dt + Σ_j G[j] w dW[j], for w = (x − m, y).

        The W[j] are independent and have unit variance per unit time. The game's private noises
        come first and then its common ones. If some population is finite, a second such list
        follows, for the part of each private noise that moves the empirical mean. There are no
        noises at all if the game's noise is additive.

        The shapes are `[instants, w, w]` and `[instants, noises, w, w]`.
        """
        n, shares = self.form.states, self.form.shares
        noises = self.game.varying_noises(at)
        by_gap, by_mean = noises.under(*self.feedback.at(at))
        is_private = 1 - noises.is_common
        # A private noise has the share 1/N of its variance in the mean of N players, and the rest
        # in their gaps. The two parts are uncorrelated.
        gap_rows = join_blocks(by_gap[..., :n], is_private * np.sqrt(1 - shares) * by_mean)
        gap_rows = gap_rows[..., :n, :]
        mean_rows = np.pad(by_mean, [(0, 0), (0, 0), (0, 1), (n, 0)])
        noise_lists = [join_blocks(gap_rows, noises.is_common * mean_rows, axis=-2)]
        if shares.any():
            private_mean_rows = is_private * np.sqrt(zero_padded(shares, 1)) * mean_rows
            noise_lists.append(join_blocks(0 * gap_rows, private_mean_rows, axis=-2))
        gap_drift = self.gap_drift(at)[:, :n, :n]
        return block_diagonal([gap_drift, self.closed(at)]), join_blocks(*noise_lists, axis=1)

    def cost_arguments(self, at: Array) -> Array:
        """Returns the matrix that maps w = (x − m, y) to a running cost's arguments (x, y, α, ā).

        Here ā is the mean control. The first rows, for (x, y), are `states_from_gap`.
        """
        gain, mean_gain = self.feedback.at(at)
        gain = gain[..., : self.form.states]
        control, mean_control = join_blocks(-gain, -mean_gain), join_blocks(0 * gain, -mean_gain)
        return join_blocks(self.states_from_gap[None], control, mean_control, axis=-2)

    @cached_property
    def states_from_gap(self) -> Array:
        """The matrix that maps w = (x − m, y) to (x, y), which are a terminal cost's arguments."""
        n = self.form.states
        matrix = np.eye(n + self.form.dim + 1)
        matrix[:n, n : 2 * n] = np.eye(n)
        return matrix

    def closed(self, at: Array) -> Array:
        """Returns F, the closed-loop drift matrix of y, as `[instants, dim + 1, dim + 1]`."""
        drift, control_matrix = self.game.dynamics(at)
        return drift - control_matrix @ self.feedback.mean_gain(at)

    def mean_drift(self, at: Array) -> Array:
        """Returns the block of F on m, which is the drift matrix of m less its expectation."""
        return self.closed(at)[:, :-1, :-1]

    def gap_drift(self, at: Array) -> Array:
        """Returns K = A − B η, the drift matrix of a player's gap x − m."""
        return self.game.deviation_drift(at, self.feedback.gain)

    def centred_drift(self, at: Array) -> Array:
        """Returns the closed-loop drift matrix of the centred vector (m − its expectation, 1)."""
        return zero_padded(self.mean_drift(at), 1, 1)

    @cached_property
    def mean(self) -> Curve:
        """The expectation of y, as a column `[instants, dim + 1, 1]`."""
        return self.propagate_mean(np.append(self.form.initial.mean, 1))

    def propagate_mean(self, start: Array, is_late: bool = False) -> Curve:
        """Solves y′ = F y from y = `start`, and returns y as a column.

        With `is_late`, y is 0 at step 0 and is `start` at step 1. That is how a shock at time 0
        arrives in discrete time.
        """
        zero = np.zeros([1, 1, 1])
        column = start[:, None]

        def coefficients(at: Array) -> Terms:
            source = (at == 0)[:, None, None] * column / self.clock.step if is_late else zero
            return Terms(source, self.closed(at), zero)

        # The solver's mesh must resolve the curves on which F depends.
        inputs = [self.feedback.mean_gain, self.game.spread or self.feedback.gain]
        initial = 0 * column if is_late else column
        return self.clock.solve(Equation(coefficients), initial, inputs=inputs)

    def shocks(self, at: Array) -> Array:
        """Returns E Eᵀ + Σ Σᵀ / N, the covariance per unit time of the noise in m, at y = μ."""
        loading = self.game.loading(at, self.mean(at)[:, :-1, 0])
        Sigma = self.game.matrices(at).Sigma
        return loading.mT @ loading + self.form.shares * Sigma @ Sigma.mT

    @cached_property
    def covariance(self) -> Curve:
        """The covariance V of the population's mean m, as `[instants, dim, dim]`."""
        start = self.form.shares * self.form.initial.covariance
        if not self.form.has_random_mean:
            return lambda at: np.zeros([len(at), *start.shape])
        return self._solve_covariance(start)

    def _solve_covariance(self, start: Array, extra_source: Array | float = 0.0) -> Curve:
        """Solves the Lyapunov equation for V from `start`.

        The equation's source is its part that is free of F. It gains the `extra_source`, and also
        G V Gᵀ for each common noise whose size is affine in m with the slope G.
        """
        game = self.game
        # A noise that is not even affine is only evaluated at the expected m, in `shocks`.
        is_multiplicative = game.has_affine_noise and not game.has_additive_noise

        def coefficients(at: Array) -> tuple[Array, ...]:
            slopes = [game.noises(at).on_means[..., :-1]] if is_multiplicative else []
            return self.shocks(at) + extra_source, self.mean_drift(at), *slopes

        def terms(covariance: Array, source: Array, closed_loop: Array, *slopes: Array) -> Terms:
            for G in slopes:
                source = source + ito_term(G, covariance)
            return Terms(source, closed_loop, closed_loop.mT)

        return self.clock.solve(Equation(coefficients, terms), start, inputs=[self.mean])

    @property
    def curves(self) -> list[Curve]:
        """All the curves that define this law. A mesh that resolves them resolves the law."""
        return [*self.feedback, self.spread, self.mean, self.covariance]

    @property
    def has_one_path(self) -> bool:
        """Whether no common noise acts, so that m keeps to one path that is known in advance."""
        return not self.game.has_noise

    def cost_weights(self, at: Array, widths: Array) -> Array:
        """Returns the weights that total a running cost, from a quadrature rule on the clock."""
        return self.form.horizon.weights(self.clock.times(at), widths, self.form.discount)

    def solve_best_response(
        self, best: Equation, played: Equation, terminal: Array, inputs: Sequence[Curve]
    ) -> Curve:
        """Solves the Riccati equation of the `best` response, from the `terminal` value.

        `played` is the Lyapunov equation for the value of keeping to this law's feedback, which an
        iterative solver may start from.
        """
        return self.game.solve_backward(best, terminal, inputs)

    def sigma_points(self, at: Array) -> Array:
        """Returns equally weighted values `[instants, points, dim + 1]` of y that have its moments.

        Their average is exact for any quadratic function of y.
        """
        mean = self.mean(at).mT
        covariance = self.covariance(at)
        return mean + zero_padded(sigma_offsets(covariance), 0, 1) if covariance.any() else mean
