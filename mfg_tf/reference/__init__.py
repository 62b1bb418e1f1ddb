"""Reference solvers, which use the game's coefficients, for checking a learnt feedback."""

from mfg_tf.reference.grid import GridSolution, solve_grid

__all__ = ["GridSolution", "solve_grid"]
