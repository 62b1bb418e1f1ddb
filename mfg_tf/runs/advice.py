"""Whether a run has converged, and if not, why not and which setting to change.

A run has converged if there is no objection to it. Where a setting can help, an objection ends with
`set KEY to VALUE`. That names one setting of the solver, and never changes the game. The advice
comes from rules of thumb, which are tried in order.
"""

import math
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.learning.planning.conflicts import check_conflicts
from mfg_tf.runs.job import Job
from mfg_tf.verdict.figures import Verdict

_DEGENERATE_SHARE = 0.05
"""Importance weights count as degenerate if the effective sample is under this share of paths."""
_HOPELESS_FACTOR = 4
"""More best responses are not expected to close an error of over this many tolerances."""
_ROUNDING_LIMIT = 0.1
"""An exact answer whose relative error is above this is not worth a looser tolerance."""


def objections_to(verdict: Verdict, last: Iteration, job: Job, stop: Stop) -> list[str]:
    """Lists the reasons why a run has not converged, each with its advice.

    `last` is the run's last iteration, and `stop` says why there were no more.
    """
    problem, config = job.problem, job.config
    objections = list(verdict.objections)
    if last.epsilon != problem.epsilon:
        advice = _relax_limit(last, job, stop)
        objections.append(f"continuation stopped at epsilon = {last.epsilon:g}: {advice}")

    # With no common noise, fictitious play must have settled well within the tolerance. Distances
    # are compared with √(horizon × energy), which is about how far the control moves a player.
    distance_scale = math.sqrt(problem.horizon * verdict.energy)
    if not problem.epsilon and (last.mean_gap or 0) > config.tolerance / 10 * distance_scale:
        if config.averaging_rate != 1:
            advice = _set("averaging_rate", 1)
        else:
            advice = _remedy(verdict, last, job, stop)
        objections.append(
            f"the mean is still moving (the last answer was {last.mean_gap:.2g} from the average); "
            f"{advice}"
        )

    objections += _objections_to_time_steps(verdict, last, job)

    if verdict.saddle_gain:
        objection = (
            f"this is not a minimum: the planner gains {verdict.saddle_gain:.2g} by moving the "
            "mean to one side"
        )
        if job.parts:
            objection += f"; {_relax_limit(last, job, stop)}"
        objections.append(objection)

    # The game as a whole, under an empty name, and each population must be within the tolerance.
    for name, named_verdict in ({"": verdict} | verdict.populations).items():
        if errors := _errors_over_tolerance(named_verdict, config.tolerance):
            subject = f"for {name}, " if name else ""
            advice = _remedy(named_verdict, last, job, stop)
            objections.append(f"{subject}{'; '.join(errors)}; {advice}")
    return objections


def _objections_to_time_steps(verdict: Verdict, last: Iteration, job: Job) -> list[str]:
    """Objects if the user asked for continuous time, and the chosen steps are too far from it."""
    problem, step_error = job.problem, verdict.time_step_error
    objections = []
    # An affine game is solved on chosen steps if its solve in continuous time has failed.
    fell_back_to_steps = last.sampling == "exact" and problem.form.is_affine and job.chose_steps
    is_within_tolerance = step_error is not None and step_error < job.config.tolerance
    if (fell_back_to_steps or job.is_continuous) and not is_within_tolerance:
        size = "could not be estimated" if step_error is None else f"is about {step_error:.1%}"
        objection = (
            "no steps were asked for, and the answer is not seen to be within the tolerance of "
            f"continuous time, since the time step's error {size}"
        )
        if not problem.window:
            objection += ": set time_steps, to solve Euler's game"
        objections.append(objection)
    decay_rate = job.step_choice.unresolved_decay(problem) if job.chose_steps else 0.0
    if decay_rate:
        objections.append(
            f"a state decays at the rate {decay_rate:.3g}, which is too fast for the chosen steps "
            "to follow from the start: set time_steps to many more, to solve Euler's game, or "
            "replace that state by the value at which it settles"
        )
    return objections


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


