"""MOVED"""

from mfg_tf.model.declarations import Declarations as Declarations
from mfg_tf.model.declarations import Sizes as Sizes
