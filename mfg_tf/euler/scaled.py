"""MOVED"""

from mfg_tf.euler.multiplicative_noise import with_noise_aside as with_noise_aside
