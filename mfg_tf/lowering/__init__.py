"""The two ways to write a game, matrices and equations, each lowered to the standard form."""
