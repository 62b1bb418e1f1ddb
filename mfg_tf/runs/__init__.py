"""The run folder, its checkpoints, and the driver that fills it."""