def _set(key: str, value: Any) -> str:
    """Words the advice to change a setting, with the value as a config would spell it.

    >>> _set("accuracy", 0.1 / 3), _set("continuation", True)
    ('set accuracy to 0.033', 'set continuation to true')
    """
    text = f"{value:.2g}" if isinstance(value, float) else str(value).lower()
    return f"set {key} to {text}"


def _remedy(verdict: Verdict, last: Iteration, job: Job, stop: Stop) -> str:
    """Names the likeliest cause of an error over the tolerance, and the setting that removes it."""
    config, problem = job.config, job.problem
    if last.sampling == "exact" or not job.parts:
        return _remedy_without_training(verdict, job)
    is_degenerate = last.effective_sample_size < _DEGENERATE_SHARE * config.paths
    if last.sampling == "weighted" and is_degenerate:
        if config.algorithm == 1:  # This algorithm has no direct sampling.
            advice = _set("algorithm", 2 if problem.has_private_noise else 3)
        else:
            advice = _set("sampling", "direct")
        return f"the weights are degenerate: {advice}"
    if config.gain == "joint":
        return f"a trained gain is hard to tell from the intercept: {_set('gain', 'probe')}"
    if stop.limit != "budget" and _can_switch_to_newton(job):
        if problem.form.is_affine or not problem.epsilon:
            return f"this game needs no training: {_set('method', 'newton')}"
        low, high = verdict.bounds
        is_stuck = stop.limit != "iterations" or low > _HOPELESS_FACTOR * config.tolerance
        # A small error in the control with a large one in the mean is a sign of slow convergence.
        if is_stuck or high < config.tolerance:
            return f"best responses may crawl or overshoot here: {_set('method', 'newton')}"
    return _relax_limit(last, job, stop)


def _relax_limit(last: Iteration, job: Job, stop: Stop) -> str:
    """Advises relaxing the limit that ended the training.

    Four times the work about halves a Monte Carlo error, so most limits are raised fourfold.
    """
    config, model = job.config, job.config.model
    if stop.limit == "budget":
        # A black box that stopped with over half of its time left has run out of trajectories.
        if config.time_budget and not (last.trajectories and last.seconds < config.time_budget / 2):
            return _set("time_budget", max(round(4 * config.time_budget), 60))
        return _set("box_budget", 4 * config.box_budget)
    if stop.limit == "iterations":
        return _set("iterations", max(4 * last.number, 32))
    if stop.limit == "accuracy":
        return _set("accuracy", min(config.accuracy / 2, 2 * config.tolerance))
    if stop.limit == "model" and model.kind == "hermite" and not job.problem.form.is_affine:
        return _set("model.kind", "mlp")
    if stop.limit == "model" and model.kind in ("mlp", "mlp_per_step"):
        return _set("model.width", max(model.width * (4 if model.widenings else 2), 32))
    return _set("paths", 4 * config.paths)


def _can_switch_to_newton(job: Job) -> bool:
    """Whether the run uses another method, and none of its settings rules Newton's out."""
    try:
        check_conflicts(job.config.model_copy(update={"method": "newton"}), job.problem)
    except InputError:
        return False
    return job.config.method != "newton"


def _remedy_without_training(verdict: Verdict, job: Job) -> str:
    """Explains why a solver that trains nothing has missed the tolerance."""
    if job.problem.form.is_affine:
        if verdict.shortfall < _ROUNDING_LIMIT:
            return f"it is solved to rounding: {_set('tolerance', 2 * verdict.shortfall)}"
        return "it is solved to rounding, which is large in these units"
    if job.problem.planner:
        return (
            "Newton's method found no smooth minimum: the best path may lie on a kink, or on the "
            "edge of a formula's domain"
        )
    failure = "Newton's method found no equilibrium from this start, and the game may have none"
    if job.config.continuation or job.problem.window:
        return failure
    return f"{failure}: {_set('continuation', True)}"
