"""MOVED"""

from mfg_tf.model.game import Chain as Chain
from mfg_tf.model.game import Symbols as Symbols
from mfg_tf.model.game import Variables as Variables
from mfg_tf.model.game import total_size as total_size
from mfg_tf.quadratic.form import Cost as Cost
from mfg_tf.quadratic.form import EquationOfMotion as EquationOfMotion
from mfg_tf.quadratic.form import Market as Market
from mfg_tf.quadratic.form import Population as Population
from mfg_tf.quadratic.form import Regime as Regime
from mfg_tf.quadratic.form import split_cost as split_cost
