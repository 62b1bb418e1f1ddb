"""REMOVE"""

from mfg_tf.model.reading import read_model

lower_equations = read_model  # REMOVE
