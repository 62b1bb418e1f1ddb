"""# REMOVE this file: use `mfg_tf.views.report.build_report`."""

from mfg_tf.results.result import Result
from mfg_tf.views import report


def illustrated_sections(result: Result, is_gain_learnt: bool) -> list[report.ReportSection]:
    return report._illustrated_sections(result)
