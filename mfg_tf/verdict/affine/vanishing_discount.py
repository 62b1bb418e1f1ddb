"""MOVED"""

from mfg_tf.exact.law_selection import along_vanishing_discount as along_vanishing_discount
from mfg_tf.exact.law_selection import discounted_laws as discounted_laws
from mfg_tf.exact.law_selection import has_average_cost as has_average_cost
from mfg_tf.verdict.affine.best_responses import limit_responses as limit_responses
from mfg_tf.verdict.affine.costs import expected_costs as expected_costs
from mfg_tf.verdict.affine.costs import total_costs as total_costs
from mfg_tf.verdict.affine.judging import added_variance as added_variance
