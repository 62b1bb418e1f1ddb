"""The entries of `summary.json`, and the reasons behind a status."""

import math
from typing import Any

from mfg_tf.config.schema import Config
from mfg_tf.evaluation.figures import Verdict
from mfg_tf.game.problem import Problem
from mfg_tf.learning.planning.time_steps import AIM
from mfg_tf.records import CAVEAT, Iteration
from mfg_tf.runs.folder import FORMAT_VERSION
from mfg_tf.runs.job import Job
from mfg_tf.solvers.solutions import Solution
from mfg_tf.views.law import law_lines

_UNJUDGED = (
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
    verdict: Verdict, history: list[Iteration], job: Job, stopped: str, solution: Solution
) -> dict[str, Any]:
    advice = _objections(verdict, history[-1], job, stopped)
    summary = unjudged("not_converged" if advice else "converged", history, job.config, advice)
    summary |= verdict.figures() | {"stopped_because": stopped}
    summary["trajectories"] += verdict.trajectories
    summary |= {"time_steps": job.problem.steps, "time_steps_chosen": job.chose_steps}
    summary |= {"continuous_time": solution.is_continuous, "feedback_law": law_lines(solution)}
    notes = history[-1].notes
    summary["caveats"] += [one.removeprefix(CAVEAT) for one in notes if one.startswith(CAVEAT)]
    if job.chose_steps and (verdict.time_step_error or 0) > 2 * AIM:
        summary["caveats"].append(
            f"time_steps was chosen, within a cap, and misses its aim of {AIM:.0%}: set it higher"
        )
    if not job.problem.epsilon and _has_split(history, job.problem):
        summary["caveats"].append(
            "the population splits as the noise vanishes, so this path is one of several selected"
        )
    return summary


def _has_split(history: list[Iteration], problem: Problem) -> bool:
    """Whether the terminal mean of the last noisy stage is far wider than its noise explains."""
    noisy = [record for record in history if record.epsilon]
    if not noisy:
        return False
    ends = noisy[-1].terminal_quantiles
    return ends[-3] - ends[2] > 12 * noisy[-1].epsilon * math.sqrt(problem.horizon)


def _objections(verdict: Verdict, last: Iteration, job: Job, stopped: str) -> list[str]:
    """Why the run has not converged, and what to change. Empty if it has."""
    problem, tolerance, objections = job.problem, job.config.tolerance, []
    if last.epsilon != problem.epsilon:
        objections.append(f"continuation stopped at epsilon = {last.epsilon:g}: raise the budget")
    reach = math.sqrt(problem.horizon * verdict.energy)
    if not problem.epsilon and (last.mean_gap or 0) > tolerance / 10 * reach:
        objections.append(
            f"the mean is still moving (the last answer was {last.mean_gap:.2g} from the average): "
            "raise iterations with averaging_rate: 1, or set continuation: true"
        )
    is_near = verdict.time_step_error is not None and verdict.time_step_error < tolerance
    if last.sampling == "exact" and problem.form.is_affine and job.chose_steps and not is_near:
        objections.append(
            "no steps were asked for, and these are not seen to be within the tolerance of "
            "continuous time: set time_steps, to solve Euler's game"
        )
    if verdict.saddle_gain:
        objections.append(
            f"this is not a minimum: the planner gains {verdict.saddle_gain:.2g} by moving the "
            "mean to one side; lower accuracy, or start the mean off centre"
        )
    for name, one in ({"": verdict} | verdict.populations).items():
        if doubts := _doubts(one, tolerance):
            whose = f"for {name}, " * bool(name)
            objections.append(f"{whose}{'; '.join(doubts)}; {_remedy(one, last, job, stopped)}")
    return objections


def _doubts(verdict: Verdict, tolerance: float) -> list[str]:
    doubts, bound = [], f"over the tolerance of {tolerance:.1%}"
    if not (high := verdict.residual_bounds[1]) < tolerance:
        doubts.append(f"the residual may be {high:.1%}, {bound}")
    if verdict.mean_error is not None and not verdict.mean_error < tolerance:
        doubts.append(f"the mean is {verdict.mean_error:.1%} from the equilibrium's, {bound}")
    return doubts


def _remedy(verdict: Verdict, last: Iteration, job: Job, stopped: str) -> str:
    config, parts, (low, high) = job.config, job.parts, verdict.residual_bounds
    if last.sampling == "exact" or not parts:
        return _exact_remedy(job.problem)
    remedy = _training_remedy(verdict, last, job, stopped)
    if parts.target != "simulated":
        return remedy
    if job.problem.form.is_affine or not job.problem.epsilon:
        return f"method: newton solves this game exactly; with best responses, {remedy}"
    if high < config.tolerance or low > 4 * config.tolerance:
        return f"best responses may crawl or overshoot here: use method: newton, or {remedy}"
    return remedy


def _exact_remedy(problem: Problem) -> str:
    if problem.form.is_affine:
        return "an affine game is solved to rounding: raise tolerance, or rescale the game"
    if problem.planner:
        return (
            "Newton's method found no smooth minimum: the best path may lie on a kink, or on the "
            "edge of a formula's domain; smooth the cost there"
        )
    return (
        "Newton's method found no equilibrium from this start, and the game may have none: "
        "set continuation: true, raise time_steps, or shorten the horizon"
    )


def _training_remedy(verdict: Verdict, last: Iteration, job: Job, stopped: str) -> str:
    config, (low, high) = job.config, verdict.residual_bounds
    if last.sampling == "weighted" and last.effective_sample_size < 0.05 * config.paths:
        return "the weights are degenerate: use sampling: direct, and not Algorithm 1"
    if config.gain == "joint":
        return "a jointly trained gain is hard to tell from the intercept: use gain: probe"
    if "undone" in stopped:
        return "the planner's cost is far from convex: raise model.width and paths"
    if "budget" in stopped:
        return f"raise {'box_budget or ' * bool(last.trajectories)}time_budget"
    if config.iterations is not None:
        return "raise iterations, or remove it and let accuracy decide"
    if low < config.tolerance <= high:
        return "that is too close to call: lower accuracy, or look closer with mfg_tf.evaluate"
    if job.problem.form.is_affine or not job.problem.epsilon:  # No larger model would help.
        return "lower accuracy"
    if config.model.kind == "hermite":
        return "raise model.degree and paths, or use model.kind: mlp"
    return "lower accuracy; if that stalls, raise time_steps, model.widenings or model.width"
