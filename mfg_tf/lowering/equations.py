"""MOVED"""

from mfg_tf.model.reading import lower_equations as lower_equations
