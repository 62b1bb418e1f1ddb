"""MOVED"""

from mfg_tf.exact.joint_moments import MomentSystem as MomentSystem
from mfg_tf.exact.joint_moments import over_regimes as over_regimes
