"""Carrying out runs and sweeps: planning them, saving them in a folder, and resuming them."""
