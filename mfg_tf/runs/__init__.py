"""Everything around the mathematics: the run folder, checkpoints, progress and pictures."""
