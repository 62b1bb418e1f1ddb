"""Formulas: parsed, checked, and evaluated in NumPy or TensorFlow."""
