"""MOVED"""

from mfg_tf.verdict.affine.distances import feedback_gap as feedback_gap
from mfg_tf.verdict.affine.judging import mean_field_figures as mean_field_figures
