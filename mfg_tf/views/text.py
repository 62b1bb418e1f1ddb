"""A run's summary as plain text: its verdict, and the feedback of a small game as equations.

The terminal and the report both show this text. A *verdict* is a dict of the measured cost and
errors, under the keys of `summary.json`. A method may leave out any figure that it does not
measure. Estimates are rounded to the precision that their standard errors justify.
"""

import math
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.law import Law
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.results.coefficients import feedback_matrix
from mfg_tf.results.labels import Labels

IDLE_GPU_WARNING = "TensorFlow cannot use this machine's GPU: --require_gpu shows its reason"

_MAX_DIGITS = 10
"""A standard error that affects only digits beyond these is rounding, and is not shown."""
_NEGLIGIBLE_STDERR = 1e-20
"""A standard error under this is the square of a rounding error, and is not shown."""
_NEGLIGIBLE_RESIDUAL = 1e-7
"""A residual under this comes from the arithmetic, or from the integrator's tolerance."""
_MAX_LISTED = 8
"""A longer list of numbers is cut short, to fit on one line."""

# A game with more controls or inputs gets no equations, since they would be too long to read.
_MAX_CONTROLS = 4
_MAX_INPUTS = 9

_MAX_REGIMES = 4
"""Only the first so many regimes are shown."""
_NEGLIGIBLE_TERM = 1e-8
"""A term under this fraction of its control's largest term is within the solver's tolerance, and is
left out."""


def rounded(value: float, stderr: float | None) -> str:
    """Formats `value` ± `stderr`, with one digit of the error and the value rounded to match.

    >>> rounded(2.02503, 0.00041), rounded(-7.9502e-07, 2e-06), rounded(15234.0, 96)
    ('2.0250 ± 0.0004', '-1e-06 ± 2e-06', '15200 ± 100')
    >>> rounded(0.25, 1e-35)
    '0.25'
    """
    if not stderr or not math.isfinite(value + stderr):
        return f"{value:.6g}"
    if stderr < max(abs(value) * 10**-_MAX_DIGITS, _NEGLIGIBLE_STDERR):
        return f"{value:.6g}"
    stderr_exponent = int(f"{stderr:.0e}".partition("e")[2])
    decimals = max(-stderr_exponent, 0)
    value = round(value, -stderr_exponent) + 0.0  # Adding 0 turns −0 into 0.
    stderr = float(f"{stderr:.0e}")
    if stderr_exponent >= -5 and stderr >= 1e-5 and max(abs(value), stderr) < 1e7:
        return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"
    if not value:
        return f"0 ± {stderr:.0e}"
    exponent = math.floor(math.log10(abs(value)))
    if -3 <= exponent < 7:
        return f"{value:.{decimals}f} ± {stderr:.0e}"
    return f"{value:.{max(exponent - stderr_exponent, 0)}e} ± {stderr:.0e}"


def cost_or_reward(verdict: dict[str, Any]) -> str:
    """Returns the key to show to users, which is `reward` if the game was written with rewards."""
    return "reward" if "reward" in verdict else "cost"


