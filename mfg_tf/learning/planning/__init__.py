"""Choosing the settings that a config leaves open, from the game alone and with no TensorFlow."""
