"""MOVED"""

from mfg_tf.reference.grid import Expectation as Expectation
from mfg_tf.reference.grid import Lattice as Lattice
