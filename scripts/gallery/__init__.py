"""The gallery of shipped games: its page and its pictures."""
