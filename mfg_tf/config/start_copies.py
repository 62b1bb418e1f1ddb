"""MOVED"""

from mfg_tf.config.references import start_folder as start_folder
from mfg_tf.config.references import starting_from_copies as starting_from_copies
