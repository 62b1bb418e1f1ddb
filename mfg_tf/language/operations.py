"""MOVED"""

from mfg_tf.base.arrays import interpolate as interpolate
from mfg_tf.base.arrays import invert as invert
from mfg_tf.base.arrays import nearest_row as nearest_row
from mfg_tf.base.arrays import operate as operate
from mfg_tf.base.arrays import take as take
