"""MOVED"""

from mfg_tf.euler.best_response import PERTURBATIONS_PER_PATH as PERTURBATIONS_PER_PATH
from mfg_tf.euler.best_response import Box as Box
from mfg_tf.euler.best_response import targets_from_slopes as targets_from_slopes
from mfg_tf.euler.discretisation import as_box as as_box
