"""Judging a feedback on fresh noise, in NumPy and apart from the code that trained it."""
