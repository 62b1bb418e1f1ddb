"""What a solver returns: a feedback that can be evaluated, simulated and saved."""
