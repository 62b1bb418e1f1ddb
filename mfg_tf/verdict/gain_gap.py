"""MOVED"""

from mfg_tf.verdict.time_step import gain_gaps_by_step as gain_gaps_by_step
