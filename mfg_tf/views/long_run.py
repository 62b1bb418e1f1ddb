"""What the report of a game for ever leads with: its steady state, policy and impulse responses."""

from html import escape

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array
from mfg_tf.euler.problem import control
from mfg_tf.results.labels import Labels
from mfg_tf.results.moments import impulse_response, noises_of
from mfg_tf.results.steady_state import known_limits
from mfg_tf.results.tables import policy
from mfg_tf.solutions.affine_solution import extended
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.long_run import first_order
from mfg_tf.views.figures import Picture, grid, label_lines, unzoom

_ROWS, _COLUMNS, _NOISES, _PANELS, _POINTS = 24, 12, 3, 6, 100
"""The most that are shown."""
_PATHS = 512
"""Of a response that is simulated. Its two sets of paths share their noise."""
_UNSEEN = 1e-9
"""Of its row: an entry that is rounding."""
_STEADY = (
    "The mean, its standard deviation over the common noise, and the players' spread about it."
)


def steady_html(solution: Solution) -> str:
    is_simulated = bool(solution.problem.epsilon and not solution.law)
    limits, refusals = known_limits(solution)
    notes = "".join(f"<p>{escape(text[0].upper() + text[1:])}.</p>" for text in refusals)
    if limits.isna().to_numpy().all() and refusals:
        return notes
    table = _table(limits, 3 if is_simulated else 6 if solution.law else 4)
    caption = f"{_STEADY} These are simulated." if is_simulated else _STEADY
    return f"<p>{caption}</p>{table}{notes}"


def policy_html(solution: Solution) -> str:
    """A learnt one has pictures instead."""
    if solution.law:
        chain = solution.form.chain
        names = [f", in {one}" for one in chain.names] if chain else [""]
        return "".join(
            f"<p>Each control's coefficients{escape(name)}.</p>{_table(policy(one, 0), 6)}"
            for name, one in zip(names, solution.in_regimes, strict=True)
        )
    if solution.form.is_stationary:
        return ""
    labels, time = Labels.of(solution.form), solution.problem.times[-2]
    points = np.eye(solution.form.dim + 1, solution.form.dim)
    gain, values = (
        solution.policy.gain[-1, :, : solution.form.states],
        solution.intercepts(time, points),
    )
    matrix = -np.column_stack([gain, (values[:-1] - values[-1]).T, values[-1]])
    table = _table(pd.DataFrame(matrix, labels.controls, labels.columns), 4)
    return f"<p>Each control's coefficients near the steady state, to first order.</p>{table}"


def _table(frame: pd.DataFrame, digits: int) -> str:
    shown = frame.iloc[:_ROWS, :_COLUMNS]
    sizes = np.abs(np.nan_to_num(shown.to_numpy(), posinf=0, neginf=0))
    shown = shown.mask(np.abs(shown) < _UNSEEN * sizes.max(axis=1, keepdims=True), 0.0)
    heads = "".join(f"<th>{escape(one)}" for one in ["", *shown.columns])
    rows = (
        f"<tr><th>{escape(name)}" + "".join(f"<td>{one + 0:.{digits}g}" for one in values)
        for name, values in zip(shown.index, shown.to_numpy(), strict=True)
    )
    cut = "<p>The first {} × {} of {} × {}.</p>".format(*shown.shape, *frame.shape)
    return f'<table class="numbers"><tr>{heads}{"".join(rows)}</table>' + cut * (
        shown.shape != frame.shape
    )


def policy_pictures(solution: Solution, means: Array) -> list[Picture]:
    """A learnt policy beside the linearised one, along the coordinates that move most."""
    form, head = solution.form, solution.problem.head
    anchor, points = first_order(solution, means), means[:head].reshape(-1, form.dim)
    centre, (low, high) = means[head].mean(axis=0), np.quantile(points, [0.005, 0.995], axis=0)
    _, names, controls, _ = Labels.of(form)
    moving = np.flatnonzero(high > low)
    pairs = [(i, j) for i in range(form.controls) for j in moving][:_PANELS]
    if not pairs:
        return []
    figure, axes = grid(len(pairs))
    for one, (i, j) in zip(axes, pairs, strict=True):
        line = np.tile(centre, [_POINTS, 1])
        line[:, j] = np.linspace(low[j], high[j], _POINTS)
        learnt = control(solution.policy.gain[0], line, solution.intercepts(0.0, line))
        lines = one.plot(line[:, j], learnt[:, i], linewidth=2)
        if anchor:
            (gain,), intercept = anchor.policy(1)
            lines += one.plot(
                line[:, j], control(gain, line, intercept(0, line))[:, i], "k--", linewidth=1
            )
        one.set(
            xlabel=names[j],
            title=f"E[{controls[i]}]" if i < form.n_player_controls else controls[i],
        )
        unzoom(one)
    label_lines(axes[-1], lines, ["learnt", "linearised"][: len(lines)])
    caption = "The other coordinates are at their steady means."
    caption += " The linearisation is of first order, about the steady state with no noise." * bool(
        anchor
    )
    return [Picture("Learnt and linearised", figure, caption)]


def response_pictures(solution: Solution) -> list[Picture]:
    span = solution.problem.times[: solution.problem.head]
    shown = solution if solution.law else extended(solution, span[-1] + solution.problem.dt)
    caption = "The change in each expected mean, when {} gains 1 at time 0."
    return [
        Picture(
            f"The response to {one}",
            _responses(impulse_response(shown, one, span, _PATHS)),
            caption.format(one),
        )
        for one in noises_of(solution.form)[: _NOISES * bool(solution.problem.epsilon)]
    ]


def _responses(table: pd.DataFrame) -> Figure:
    figure, axes = grid(min(table.shape[1], _PANELS))
    for one, name in zip(axes, table.columns, strict=False):
        one.axhline(0, color="0.8", linewidth=1)
        one.plot(table.index, table[name], linewidth=2)
        one.set(xlabel="t", title=name)
        unzoom(one)
    return figure
