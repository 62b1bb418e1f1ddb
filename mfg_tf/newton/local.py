"""MOVED"""

from mfg_tf.newton.local_jacobians import Secants as Secants
