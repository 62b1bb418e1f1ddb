"""MOVED"""

from mfg_tf.learning.training.fictitious_play import WeightedSampler as WeightedSampler
from mfg_tf.learning.training.fictitious_play import (
    WeightedThenDirectSampler as WeightedThenDirectSampler,
)
from mfg_tf.learning.training.fictitious_play import averaging_weight as averaging_weight
from mfg_tf.learning.training.samplers import effective_sample_size as effective_sample_size
