"""MOVED"""

from mfg_tf.language.notation import Ambiguity as Ambiguity
from mfg_tf.language.notation import in_aggregate as in_aggregate
from mfg_tf.language.notation import in_call as in_call
from mfg_tf.language.notation import in_column_by_row as in_column_by_row
from mfg_tf.language.notation import in_entry as in_entry
from mfg_tf.language.notation import in_power as in_power
from mfg_tf.language.notation import in_product as in_product
from mfg_tf.language.notation import in_quotient as in_quotient
from mfg_tf.language.notation import in_shapes as in_shapes
from mfg_tf.language.notation import in_sum as in_sum
