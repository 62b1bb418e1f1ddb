"""MOVED"""

from mfg_tf.moments.nonlinear_moments import CompositeFunction as CompositeFunction
from mfg_tf.moments.nonlinear_moments import PolynomialComponent as PolynomialComponent
from mfg_tf.moments.nonlinear_moments import PolynomialQuantity as PolynomialQuantity
from mfg_tf.moments.nonlinear_moments import as_polynomial as as_polynomial
from mfg_tf.moments.nonlinear_moments import (
    has_independent_deviations as has_independent_deviations,
)
