"""# REMOVE this file: use `mfg_tf.views.report.build_report`."""

from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem
from mfg_tf.views import report


def game_html(config: Config, problem: Problem) -> str:
    return report.game_html(problem.form.model, problem)
