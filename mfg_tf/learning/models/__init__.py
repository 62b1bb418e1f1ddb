"""The Keras models that represent a feedback control. Importing this package loads TensorFlow."""

from mfg_tf.base.backend import load_tensorflow

load_tensorflow()
