"""MOVED"""

from mfg_tf.verdict.sampled_cost import FinitePopulation as FinitePopulation
from mfg_tf.verdict.sampled_cost import finite_population as finite_population
