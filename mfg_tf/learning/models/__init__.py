"""The Keras models that hold a feedback."""

from mfg_tf.base.backend import load_tensorflow

load_tensorflow()
