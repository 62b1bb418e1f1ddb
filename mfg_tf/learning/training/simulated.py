"""MOVED"""

from mfg_tf.learning.training.best_response import SimulatedCost as SimulatedCost
from mfg_tf.learning.training.best_response import antithetic_differences as antithetic_differences
