"""The two ways to write a game, matrices and equations, each translated into the standard form."""
