"""MOVED"""

from mfg_tf.newton.plan_search import Unbounded as Unbounded
from mfg_tf.newton.plan_search import check_bounded_below as check_bounded_below
from mfg_tf.newton.plan_search import check_python_terms as check_python_terms
from mfg_tf.newton.plan_search import constant_rays as constant_rays
from mfg_tf.newton.plan_search import plan_costs as plan_costs
from mfg_tf.newton.plan_search import play_offsets as play_offsets
