"""MOVED"""

from mfg_tf.views.text import rounded as rounded
