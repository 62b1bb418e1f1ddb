"""MOVED"""

from mfg_tf.exact.sampling import DRIFT_STEP as DRIFT_STEP
from mfg_tf.exact.sampling import NOISE_STEP as NOISE_STEP
from mfg_tf.exact.sampling import TooManySteps as TooManySteps
from mfg_tf.exact.sampling import check_step_count as check_step_count
from mfg_tf.exact.sampling import graded_points as graded_points
from mfg_tf.exact.sampling import half_step_transitions as half_step_transitions
from mfg_tf.exact.sampling import step_points as step_points
from mfg_tf.exact.sampling import subdivided as subdivided
from mfg_tf.exact.sampling import transition_matrices as transition_matrices
