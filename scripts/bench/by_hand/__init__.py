"""Two shipped games, as one would solve them without mfg_tf. Each is a script of its own."""
