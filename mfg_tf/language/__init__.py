"""Formulas: parsed, checked, sorted into coefficients, and evaluated in NumPy or TensorFlow."""
