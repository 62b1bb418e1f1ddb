"""Solvers that know the game's coefficients, against which to check a learnt feedback."""

from mfg_tf.reference.grid import GridSolution, solve_grid

__all__ = ["GridSolution", "solve_grid"]
