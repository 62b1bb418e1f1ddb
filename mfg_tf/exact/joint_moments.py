"""MOVED"""

from mfg_tf.exact.coupled_lyapunov import MAX_JOINT_MOMENTS as MAX_JOINT_MOMENTS
from mfg_tf.exact.coupled_lyapunov import JointMomentLaw as JointMomentLaw
from mfg_tf.exact.coupled_lyapunov import MomentSystem as MomentSystem
from mfg_tf.exact.coupled_lyapunov import initial_second_moments as initial_second_moments
from mfg_tf.exact.coupled_lyapunov import moment_count as moment_count
from mfg_tf.exact.coupled_lyapunov import over_regimes as over_regimes
from mfg_tf.exact.occupation import JointMomentOccupation as JointMomentOccupation
