"""Where runs are carried out: devices, signals, sweeps and Slurm."""
