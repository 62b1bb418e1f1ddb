"""MOVED"""

from mfg_tf.euler.conditions import Slopes as Slopes
from mfg_tf.euler.conditions import average_field as average_field
from mfg_tf.euler.conditions import average_slopes as average_slopes
from mfg_tf.euler.conditions import drift_curvature as drift_curvature
from mfg_tf.euler.problem import MeanPaths as MeanPaths
