"""The entries of `summary.json`, and the reasons behind a status."""

import math
from typing import Any

from mfg_tf.config.schema import Config
from mfg_tf.evaluation.verdict import BOX_CAVEAT, Verdict
from mfg_tf.game.model import Problem
from mfg_tf.records import Iteration
from mfg_tf.runs.folder import FORMAT_VERSION

_UNJUDGED = ("cost", "cost_stderr", "exploitability", "exploitability_stderr", "residual")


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
    }


def judged(
    verdict: Verdict, history: list[Iteration], problem: Problem, config: Config, stopped: str
) -> dict[str, Any]:
    advice = _objections(verdict, history[-1], problem, config, stopped)
    summary = unjudged("not_converged" if advice else "converged", history, config, advice)
    summary["trajectories"] += verdict.trajectories
    caveats = [BOX_CAVEAT] if problem.box else []
    if not problem.epsilon and config.continuation and _has_split(history, problem):
        caveats.append(
            "the population splits as the noise vanishes, so this path is one of several selected"
        )
    return summary | verdict.figures() | {"stopped_because": stopped, "caveats": caveats}


def _has_split(history: list[Iteration], problem: Problem) -> bool:
    """Whether the terminal mean of the last noisy stage is far wider than its noise explains."""
    noisy = [record for record in history if record.epsilon]
    if not noisy:
        return False
    ends = noisy[-1].terminal_quantiles
    return ends[-3] - ends[2] > 12 * noisy[-1].epsilon * math.sqrt(problem.horizon)


def _objections(
    verdict: Verdict, last: Iteration, problem: Problem, config: Config, stopped: str
) -> list[str]:
    """Why the run has not converged, and what to change. Empty if it has."""
    objections, (low, high) = [], verdict.residual_bounds
    if last.epsilon != problem.epsilon:
        objections.append(f"continuation stopped at epsilon = {last.epsilon:g}: raise the budget")
    reach = math.sqrt(problem.horizon * verdict.energy)
    if not problem.epsilon and (last.mean_gap or 0) > config.tolerance / 10 * reach:
        objections.append(
            f"the mean is still moving (the last answer was {last.mean_gap:.2g} from the average): "
            "raise iterations with averaging_rate: 1, or set continuation: true"
        )
    if high < config.tolerance:
        return objections
    if last.sampling == "weighted" and last.effective_sample_size < 0.05 * config.paths:
        remedy = "the weights are degenerate: use sampling: direct, and not Algorithm 1"
    elif config.gain == "joint":
        remedy = "a jointly trained gain is hard to tell from the intercept: use gain: probe"
    elif "budget" in stopped:
        remedy = f"raise {'box_budget or ' * bool(problem.box)}time_budget"
    elif config.iterations is not None:
        remedy = "raise iterations, or remove it and let accuracy decide"
    elif low < config.tolerance:
        remedy = "that is too close to call: lower accuracy, or look closer with mfg_tf.evaluate"
    elif config.model.kind == "hermite" and problem.epsilon:
        remedy = "raise model.degree and paths, or use model.kind: mlp"
    else:
        remedy = "lower accuracy; if that stalls, raise time_steps or model.width"
    doubt = f"the residual may be {high:.1%}, over the tolerance of {config.tolerance:.1%}"
    return [*objections, f"{doubt}; {remedy}"]
