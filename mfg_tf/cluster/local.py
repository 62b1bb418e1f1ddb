"""MOVED"""

from mfg_tf.cluster.workers import run_locally as run_locally
