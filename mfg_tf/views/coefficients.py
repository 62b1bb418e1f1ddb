"""MOVED"""

from mfg_tf.views.game import coefficient_lines as coefficient_lines
