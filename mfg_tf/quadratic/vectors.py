"""MOVED"""

from mfg_tf.model.vectors import KeyedFormulas as KeyedFormulas
from mfg_tf.model.vectors import NotFinite as NotFinite
from mfg_tf.model.vectors import UncheckedVector as UncheckedVector
from mfg_tf.model.vectors import Vector as Vector
from mfg_tf.model.vectors import check_finite as check_finite
from mfg_tf.model.vectors import format_point as format_point
from mfg_tf.model.vectors import undefined_as_nan as undefined_as_nan
