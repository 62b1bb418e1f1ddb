"""The entries of `summary.json`: a run's status, its verdict, and the caveats that go with it."""

from typing import Any

from mfg_tf.base.records import CAVEAT, Iteration, Stop
from mfg_tf.config.schema import Config
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.runs.advice import objections_to
from mfg_tf.runs.folder import FORMAT_VERSION
from mfg_tf.runs.job import Job
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.feedback_equations import feedback_equation_lines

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
    verdict: Verdict, history: list[Iteration], job: Job, stop: Stop, solution: LinearFeedback
) -> dict[str, Any]:
    """Returns the summary of a finished run, which has converged unless there is an objection."""
    advice = objections_to(verdict, history[-1], job, stop)
    summary = unjudged("not_converged" if advice else "converged", history, job.config, advice)
    summary |= verdict.figures()
    summary |= {
        "stopped_because": stop.reason,
        "time_steps": job.problem.steps,
        "time_steps_chosen": job.chose_steps,
        "continuous_time": solution.is_continuous,
        "feedback_law": feedback_equation_lines(solution),
    }
    if job.problem.form.is_discrete_time:
        summary["periods"] = True
    summary["trajectories"] += verdict.trajectories
    summary["caveats"] += _caveats_of_run(verdict, history[-1], job, solution)
    return summary


def _caveats_of_run(
    verdict: Verdict, last: Iteration, job: Job, solution: LinearFeedback
) -> list[str]:
    """Lists the caveats that come from how the game was solved, which the verdict cannot see."""
    caveats = [note.removeprefix(CAVEAT) for note in last.notes if note.startswith(CAVEAT)]
    if job.is_continuous and not solution.is_continuous:
        caveats.append(
            "the answer is Euler's on the chosen steps: extrapolation to continuous time did not "
            "settle, as when a coefficient jumps in time or the game is stiff"
        )
    aim = job.step_choice.aim
    if job.has_most_steps and (verdict.time_step_error or 0) > 2 * aim:
        caveats.append(f"the steps were chosen within a cap, and miss their aim of {aim:.0%}")
    return caveats
