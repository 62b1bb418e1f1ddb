"""MOVED"""

from mfg_tf.euler.multiplicative_noise import MeanPath as MeanPath
from mfg_tf.euler.multiplicative_noise import scaled_gaps as scaled_gaps
from mfg_tf.euler.multiplicative_noise import scaled_spreads as scaled_spreads
