"""MOVED"""

from mfg_tf.learning.training.samplers import draw_players as draw_players
