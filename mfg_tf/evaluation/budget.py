"""The size of the samples behind a verdict."""

import numpy as np

from mfg_tf.game.model import Problem

ROOTS = 256
PASSES = 4
"""The most times that the sample is drawn, while the verdict hangs in the balance."""


def branches(problem: Problem) -> int:
    """Continuations from each root. A box has no control variate, and noise of its own."""
    if problem.box:
        return 256
    return int(np.clip(2**11 // problem.steps, 8, 64)) if problem.epsilon else 1


def box_reserve(problem: Problem) -> int:
    """The trajectories of a box's budget that training leaves for the verdict."""
    return PASSES * ROOTS * branches(problem) * 2 * problem.dim
