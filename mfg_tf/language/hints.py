"""MOVED"""

from mfg_tf.language.notation import ADVICE_ON_FUNCTIONS as FUNCTIONS
from mfg_tf.language.notation import ADVICE_ON_POSITIVE_PART as PART
from mfg_tf.language.notation import ADVICE_ON_PRODUCTS as PRODUCTS
from mfg_tf.language.notation import advice_on_call as for_call
from mfg_tf.language.notation import advice_on_name as for_name
from mfg_tf.language.notation import advice_on_syntax as for_syntax

__all__ = ["FUNCTIONS", "PART", "PRODUCTS", "for_call", "for_name", "for_syntax"]
