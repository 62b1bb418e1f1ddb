"""A game discretised by the Euler–Maruyama scheme: its optimality conditions and its paths."""
