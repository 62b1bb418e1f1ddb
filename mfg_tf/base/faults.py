"""MOVED"""

from mfg_tf.base.errors import call_back as call_back
from mfg_tf.base.errors import public as public
