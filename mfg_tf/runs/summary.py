"""The entries of `summary.json`, and the reasons behind a status."""

import math
from typing import Any

from mfg_tf.base.records import CAVEAT, Iteration, Stop
from mfg_tf.config.schema import Config
from mfg_tf.learning.planning.time_steps import StepChoice
from mfg_tf.runs.advice import change, past_limit, remedy
from mfg_tf.runs.folder import FORMAT_VERSION
from mfg_tf.runs.job import Job
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.law import law_lines

_UNJUDGED = (
    "control_error",
    "cost",
    "cost_stderr",
    "exploitability",
    "exploitability_stderr",
    "residual",
    "mean_error",
    "time_step_error",
)


def unjudged(
    status: str, history: list[Iteration], config: Config, advice: list[str]
) -> dict[str, Any]:
    """The summary of a run that has not reached its verdict."""
    last = history[-1] if history else None
    return {
        "format_version": FORMAT_VERSION,
        "status": status,
        "advice": advice,
        "iterations": len(history),
        **dict.fromkeys(_UNJUDGED),
        "error": last and last.error,
        "relative_error": last and last.relative_error,
        "trajectories": last.trajectories if last else 0,
        "training_seconds": last.seconds if last else 0.0,
        "seed": config.seed,
        "objective": config.game.objective,
    }


def judged(
    verdict: Verdict, history: list[Iteration], job: Job, stop: Stop, solution: Solution
) -> dict[str, Any]:
    advice = _objections(verdict, history[-1], job, stop)
    summary = unjudged("not_converged" if advice else "converged", history, job.config, advice)
    summary |= verdict.figures() | {"stopped_because": stop.reason}
    summary["trajectories"] += verdict.trajectories
    summary |= {"time_steps": job.problem.steps, "time_steps_chosen": job.chose_steps}
    summary |= {"continuous_time": solution.is_continuous, "feedback_law": law_lines(solution)}
    if job.problem.form.is_discrete_time:
        summary["periods"] = True
    notes = history[-1].notes
    summary["caveats"] += [one.removeprefix(CAVEAT) for one in notes if one.startswith(CAVEAT)]
    if job.is_continuous and not solution.is_continuous:
        summary["caveats"].append(
            "the answer is Euler's on the chosen steps: extrapolation to continuous time did not "
            "settle, as when a coefficient jumps in time or the game is stiff"
        )
    aim = StepChoice.of(job.problem.form, is_trained=bool(job.parts)).aim
    if job.has_most_steps and (verdict.time_step_error or 0) > 2 * aim:
        summary["caveats"].append(
            f"the steps were chosen within a cap, and miss their aim of {aim:.0%}"
        )
    return summary


def _objections(verdict: Verdict, last: Iteration, job: Job, stop: Stop) -> list[str]:
    """Why the run has not converged, and what to change. Empty if it has."""
    problem, config, objections = job.problem, job.config, list(verdict.objections)
    if last.epsilon != problem.epsilon:
        stopped = f"continuation stopped at epsilon = {last.epsilon:g}"
        objections.append(f"{stopped}: {past_limit(last, job, stop)}")
    reach = math.sqrt(problem.horizon * verdict.energy)
    if not problem.epsilon and (last.mean_gap or 0) > config.tolerance / 10 * reach:
        moving = (
            f"the mean is still moving (the last answer was {last.mean_gap:.2g} from the average)"
        )
        is_frozen = config.averaging_rate != 1
        fix = change("averaging_rate", 1) if is_frozen else remedy(verdict, last, job, stop)
        objections.append(f"{moving}; {fix}")
    is_fallback = last.sampling == "exact" and problem.form.is_affine and job.chose_steps
    gap = verdict.time_step_error
    if (is_fallback or job.is_continuous) and (gap is None or not gap < config.tolerance):
        found = "could not be estimated" if gap is None else f"is about {gap:.1%}"
        objections.append(
            "no steps were asked for, and the answer is not seen to be within the tolerance of "
            f"continuous time, since the time step's error {found}"
            + ": set time_steps, to solve Euler's game"
            * (not problem.window)
        )
    choice = StepChoice.of(problem.form, is_trained=bool(job.parts))
    if job.chose_steps and (rate := choice.unresolved_decay(problem)):
        objections.append(
            f"a state decays at the rate {rate:.3g}, which is too fast for the chosen steps to "
            "follow from the start: set time_steps to many more, to solve Euler's game, or replace "
            "that state by the value at which it settles"
        )
    if verdict.saddle_gain:
        objections.append(
            f"this is not a minimum: the planner gains {verdict.saddle_gain:.2g} by moving the "
            "mean to one side" + f"; {past_limit(last, job, stop)}" * bool(job.parts)
        )
    for name, one in ({"": verdict} | verdict.populations).items():
        if doubts := _doubts(one, config.tolerance):
            whose = f"for {name}, " * bool(name)
            objections.append(f"{whose}{'; '.join(doubts)}; {remedy(one, last, job, stop)}")
    return objections


def _doubts(verdict: Verdict, tolerance: float) -> list[str]:
    doubts, bound = [], f"over the tolerance of {tolerance:.1%}"
    if not (high := verdict.bounds[1]) < tolerance:
        what = "residual" if verdict.control_error is None else "control's error"
        doubts.append(f"the {what} may be {high:.1%}, {bound}")
    if verdict.mean_error is not None and not verdict.mean_error < tolerance:
        doubts.append(f"the mean is {verdict.mean_error:.1%} from the equilibrium's, {bound}")
    return doubts
