"""MOVED"""

from mfg_tf.newton.descent import Escape as Escape
from mfg_tf.newton.descent import escape_saddle as escape_saddle
