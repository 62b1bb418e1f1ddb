"""The linear-quadratic standard form of a game, and the rules that define that class."""
