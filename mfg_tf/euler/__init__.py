"""A game on time steps, by Euler's scheme: its conditions, their slopes and its paths."""
