"""MOVED"""

from mfg_tf.verdict.sampled import mean_errors as mean_errors
