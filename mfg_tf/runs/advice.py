"""The one setting to change when a run has not converged. None of them changes the game."""

from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.runs.job import Job
from mfg_tf.verdict.figures import Verdict


def change(key: str, value: Any) -> str:
    """
    >>> change("accuracy", 0.1 / 3), change("continuation", True)
    ('set accuracy to 0.033', 'set continuation to true')
    """
    return f"set {key} to {f'{value:.2g}' if isinstance(value, float) else str(value).lower()}"


def remedy(verdict: Verdict, last: Iteration, job: Job, stop: Stop) -> str:
    config, problem = job.config, job.problem
    if last.sampling == "exact" or not job.parts:
        return _for_exact(verdict, job)
    if last.sampling == "weighted" and last.effective_sample_size < 0.05 * config.paths:
        other = ("algorithm", 2 if problem.has_private_noise else 3)
        direct = other if config.algorithm == 1 else ("sampling", "direct")
        return f"the weights are degenerate: {change(*direct)}"
    if config.gain == "joint":
        return f"a trained gain is hard to tell from the intercept: {change('gain', 'probe')}"
    if stop.limit != "budget" and _allows_newton(job):
        if problem.form.is_affine or not problem.epsilon:
            return f"this game needs no training: {change('method', 'newton')}"
        low, high = verdict.bounds
        is_stuck = stop.limit != "iterations" or low > 4 * config.tolerance
        if is_stuck or high < config.tolerance:
            return f"best responses may crawl or overshoot here: {change('method', 'newton')}"
    return past_limit(last, job, stop)


def past_limit(last: Iteration, job: Job, stop: Stop) -> str:
    """Lifts what ended the training."""
    config, model = job.config, job.config.model
    if stop.limit == "budget":
        if config.time_budget and not (last.trajectories and last.seconds < config.time_budget / 2):
            return change("time_budget", max(round(4 * config.time_budget), 60))
        return change("box_budget", 4 * config.box_budget)
    if stop.limit == "iterations":
        return change("iterations", max(4 * last.number, 32))
    if stop.limit == "accuracy":
        return change("accuracy", min(config.accuracy / 2, 2 * config.tolerance))
    if stop.limit == "model" and model.kind == "hermite" and not job.problem.form.is_affine:
        return change("model.kind", "mlp")
    if stop.limit == "model" and model.kind in ("mlp", "mlp_per_step"):
        return change("model.width", max(model.width * (4 if model.widenings else 2), 32))
    return change("paths", 4 * config.paths)


def _allows_newton(job: Job) -> bool:
    try:
        check_conflicts(job.config.model_copy(update={"method": "newton"}), job.problem)
    except InputError:
        return False
    return job.config.method != "newton"


def _for_exact(verdict: Verdict, job: Job) -> str:
    if job.problem.form.is_affine:
        if verdict.shortfall < 0.1:
            return f"it is solved to rounding: {change('tolerance', 2 * verdict.shortfall)}"
        return "it is solved to rounding, which is large in these units"
    if job.problem.planner:
        return (
            "Newton's method found no smooth minimum: the best path may lie on a kink, or on the "
            "edge of a formula's domain"
        )
    failed = "Newton's method found no equilibrium from this start, and the game may have none"
    return failed + f": {change('continuation', True)}" * (
        not (job.config.continuation or job.problem.window)
    )
