"""What users get from a solution: simulations, and tables by name."""
