"""MOVED"""

from mfg_tf.numerics.linear_systems import ROOT_TOLERANCE as ROOT_TOLERANCE
from mfg_tf.numerics.linear_systems import dependencies as dependencies
from mfg_tf.numerics.linear_systems import fastest_growth as fastest_growth
from mfg_tf.numerics.linear_systems import growth as growth
from mfg_tf.numerics.linear_systems import second_moment_drift as second_moment_drift
from mfg_tf.numerics.linear_systems import spectral_radius as spectral_radius
