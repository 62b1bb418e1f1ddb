"""MOVED"""

from mfg_tf.language.tensors import COMPARISONS as COMPARISONS
from mfg_tf.language.tensors import call as call
from mfg_tf.language.tensors import compare as compare
from mfg_tf.language.tensors import function_named as function_named
