"""MOVED"""

from mfg_tf.verdict.time_step import TimeStepScan as TimeStepScan
from mfg_tf.verdict.time_step import thinned as thinned
