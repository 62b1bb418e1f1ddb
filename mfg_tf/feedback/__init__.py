"""The Keras models that hold a feedback, and the `Equilibrium` that users get."""

from mfg_tf.backend import load_tensorflow

load_tensorflow()
