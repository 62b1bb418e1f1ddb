"""Affine games, solved exactly by Riccati equations, with their moments and sample paths."""
