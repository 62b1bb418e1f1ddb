"""Running a grid of configs, here or on Slurm."""
