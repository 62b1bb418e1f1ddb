"""MOVED"""

from mfg_tf.verdict.step_choice import FIRST_TRIAL_STEPS as FIRST_TRIAL_STEPS
from mfg_tf.verdict.step_choice import Discretiser as Discretiser
from mfg_tf.verdict.step_choice import StepChoice as StepChoice
from mfg_tf.verdict.step_choice import StepTrial as StepTrial
from mfg_tf.verdict.step_choice import UnevenSteps as UnevenSteps
from mfg_tf.verdict.step_choice import try_steps as try_steps
