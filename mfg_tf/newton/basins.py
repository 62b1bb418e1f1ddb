"""MOVED"""

from mfg_tf.newton.steady_state import Basin as Basin
from mfg_tf.newton.steady_state import BasinSearch as BasinSearch
from mfg_tf.newton.steady_state import in_every_basin as in_every_basin
from mfg_tf.newton.steady_state import starting_means as starting_means
