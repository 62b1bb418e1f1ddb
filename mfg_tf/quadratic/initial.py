"""MOVED"""

from mfg_tf.model.initial import InitialLaw as InitialLaw
from mfg_tf.model.initial import empirical as empirical
from mfg_tf.model.initial import normal as normal
from mfg_tf.model.initial import point as point
from mfg_tf.model.initial import product as product
from mfg_tf.model.initial import uniform as uniform
