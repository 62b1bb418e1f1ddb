"""The entries of `summary.json`: a run's status, its verdict, and the caveats that go with it.

The *verdict* is the measured cost, exploitability and errors of an answer. An *objection* is a
reason why the run has not converged, and a *caveat* is a remark that does not make it fail.
"""

import math
from typing import Any

from mfg_tf.base.records import CAVEAT, Iteration, Stop
from mfg_tf.config.schema import Config
from mfg_tf.methods.protocol import Plan
from mfg_tf.results.solution import Solution
from mfg_tf.runs.folder import FORMAT_VERSION
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.text import feedback_equation_lines

_VERDICT_KEYS = (
    "control_error",
    "cost",
    "cost_stderr",
    "exploitability",
    "exploitability_stderr",
    "residual",
    "mean_error",
    "time_step_error",
)
"""Every summary has these keys. They are null until the run has been judged."""


def unjudged(
    status: str, history: list[Iteration], config: Config, advice: list[str]
) -> dict[str, Any]:
    """Returns the summary of a run that has not reached its verdict."""
    last = history[-1] if history else None
    return {
        "format_version": FORMAT_VERSION,
        "status": status,
        "advice": advice,
        "iterations": len(history),
        **dict.fromkeys(_VERDICT_KEYS),
        "error": last.error if last else None,
        "relative_error": last.relative_error if last else None,
        "trajectories": last.trajectories if last else 0,
        "training_seconds": last.seconds if last else 0.0,
        "seed": config.seed,
        "objective": config.game.objective,
    }


def judged(
    plan: Plan, solution: Solution, verdict: Verdict, history: list[Iteration], stop: Stop
) -> dict[str, Any]:
    """Returns the summary of a finished run, which has converged unless there is an objection."""
    last, config = history[-1], plan.config
    caveats = [note.removeprefix(CAVEAT) for note in last.notes if note.startswith(CAVEAT)]
    verdict = plan.review(solution, verdict.adding({}, caveats), last, stop)
    advice = list(verdict.objections)
    # The game as a whole, under an empty name, and each population must be within the tolerance.
    for name, named_verdict in ({"": verdict} | verdict.populations).items():
        if errors := _errors_over_tolerance(named_verdict, config.tolerance):
            subject = f"for {name}, " if name else ""
            remedy = plan.remedy(named_verdict, last, stop)
            advice.append(f"{subject}{'; '.join(errors)}; {remedy}")
    figures = verdict.exploitability, verdict.cost or verdict.exploitability
    if not advice and any(math.isnan(figure.value) for figure in figures):
        advice.append("the cost or the exploitability is not a number")
    summary = unjudged("not_converged" if advice else "converged", history, config, advice)
    summary |= {
        "stopped_because": stop.reason,
        "time_steps": len(solution.times) - 1,
        "continuous_time": solution.is_continuous,
        "feedback_law": feedback_equation_lines(solution.linear) if solution.linear else [],
    }
    summary |= verdict.figures()
    if plan.model.is_discrete_time:
        summary["periods"] = True
    summary["trajectories"] += verdict.trajectories
    return summary


def _errors_over_tolerance(verdict: Verdict, tolerance: float) -> list[str]:
    """Describes each error that is too large. The comparisons are negated so that NaN fails."""
    errors = []
    too_large = f"over the tolerance of {tolerance:.1%}"
    upper_bound = verdict.bounds[1]
    if not upper_bound < tolerance:
        measure = "residual" if verdict.control_error is None else "control's error"
        errors.append(f"the {measure} may be {upper_bound:.1%}, {too_large}")
    if verdict.mean_error is not None and not verdict.mean_error < tolerance:
        errors.append(f"the mean is {verdict.mean_error:.1%} from the equilibrium's, {too_large}")
    return errors
