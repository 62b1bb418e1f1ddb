"""MOVED"""

from mfg_tf.numerics.piecewise import interpolated as interpolated
from mfg_tf.numerics.piecewise import neighbours as neighbours
