"""MOVED"""

from mfg_tf.base.backend import keep_freed_memory as keep_freed_memory
from mfg_tf.base.backend import release_freed_memory as release_freed_memory
