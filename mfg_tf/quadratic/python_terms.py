"""MOVED"""

from mfg_tf.model.python_terms import HostCall as HostCall
from mfg_tf.model.python_terms import PythonTerm as PythonTerm
