"""MOVED"""

from mfg_tf.views.text import feedback_equation_lines as feedback_equation_lines
