"""MOVED"""

from mfg_tf.config.schema import validated as validated
