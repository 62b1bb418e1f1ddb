"""The size of the samples behind a verdict, for which a black box's budget must have room."""

from mfg_tf.game.problem import Problem

ROOTS = 256
PASSES = 4
"""The most times that the sample is drawn, while the verdict hangs in the balance."""
BOX_BRANCHES = 256
"""Continuations from each root. A box has no control variate, and noise of its own."""


def box_reserve(problem: Problem) -> int:
    """The trajectories of a box's budget that training leaves for the verdict."""
    return PASSES * ROOTS * BOX_BRANCHES * 2 * problem.dim
