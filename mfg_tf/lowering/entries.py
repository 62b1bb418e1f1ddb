"""MOVED"""

from mfg_tf.model.entries import Reader as Reader
from mfg_tf.model.entries import as_text as as_text
from mfg_tf.model.entries import check_rows_at_horizon as check_rows_at_horizon
from mfg_tf.model.entries import forbid_dashes as forbid_dashes
from mfg_tf.model.entries import is_matlab as is_matlab
from mfg_tf.model.entries import read_formula as read_formula
