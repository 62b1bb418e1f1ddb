"""MOVED"""

from mfg_tf.exact.clocks import OUTGROWS_DISCOUNT as OUTGROWS_DISCOUNT
from mfg_tf.exact.clocks import ConstantCurve as ConstantCurve
from mfg_tf.exact.clocks import StationaryClock as StationaryClock
from mfg_tf.exact.clocks import sparse_sylvester as sparse_sylvester
from mfg_tf.exact.occupation import OccupationMeasure as OccupationMeasure
