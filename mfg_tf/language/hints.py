"""MOVED"""

from mfg_tf.language.notation import FUNCTIONS as FUNCTIONS
from mfg_tf.language.notation import PART as PART
from mfg_tf.language.notation import PRODUCTS as PRODUCTS
from mfg_tf.language.notation import for_call as for_call
from mfg_tf.language.notation import for_name as for_name
from mfg_tf.language.notation import for_syntax as for_syntax
