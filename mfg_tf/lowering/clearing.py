"""MOVED"""

from mfg_tf.model.reading import equations_in as equations_in
from mfg_tf.model.reading import sides_of as sides_of
