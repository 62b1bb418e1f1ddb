"""Adaptive approximation and integration of matrices that vary in time. It knows no game."""
