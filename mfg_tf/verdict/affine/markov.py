"""Everyone's best replies, stacked, in a game whose Riccati equations are coupled."""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.clocks import Curve
from mfg_tf.exact.deviations import BestReply, best_replies
from mfg_tf.exact.law import Law
from mfg_tf.verdict.affine.replies import Reply


def markov_replies(law: Law) -> list["MarkovReplies"]:
    """In each regime."""
    means, gains = best_replies(law)
    return [MarkovReplies(case, i, means, gains) for i, case in enumerate(law.cases)]


class MarkovReplies:
    """In one `regime`, from the replies that give the mean controls, and the gain."""

    def __init__(
        self, law: Law, regime: int, means: list[BestReply], gains: list[BestReply]
    ) -> None:
        self.law, self.regime, self.means, self.gains = law, regime, means, gains
        self.curves = [one.value for one in means + gains]

    def best(self, at: Array) -> Reply:
        return self.law.game.remembered(self, at, lambda: self._best(at))

    def _best(self, at: Array) -> Reply:
        gain, mean_gain = (one(at) for one in self.law.feedback)
        K = np.tile(np.eye(self.law.form.controls), [len(at), 1, 1])
        found = Reply(K, gain.copy(), K.copy(), 0 * mean_gain)
        replies = {one: one.best(self.regime, at) for one in {*self.means, *self.gains}}
        for one in self.means:
            u = one.decider.controls
            found.mean_curvature[:, u, u], _, found.step[:, u] = replies[one]
        for one in self.gains:
            u, (curvature, change, _) = one.decider.controls, replies[one]
            found.curvature[:, u, u] = curvature
            found.gain[:, u] -= change
        if self.law.form.market:  # The auctioneer has no future.
            p, game = slice(self.law.form.n_player_controls, None), self.law.game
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
