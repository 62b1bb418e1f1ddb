"""Judging a feedback, in NumPy and apart from the code that found it."""
