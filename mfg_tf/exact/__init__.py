"""Affine games, solved exactly by Riccati equations, with their moments and sample paths.

A linear-quadratic mean field game is *affine* if its dynamics are affine, and its costs quadratic,
in the population's means as well as in a player's own state and control. Its equilibrium feedback
is then affine too.

The entry points are `finite_horizon.py` and `infinite_horizon.py`. Each returns a *law* (`law.py`):
the game, its feedback, and the moments of a population that plays it. Each differential equation
here is written once, as the terms of one time step. A *clock* (`clocks.py`) then solves it on a
grid, in continuous time, or as an algebraic equation for an infinite horizon.
"""
