"""MOVED"""

from mfg_tf.learning.training.best_response import learn_gain as learn_gain
from mfg_tf.learning.training.best_response import spread_cost as spread_cost
