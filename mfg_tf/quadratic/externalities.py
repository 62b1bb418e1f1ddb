"""MOVED"""

from mfg_tf.quadratic.deciders import planned_couplings as planned_couplings
from mfg_tf.quadratic.deciders import steers_noise as steers_noise
