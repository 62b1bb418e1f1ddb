"""MOVED"""

from mfg_tf.language.notation import Ambiguity as Ambiguity
from mfg_tf.language.notation import ambiguity_in_aggregate as in_aggregate
from mfg_tf.language.notation import ambiguity_in_call as in_call
from mfg_tf.language.notation import ambiguity_in_column_by_row as in_column_by_row
from mfg_tf.language.notation import ambiguity_in_entry as in_entry
from mfg_tf.language.notation import ambiguity_in_power as in_power
from mfg_tf.language.notation import ambiguity_in_product as in_product
from mfg_tf.language.notation import ambiguity_in_quotient as in_quotient
from mfg_tf.language.notation import ambiguity_in_shapes as in_shapes
from mfg_tf.language.notation import ambiguity_in_sum as in_sum

__all__ = [
    "Ambiguity",
    "in_aggregate",
    "in_call",
    "in_column_by_row",
    "in_entry",
    "in_power",
    "in_product",
    "in_quotient",
    "in_shapes",
    "in_sum",
]
