"""MOVED"""

from mfg_tf.quadratic.affinity import bends as bends
from mfg_tf.quadratic.affinity import curved_arguments as curved_arguments
