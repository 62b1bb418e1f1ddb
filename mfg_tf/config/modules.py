"""MOVED"""

from mfg_tf.config.functions import is_library as is_library
from mfg_tf.config.functions import local_modules as local_modules
