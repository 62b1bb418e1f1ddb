"""MOVED"""

from mfg_tf.euler.walks import TailSampler as TailSampler