def verdict_rows(verdict: dict[str, Any]) -> dict[str, str]:
    """Formats each metric that a verdict has, under its heading and in the order of display."""
    rows = {}
    if verdict.get("control_error") is not None:
        rows["control error"] = _with_upper_bound(verdict, "control_error")
    objective = cost_or_reward(verdict)
    rows[objective] = _with_stderr(verdict, objective)
    if f"total_{objective}" in verdict:
        rows[objective] = "0, as a long-run average"
        rows[f"total {objective}"] = _with_stderr(verdict, f"total_{objective}")
    exploitability = _with_stderr(verdict, "exploitability")
    residual_upper = verdict.get("residual_upper")
    if residual_upper is not None and residual_upper < _NEGLIGIBLE_RESIDUAL:
        exploitability = "0, to rounding"
    if "defection_gain" in verdict:  # The objective is a planner's.
        rows["planner's gain"] = exploitability
        rows["defector's gain"] = _with_stderr(verdict, "defection_gain")
    else:
        rows["exploitability"] = exploitability
    if verdict.get("residual") is not None:
        rows["residual"] = _with_upper_bound(verdict, "residual")
    for key in ("mean_error", "time_step_error"):
        if verdict.get(key) is not None:
            rows[key.replace("_", " ")] = f"{verdict[key]:.2%}"
    if verdict.get("clearing_gap") is not None:
        rows["clearing gap"] = f"at most {verdict['clearing_gap']:.2g}"
    for name, population in verdict.get("populations", {}).items():
        rows[f"population {name}"] = ", ".join(map(" ".join, verdict_rows(population).items()))
    if "determinacy" in verdict:
        rows["determinacy"] = _determinacy(verdict)
    if verdict.get("mean_field_gap") is not None:
        limit = rounded(verdict["mean_field_cost"] * (-1 if "reward" in verdict else 1), 0)
        gap = f"{100 * verdict['mean_field_gap']:.3g}%"
        rows["mean field limit"] = f"its control is {gap} away, and its {objective} is {limit}"
    if "linearisation_gap" in verdict:
        rows["linearised policy"] = f"{verdict['linearisation_gap']:.1%} from this one"
    if verdict.get("periods"):  # A game in discrete time has no discretisation error.
        rows.pop("time step error", None)
    elif verdict.get("continuous_time") and not verdict.get("time_step_error"):
        rows["time step error"] = "0, in continuous time"
    elif verdict.get("time_steps_chosen"):
        how = "extrapolated to continuous time" if verdict.get("continuous_time") else "chosen"
        rows["time steps"] = f"{verdict['time_steps']:,}, {how}"
    if verdict.get("relative_error") is not None:
        rows["true error"] = f"{verdict['error']:.3g} ({verdict['relative_error']:.2%})"
    if verdict.get("terminal_mean"):
        rows["terminal mean"] = _short_list([f"{mean:.5g}" for mean in verdict["terminal_mean"]])
    if verdict.get("trajectories"):
        rows["trajectories"] = f"{verdict['trajectories']:,}"
    return rows


def closing_lines(summary: dict[str, Any]) -> list[str]:
    """Returns what `train` prints at the end: the status, the metrics, the feedback and advice."""
    heading = f"{summary['status']} after {summary['iterations']} iteration(s)"
    if "seconds" in summary:
        heading += f" and {summary['seconds']:.0f} s"
    if "stopped_because" in summary:
        heading += f": {summary['stopped_because']}"
    rows = [f"  {line}" for line in _aligned(verdict_rows(summary))]
    if feedback := summary.get("feedback_law"):
        rows += ["  feedback", *(f"    {line}" for line in feedback)]
    remarks = [f"  - {remark}" for remark in (*summary["advice"], *summary.get("caveats", []))]
    return [heading, *rows, *remarks]


def inspection_lines(verdict: dict[str, Any]) -> list[str]:
    """Returns what `evaluate` prints: the metrics, with its checks on finite populations."""
    rows = verdict_rows(verdict)
    key = "exploitability_without_common_noise"
    if verdict.get(key) not in (
        None,
        math.inf,
    ):  # It is infinite where the method cannot measure it.
        rows["exploitability without common noise"] = _with_stderr(verdict, key)
    for population in verdict.get("finite_populations", []):
        objective = cost_or_reward(population)
        rows[f"{population['players']:,} players"] = (
            f"{objective} {_with_stderr(population, objective)}, "
            f"distance from the mean field {population['distance']:.3g}"
        )
    return [*_aligned(rows), *verdict.get("caveats", [])]


def _with_stderr(verdict: dict[str, Any], key: str) -> str:
    if verdict.get(key) is None:
        return "not available"
    text = rounded(verdict[key], verdict.get(f"{key}_stderr"))
    return text if "±" in text else f"{text} (exact)"


