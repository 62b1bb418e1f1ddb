"""Training a feedback: sampling paths, forming targets, Adam, and the loop that repeats them.

Importing this package loads TensorFlow.
"""

from mfg_tf.base.backend import load_tensorflow

load_tensorflow()
