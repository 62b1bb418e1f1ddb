"""A run's verdict as plain text, for the terminal and for the tables of the report.

A verdict is a dict with the keys of `summary.json`. Estimates are rounded to the precision that
their standard errors justify.
"""

import math
from typing import Any

IDLE_GPU_WARNING = "TensorFlow cannot use this machine's GPU: --require_gpu shows its reason"

_MAX_DIGITS = 10
"""A standard error that affects only digits beyond these is rounding, and is not shown."""
_NEGLIGIBLE_STDERR = 1e-20
"""A standard error under this is the square of a rounding error, and is not shown."""
_NEGLIGIBLE_RESIDUAL = 1e-7
"""A residual under this comes from the arithmetic, or from the integrator's tolerance."""
_MAX_LISTED = 8
"""A longer list of numbers is cut short, to fit on one line."""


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
    elif verdict.get("continuous_time") and not verdict["time_step_error"]:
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
    heading = "{status} after {iterations} iteration(s) and {seconds:.0f} s".format(**summary)
    rows = [f"  {line}" for line in _aligned(verdict_rows(summary))]
    if feedback := summary.get("feedback_law"):
        rows += ["  feedback", *(f"    {line}" for line in feedback)]
    remarks = [f"  - {remark}" for remark in (*summary["advice"], *summary.get("caveats", []))]
    return [f"{heading}: {summary['stopped_because']}", *rows, *remarks]


def inspection_lines(verdict: dict[str, Any]) -> list[str]:
    """Returns what `evaluate` prints: the metrics, with its checks on finite populations."""
    rows = verdict_rows(verdict)
    rows["exploitability without common noise"] = _with_stderr(
        verdict, "exploitability_without_common_noise"
    )
    for population in verdict["finite_populations"]:
        objective = cost_or_reward(population)
        rows[f"{population['players']:,} players"] = (
            f"{objective} {_with_stderr(population, objective)}, "
            f"distance from the mean field {population['distance']:.3g}"
        )
    return [*_aligned(rows), *verdict["caveats"]]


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
    if determinacy == "unknown":
        return f"{determinacy}; linearised, its roots are {_short_list(roots)}"
    return f"{determinacy}; its roots are {_short_list(roots)}"


def _short_list(items: list[str]) -> str:
    return ", ".join([*items[:_MAX_LISTED], "…"] if len(items) > _MAX_LISTED else items)


def _aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows)) + 2
    return [f"{name:<{width}}{text}" for name, text in rows.items()]
