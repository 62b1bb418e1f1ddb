"""MOVED"""

from mfg_tf.views.solution_charts import overview as overview