def _with_upper_bound(verdict: dict[str, Any], key: str) -> str:
    upper = verdict.get(f"{key}_upper")
    return f"{verdict[key]:.2%}" + (f" (at most {upper:.2%})" if upper is not None else "")


def _determinacy(verdict: dict[str, Any]) -> str:
    """Says whether the stationary equilibrium is unique, and lists the roots that decide it."""
    determinacy = verdict["determinacy"]
    roots = [
        f"{complex(root):.4g}".replace("+0j", "").replace("j", "i") for root in verdict["roots"]
    ]
    if not roots:
        return determinacy
    whose = "linearised, its" if determinacy == "unknown" else "its"
    return f"{determinacy}; {whose} roots are {_short_list(roots)}"


def _short_list(items: list[str]) -> str:
    return ", ".join([*items[:_MAX_LISTED], "…"] if len(items) > _MAX_LISTED else items)


def _aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows)) + 2
    return [f"{name:<{width}}{text}" for name, text in rows.items()]


def feedback_equation_lines(solution: LinearFeedback) -> list[str]:
    """Returns an equation for each control, or nothing unless the game is small and exactly solved.

    A feedback that changes with time is given at the start and halfway to the horizon. Only an
    exact solution has a `law`, which holds its coefficients and the population's moments.
    """
    labels = Labels.of(solution.form.model)
    law = solution.law
    if not law or len(labels.controls) > _MAX_CONTROLS or len(labels.columns) > _MAX_INPUTS:
        return []
    chain = solution.form.chain
    prefixes = [f"in {name}, " for name in chain.names[:_MAX_REGIMES]] if chain else [""]
    return [
        prefix + line
        for prefix, in_regime in zip(prefixes, solution.in_regimes, strict=False)
        for line in _regime_lines(in_regime, law, labels)
    ]


def _regime_lines(solution: LinearFeedback, law: Law, labels: Labels) -> list[str]:
    """Returns one regime's equations, which count as constant if they agree at 17 times."""
    times = solution.control_times(np.linspace(0, solution.form.end_time, 17))
    instants = law.clock.instants(times)  # These are the times as the moments index them.
    matrices = feedback_matrix(solution, times)
    # A term's size is its coefficient times the largest root mean square of its variable.
    variances = np.einsum("kii->ki", law.covariance(instants) + law.spread(instants))
    scales = np.sqrt(law.mean(instants)[:, :-1, 0] ** 2 + np.abs(variances)).max(axis=0)
    scales = np.where(scales > 0, scales, 1)
    terms = np.abs(matrices) * np.concatenate([scales[labels.state_indices], scales, [1]])
    matrices = np.where(terms > _NEGLIGIBLE_TERM * terms.max(axis=-1, keepdims=True), matrices, 0)
    per_time = [
        [
            f"{name} = {_linear_combination(row, labels.columns)}"
            for name, row in zip(labels.controls, matrix, strict=True)
        ]
        for matrix in matrices
    ]
    if all(lines == per_time[0] for lines in per_time):
        return per_time[0]
    shown = {times[index]: per_time[index] for index in (0, len(times) // 2)}
    return [f"at t = {time:.4g}: {line}" for time, lines in shown.items() for line in lines]


def _linear_combination(coefficients: Array, names: list[str]) -> str:
    """Writes the sum of the terms that are not 0. The name "1" marks the constant term.

    >>> _linear_combination(np.array([-1.2412, 0, 1, 0.5]), ["x", "v", "E[x]", "1"])
    '-1.241 x + E[x] + 0.5'
    """
    text = ""
    for coefficient, name in zip(coefficients, names, strict=True):
        if not coefficient:
            continue
        term = f"{abs(coefficient):.4g}"
        if name != "1":
            term = f"{term} {name}".removeprefix("1 ")
        if text:
            text += f" - {term}" if coefficient < 0 else f" + {term}"
        else:
            text = f"-{term}" if coefficient < 0 else term
    return text or "0"
