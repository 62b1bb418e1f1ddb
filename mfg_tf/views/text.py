"""What a run is, and what it found, as text."""

from typing import Any

from mfg_tf.views.numbers import rounded

_ROUNDING = 1e-7
"""A residual under this is that of the arithmetic, or of the integrator's tolerance."""
IDLE_GPU = "TensorFlow cannot use this machine's GPU: --require_gpu shows its reason"


def plus_minus(figures: dict[str, Any], name: str) -> str:
    value, stderr = figures.get(name), figures.get(f"{name}_stderr")
    if value is None:
        return "not available"
    return (text := rounded(value, stderr)) + " (exact)" * ("±" not in text)


def payment(figures: dict[str, Any]) -> str:
    """What people are shown."""
    return "reward" if "reward" in figures else "cost"


def _with_upper(figures: dict[str, Any], name: str) -> str:
    upper = figures.get(f"{name}_upper")
    return f"{figures[name]:.2%}" + (f" (at most {upper:.2%})" if upper is not None else "")


def figure_rows(figures: dict[str, Any]) -> dict[str, str]:
    """The judged figures as text."""
    rows = {}
    if figures.get("control_error") is not None:
        rows["control error"] = _with_upper(figures, "control_error")
    paid = payment(figures)
    rows[paid] = plus_minus(figures, paid)
    if f"total_{paid}" in figures:
        rows[paid] = "0, as a long-run average"
        rows[f"total {paid}"] = plus_minus(figures, f"total_{paid}")
    rows["exploitability"] = plus_minus(figures, "exploitability")
    if figures.get("residual_upper") is not None and figures["residual_upper"] < _ROUNDING:
        rows["exploitability"] = "0, to rounding"
    if "defection_gain" in figures:
        rows["planner's gain"] = rows.pop("exploitability")
        rows["defector's gain"] = plus_minus(figures, "defection_gain")
    if figures.get("residual") is not None:
        rows["residual"] = _with_upper(figures, "residual")
    for name in ("mean_error", "time_step_error"):
        if figures.get(name) is not None:
            rows[name.replace("_", " ")] = f"{figures[name]:.2%}"
    if figures.get("clearing_gap") is not None:
        rows["clearing gap"] = f"at most {figures['clearing_gap']:.2g}"
    for name, own in figures.get("populations", {}).items():
        rows[f"population {name}"] = ", ".join(map(" ".join, figure_rows(own).items()))
    if "determinacy" in figures:
        roots = [f"{complex(x):.4g}".replace("+0j", "").replace("j", "i") for x in figures["roots"]]
        whose = (
            "; linearised, its roots are "
            if figures["determinacy"] == "unknown"
            else "; its roots are "
        )
        listed = whose + ", ".join(roots[:8]) + ", …" * (len(roots) > 8)
        rows["determinacy"] = figures["determinacy"] + listed * bool(roots)
    if figures.get("mean_field_gap") is not None:
        limit = rounded(figures["mean_field_cost"] * (-1 if "reward" in figures else 1), 0)
        gap = f"{100 * figures['mean_field_gap']:.3g}%"
        rows["mean field limit"] = f"its control is {gap} away, and its {paid} is {limit}"
    if "linearisation_gap" in figures:
        rows["linearised policy"] = f"{figures['linearisation_gap']:.1%} from this one"
    if figures.get("periods"):
        rows.pop("time step error", None)
    elif figures.get("continuous_time") and not figures["time_step_error"]:
        rows["time step error"] = "0, in continuous time"
    elif figures.get("time_steps_chosen"):
        how = "extrapolated to continuous time" if figures.get("continuous_time") else "chosen"
        rows["time steps"] = f"{figures['time_steps']:,}, {how}"
    if figures.get("relative_error") is not None:
        rows["true error"] = f"{figures['error']:.3g} ({figures['relative_error']:.2%})"
    if figures.get("terminal_mean"):
        ends = figures["terminal_mean"]
        rows["terminal mean"] = ", ".join(f"{x:.5g}" for x in ends[:8]) + ", …" * (len(ends) > 8)
    if figures.get("trajectories"):
        rows["trajectories"] = f"{figures['trajectories']:,}"
    return rows


def closing_lines(summary: dict[str, Any]) -> list[str]:
    heading = "{status} after {iterations} iteration(s) and {seconds:.0f} s".format(**summary)
    rows = [f"  {line}" for line in _aligned(figure_rows(summary))]
    if law := summary.get("feedback_law"):
        rows += ["  feedback", *(f"    {line}" for line in law)]
    remarks = [f"  - {remark}" for remark in (*summary["advice"], *summary.get("caveats", []))]
    return [f"{heading}: {summary['stopped_because']}", *rows, *remarks]


def inspection_lines(figures: dict[str, Any]) -> list[str]:
    rows = figure_rows(figures)
    rows["exploitability without common noise"] = plus_minus(
        figures, "exploitability_without_common_noise"
    )
    for one in figures["finite_populations"]:
        paid = f"{payment(one)} {plus_minus(one, payment(one))}"
        rows[f"{one['players']:,} players"] = (
            f"{paid}, distance from the mean field {one['distance']:.3g}"
        )
    return [*_aligned(rows), *figures["caveats"]]


def _aligned(rows: dict[str, str]) -> list[str]:
    width = max(map(len, rows)) + 2
    return [f"{name:<{width}}{text}" for name, text in rows.items()]
