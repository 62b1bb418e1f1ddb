"""The parts of the report that only an infinite-horizon game has.

These are the table of its steady state, its stationary policy, and its impulse responses. A policy
has coefficients only if it is α = −(η x + h(m)), with a *gain* η on a player's own state x and an
*intercept* h that depends on the population's mean m. In an affine game, h is affine too, and the
solution has a `law`, which holds its coefficients and the population's moments exactly.
"""

from collections.abc import Callable
from html import escape

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfg_tf.euler.problem import control
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.results.coefficients import policy
from mfg_tf.results.labels import Labels
from mfg_tf.results.simulation import Simulation
from mfg_tf.results.solution import Solution
from mfg_tf.results.tables import impulse_response, known_limits
from mfg_tf.verdict.long_run import linearise_at_steady_state
from mfg_tf.views.figures import Picture, label_lines, panel_grid, widen_flat_range

# These limits keep the report of a large game readable, and quick to draw.
_MAX_ROWS = 24
_MAX_COLUMNS = 12
_MAX_NOISES = 3
_MAX_PANELS = 6

_CURVE_POINTS = 100
_RESPONSE_PATHS = 512
"""The paths of a simulated impulse response. Common random numbers make a small sample enough."""
_NEGLIGIBLE_ENTRY = 1e-9
"""An entry under this fraction of the largest in its row is rounding, and is shown as 0."""
_STEADY_STATE_CAPTION = (
    "The mean, its standard deviation over the common noise, and the players' spread about it."
)


def steady_state_html(solution: Solution) -> str:
    """Returns the table of limits, and a paragraph on each limit that cannot be found."""
    limits, refusals = known_limits(solution)
    notes = "".join(f"<p>{escape(text[0].upper() + text[1:])}.</p>" for text in refusals)
    if limits.isna().to_numpy().all() and refusals:
        return notes
    # The number of digits reflects the accuracy of the method.
    caption, digits, linear = _STEADY_STATE_CAPTION, 4, solution.linear
    if linear and linear.law:
        digits = 6
    elif linear and solution.model.has_common_noise:
        digits = 3
        caption += " These are simulated."
    return f"<p>{caption}</p>{_table_html(limits, digits)}{notes}"


def policy_html(feedback: LinearFeedback) -> str:
    """Returns tables of the feedback's coefficients.

    An exact solution has one for each regime. A solution along one path has the linearisation at
    the end of that path. A learnt stationary feedback has none, and gets `policy_pictures` instead.
    """
    form = feedback.form
    if feedback.law:
        suffixes = [f", in {name}" for name in form.chain.names] if form.chain else [""]
        return "".join(
            f"<p>Each control's coefficients{escape(suffix)}.</p>"
            + _table_html(policy(in_regime, 0), 6)
            for suffix, in_regime in zip(suffixes, feedback.in_regimes, strict=True)
        )
    if form.is_stationary:
        return ""
    # The intercept is affine, so its values at the unit vectors and at 0 give its coefficients.
    points = np.eye(form.dim + 1, form.dim)
    intercepts = feedback.intercepts(feedback.problem.times[-2], points)
    gain = feedback.policy.gain[-1, :, : form.states]
    matrix = -np.column_stack([gain, (intercepts[:-1] - intercepts[-1]).T, intercepts[-1]])
    labels = Labels.of(form.model)
    table = _table_html(pd.DataFrame(matrix, labels.controls, labels.columns), 4)
    return f"<p>Each control's coefficients near the steady state, to first order.</p>{table}"


def _table_html(frame: pd.DataFrame, digits: int) -> str:
    """Formats the top left corner of a table, with so many significant `digits`."""
    shown = frame.iloc[:_MAX_ROWS, :_MAX_COLUMNS]
    sizes = np.abs(np.nan_to_num(shown.to_numpy(), posinf=0, neginf=0))
    shown = shown.mask(np.abs(shown) < _NEGLIGIBLE_ENTRY * sizes.max(axis=1, keepdims=True), 0.0)
    html = shown.to_html(
        classes="numbers", border=0, na_rep="nan", float_format=f"{{:z.{digits}g}}".format
    )
    if shown.shape != frame.shape:
        html += "<p>The first {} × {} of {} × {}.</p>".format(*shown.shape, *frame.shape)
    return html


def policy_pictures(
    feedback: LinearFeedback, simulation: Callable[[], Simulation]
) -> list[Picture]:
    """Draws a learnt mean control beside its first-order approximation at the steady state.

    Each panel varies one coordinate over the range that it takes in the `simulation`.
    """
    form = feedback.form
    if feedback.law or not form.is_stationary:
        return []
    means = simulation().means
    last_step = feedback.problem.head  # The feedback is fitted and judged only up to this step.
    linearisation = linearise_at_steady_state(feedback, means)
    centre = means[last_step].mean(axis=0)
    low, high = np.quantile(means[:last_step].reshape(-1, form.dim), [0.005, 0.995], axis=0)
    varying = np.flatnonzero(high > low)
    pairs = [(i, j) for i in range(form.controls) for j in varying][:_MAX_PANELS]
    if not pairs:
        return []
    labels = Labels.of(form.model)
    figure, all_axes = panel_grid(len(pairs))
    for axes, (i, j) in zip(all_axes, pairs, strict=True):
        points = np.tile(centre, [_CURVE_POINTS, 1])
        points[:, j] = np.linspace(low[j], high[j], _CURVE_POINTS)
        learnt = control(feedback.policy.gain[0], points, feedback.intercepts(0.0, points))
        lines = axes.plot(points[:, j], learnt[:, i], linewidth=2)
        if linearisation:
            (gain,), intercept = linearisation.policy(1)
            approximation = control(gain, points, intercept(0, points))
            lines += axes.plot(points[:, j], approximation[:, i], "k--", linewidth=1)
        is_price = i >= form.n_player_controls
        title = labels.controls[i] if is_price else f"E[{labels.controls[i]}]"
        axes.set(xlabel=labels.means[j], title=title)
        widen_flat_range(axes)
    label_lines(all_axes[-1], lines, ["learnt", "linearised"][: len(lines)])
    caption = "The other coordinates are at their steady means."
    if linearisation:
        caption += " The linearisation is of first order, about the steady state with no noise."
    return [Picture("Learnt and linearised", figure, caption)]


def impulse_response_pictures(solution: Solution) -> list[Picture]:
    """Draws the responses to each of the first few common noises."""
    model, times = solution.model, solution.times
    if linear := solution.linear:
        # Later times are computed only to make these ones accurate, and need not be simulated.
        times = times[: linear.problem.head]
        if not linear.law:
            solution = solution.until(times[-1] + linear.problem.dt)
    noises = model.noise_labels[:_MAX_NOISES] if model.has_common_noise else []
    return [
        Picture(
            f"The response to {noise}",
            _response_figure(impulse_response(solution, noise, times, _RESPONSE_PATHS)),
            f"The change in each expected mean, when {noise} gains 1 at time 0.",
        )
        for noise in noises
    ]


def _response_figure(responses: pd.DataFrame) -> Figure:
    figure, all_axes = panel_grid(min(responses.shape[1], _MAX_PANELS))
    for axes, name in zip(all_axes, responses.columns, strict=False):
        axes.axhline(0, color="0.8", linewidth=1)
        axes.plot(responses.index, responses[name], linewidth=2)
        axes.set(xlabel="t", title=name)
        widen_flat_range(axes)
    return figure
