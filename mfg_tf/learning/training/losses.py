"""MOVED"""

from mfg_tf.learning.training.learner import Loss as Loss
from mfg_tf.learning.training.learner import Regression as Regression
from mfg_tf.learning.training.learner import regression_loss as regression_loss
