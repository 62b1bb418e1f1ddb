"""MOVED"""

from mfg_tf.learning.models.feedback import Feedback as Feedback
from mfg_tf.learning.models.feedback import Gain as Gain
from mfg_tf.learning.models.feedback import Weights as Weights
