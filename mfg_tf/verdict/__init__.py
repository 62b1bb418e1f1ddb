"""A posteriori checks of a feedback: its cost, its exploitability and estimates of its errors.

The checks run in NumPy, apart from the solver that found the feedback, and never change it. They
start at `verdict_on`. An affine game is judged exactly from its moments, in the package `affine`,
and any other game by Monte Carlo simulation.
"""
