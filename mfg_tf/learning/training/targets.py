"""MOVED"""

from mfg_tf.learning.black_box import BlackBoxSlopes as BlackBoxSlopes
from mfg_tf.learning.training.best_response import BestResponseTarget as BestResponseTarget
from mfg_tf.learning.training.learner import Target as Target
from mfg_tf.learning.training.newton_step import NewtonTarget as NewtonTarget
