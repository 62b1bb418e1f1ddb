"""MOVED"""

from mfg_tf.exact.sampling import Impulse as Impulse
from mfg_tf.exact.sampling import draws_per_mean as draws_per_mean
from mfg_tf.exact.splitting import Shock as Shock
