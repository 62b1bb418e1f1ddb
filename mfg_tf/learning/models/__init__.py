"""The Keras models that hold a feedback."""

from mfg_tf.backend import load_tensorflow

load_tensorflow()
