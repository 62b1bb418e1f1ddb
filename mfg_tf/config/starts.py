"""MOVED"""

from mfg_tf.config.references import Start as Start
