"""Feedbacks that are linear in a player's own state: evaluating, simulating and saving them."""
