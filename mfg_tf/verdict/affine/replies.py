"""The best reply to a feedback that everyone else keeps, as a control problem of its own.

This shares no recursion with the solver, of whose work it has only the feedback.
"""

from typing import NamedTuple, Protocol

from mfg_tf.base.arrays import Array
from mfg_tf.exact.clocks import Curve


class Reply(NamedTuple):
    """The best gain, and the gap α* − ā on y at x = m. Each follows the cost's curvature in it."""

    curvature: Array
    gain: Array
    mean_curvature: Array
    step: Array


class Replies(Protocol):
    """Those of everyone who decides, stacked."""

    curves: list[Curve]
    """What they read."""

    def best(self, at: Array) -> Reply: ...

    def defection(self, at: Array) -> Array | None:
        """The `step` of one player who leaves a planner."""

    def weights(self, at: Array) -> Array:
        """The norm in which a control's energy is measured."""

    def newton_step(self) -> tuple[Curve, list[Curve]]:
        """The δ on y that would take the mean control to the equilibrium's, and what it reads."""
