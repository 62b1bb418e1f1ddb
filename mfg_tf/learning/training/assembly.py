"""MOVED"""

from mfg_tf.learning.training.loop import begin as begin
from mfg_tf.learning.training.loop import make_learner as make_learner
from mfg_tf.learning.training.loop import make_setup as make_setup
