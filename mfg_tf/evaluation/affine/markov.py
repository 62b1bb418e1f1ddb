"""The best reply of someone who moves the means: one of N players, a major player or a team.

They add δ to the control that they play. That moves the mean control by θ δ, and their own gap
x − m by the rest, and everyone else's feedback answers. So they solve a control problem on
w = (x − m, y), with their cost as it was written.
"""

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.evaluation.affine.replies import Control, Reply, best_control, minimised
from mfg_tf.game.affine import side_by_side, widened
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.deciders import Decider, deciders
from mfg_tf.game.law import Law
from mfg_tf.game.steady import Occupation
from mfg_tf.game.values import CostHessian
from mfg_tf.numerics.collocation import Terms


class _Deviator:
    """Someone whose share in the mean is θ = `decider.on_mean`."""

    def __init__(self, law: Law, decider: Decider) -> None:
        self.law, self.decider, game, form = law, decider, law.game, law.form
        self.running, terminal = (
            CostHessian(game, [getattr(one, when) for one in decider.populations])
            for when in ("running", "terminal")
        )
        self.gap = np.eye(form.dim)[:, decider.states]
        """From their own states to all the coordinates, and likewise for the controls."""
        self.own = np.eye(form.controls)[:, decider.controls]
        self.count, dim = self.gap.shape[1], form.dim
        on_y = np.eye(self.count + dim + 1)[self.count :]
        self.places = np.vstack([(widened(self.gap, 0, dim + 1) + on_y[:-1])[: form.states], on_y])
        """(x, y) on w."""
        rows = len(self.places)
        value = (self.places.T @ terminal(None)[0, :rows, :rows] @ self.places)[:-1]
        if isinstance(law, Occupation):  # Policy iteration starts from the value of δ = 0.
            value = self._solve(value, is_best=False)(game.end)[0]
        self.value = self._solve(value, is_best=True)

    def _solve(self, last: Array, is_best: bool) -> Curve:
        law, size = self.law, len(last)

        def terms(value: Array, *coefficients: Array) -> Terms:
            problem, later, G = (
                Control(*coefficients[:-1]),
                law.game.gamma * value,
                coefficients[-1],
            )
            source, left, right = (
                minimised(problem, later, law.clock.step)
                if is_best
                else (problem.H, problem.F[..., :size, :size].mT, problem.F)
            )
            shaken = G[..., :size].mT @ later[..., None, :, :size] @ G
            return Terms(source + np.sum(shaken, axis=-3), left, right)

        def cancelling(at: Array) -> Array:
            moves = np.abs(self._moves(at))[..., : size + 1]
            return np.asarray(moves[..., :size].mT @ np.abs(self.running(at)) @ moves)

        equation = Equation(lambda at: (*self.problem(at), self._noises(at)), terms, cancelling)
        inputs = [*law.feedback, law.spread]
        return law.clock.solve(
            equation, last, is_backward=True, discount=law.form.discount, inputs=inputs
        )

    def _moves(self, at: Array) -> Array:
        """(x, y, α, ā) on (w, δ)."""
        gain, mean_gain = (one(at) for one in self.law.feedback)
        own = side_by_side(-gain @ self.gap, -mean_gain, self.own[None])
        mean = side_by_side(0 * gain @ self.gap, -mean_gain, self.decider.on_mean * self.own[None])
        return side_by_side(widened(self.places, 0, self.own.shape[1])[None], own, mean, axis=-2)

    def problem(self, at: Array) -> Control:
        law, theta, n, moves = self.law, self.decider.on_mean, self.count, self._moves(at)
        (A, B, *_), size = law.game.matrices(at), n + law.form.dim + 1
        drift, apart = np.zeros([len(at), size, size]), A - B @ law.feedback.gain(at)
        drift[:, :n, :n], drift[:, n:, n:] = self.gap.T @ apart @ self.gap, law.closed(at)
        pushes = (1 - theta) * self.gap.T @ B, theta * law.game.dynamics(at)[1][:, :-1]
        cost = moves.mT @ self.running(at) @ moves
        H, L, N = cost[:, : size - 1, :size], cost[:, size:, :size], cost[:, size:, size:]
        return Control(drift, side_by_side(*pushes, axis=-2) @ self.own, H, L, N)

    def _noises(self, at: Array) -> Array:
        """`[instants, noises, ·, ·]` on w: those whose size follows the means."""
        game, n, dim = self.law.game, self.count, self.law.form.dim
        if game.has_additive_noise:
            return np.zeros([1, 0, n + dim, n + dim + 1])
        level = game.loading(at, np.zeros([len(at), dim]))
        on_y = side_by_side(game.loading_slopes(at), level[..., None])
        return np.pad(on_y, [(0, 0), (0, 0), (n, 0), (n, 0)])

    def reply(self, at: Array) -> tuple[Array, Array, Array]:
        """K, and the best δ on the gaps of all the coordinates and on y."""
        later = self.law.game.gamma * self.value(self.law.clock.after(at))
        K, best = best_control(self.problem(at), later, self.law.clock.step)
        return K, -best[..., : self.count] @ self.gap.T, -best[..., self.count :]


class MarkovReplies:
    """A team chooses its mean control with θ = 1, and its members' gain with θ = 0."""

    def __init__(self, law: Law) -> None:
        self.law, form = law, law.form
        self.means = [_Deviator(law, one) for one in deciders(form)]
        self.gains = [one for one in self.means if one.decider.on_gap == one.decider.on_mean]
        for one, block in zip(form.populations, form.blocks, strict=True):
            if one.players > 1 and (one.is_team or form.objective == "social"):
                self.gains.append(_Deviator(law, Decider([one], *block, 0.0, 0.0)))
        self.curves = [one.value for one in self.means + self.gains]

    def best(self, at: Array) -> Reply:
        return self.law.game.remembered(self, at, lambda: self._best(at))

    def _best(self, at: Array) -> Reply:
        gain, mean_gain = (one(at) for one in self.law.feedback)
        K = np.tile(np.eye(self.law.form.controls), [len(at), 1, 1])
        found = Reply(K, gain.copy(), K.copy(), 0 * mean_gain)
        replies = {one: one.reply(at) for one in self.means + self.gains}
        for one in self.means:
            u = one.decider.controls
            found.mean_curvature[:, u, u], _, found.step[:, u] = replies[one]
        for one in self.gains:
            u, (curvature, change, _) = one.decider.controls, replies[one]
            found.curvature[:, u, u] = curvature
            found.gain[:, u] -= change
        if self.law.form.market:  # The auctioneer has no future.
            p, game = slice(self.law.form.choices, None), self.law.game
            N, pull = game.matrices(at).N[:, p, p], game.slopes(game.form.couplings[2], at)
            found.mean_curvature[:, p, p] = N
            found.step[:, p] = mean_gain[:, p] - np.linalg.solve(N, pull.under(mean_gain)[:, p])
        return found

    def defection(self, at: Array) -> None:
        return None

    def weights(self, at: Array) -> Array:
        """A player's own square may be 0 here, as in Cournot's game."""
        return self.best(at).mean_curvature

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """Only its first term, the best replies' gap."""
        return lambda at: self.best(at).step, self.curves
