"""Tilted fictitious play: environments, losses, the Adam loop and the outer loop."""

from mfg_tf.base.backend import load_tensorflow

load_tensorflow()
