"""Builds `report.html`, a single page about a finished run that needs no other file and no script.

The page has the verdict, the game typeset in MathML, charts of the solution, and diagnostics.
Images are embedded as data URLs, and every text that may come from a user is escaped.
"""

import base64
from collections.abc import Callable, Mapping
from functools import cache, partial
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

from mfg_tf.base.errors import InputError
from mfg_tf.config.schema import Config
from mfg_tf.config.writing import config_text
from mfg_tf.euler.problem import Problem
from mfg_tf.model.game import Model
from mfg_tf.results.solution import Result
from mfg_tf.views import game, mathml
from mfg_tf.views.text import verdict_rows

if TYPE_CHECKING:
    from mfg_tf.views.figures import Picture

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{name} · mfg_tf</title>
<style>
  body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
          max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }}
  h2 {{ border-bottom: 1px solid #ccd; margin-top: 2rem; }}
  h3 {{ font-size: 1.05rem; margin: .8rem 0 .2rem; }}
  th {{ text-align: left; font-weight: 500; color: #566; padding-right: 2rem; }}
  .game {{ table-layout: fixed; width: 100%; }}
  .game th {{ width: 8rem; vertical-align: top; padding-top: .3rem; }}
  .game div {{ overflow-x: auto; padding: .3rem 0; }}
  .game math {{ font-size: 1.1rem; }}
  .numbers td, .numbers thead th {{ text-align: right; padding: 0 0 0 2rem; }}
  .matrix {{ border-inline: 1px solid; border-radius: .4em; }}
  .pictures {{ display: flex; flex-wrap: wrap; gap: 0 .5rem; }}
  figure {{ margin: 0; max-width: 100%; }}
  figcaption {{ color: #566; font-size: .85rem; width: 0; min-width: 100%; }}
  img {{ max-width: 100%; }}
  pre {{ background: #f3f5f7; padding: 1rem; overflow-x: auto; }}
</style>
<h1>{name}</h1>
{verdict}
<p>± is one standard error. The control error and the mean error estimate the distance to the
nearest {aim.answer}, and the residual bounds what {aim.gain}. None tells one
{aim.answer} from another.</p>
{sections}
<details><summary>Resolved config</summary><pre>{config}</pre></details>
</html>
"""
_BADGE_STYLE = "color: white; background: {}; padding: .2em .7em; border-radius: 1em"
_MAX_LINES_PER_HEADING = 40
"""This keeps the page of a game with hundreds of equations short."""


class Image(NamedTuple):
    """A rendered picture. The page shows its `svg` if it has one, and otherwise its `png`."""

    title: str
    png: bytes
    caption: str
    svg: bytes | None = None


class ReportSection(NamedTuple):
    """A titled part of the page. It is left out if it has neither `html` nor `images`."""

    title: str
    html: str
    images: list[Image]


def build_report(
    result: Result, name: str, warn: Callable[[str], None]
) -> tuple[bytes, dict[str, bytes]]:
    """Returns the page for the run called `name` as UTF-8, and its pictures as PNG data by title.

    If drawing fails, `warn` is called with the reason, and the page has no pictures.
    """
    model, linear = result.solution.model, result.solution.linear
    try:
        sections = _illustrated_sections(result)
    except Exception as error:  # A failure to draw must not lose the answer.
        warn(f"the report has no pictures: {type(error).__name__}: {error}")
        sections = []
    # With an infinite horizon, the steady state comes first and the game just before diagnostics.
    place = -1 if model.horizon.is_infinite else 0
    html = _removed_noise_html(result.config) + game_html(model, linear.problem if linear else None)
    sections.insert(place, ReportSection("The game", html, []))
    page = _PAGE.format(
        name=escape(name),
        verdict=verdict_html(result.summary),
        aim=game.aim_of(model),
        sections="\n".join(_section_html(part) for part in sections if part.html or part.images),
        config=escape(config_text(result.config)),
    )
    images = {image.title: image.png for section in sections for image in section.images}
    return page.encode(errors="replace"), images


def _illustrated_sections(result: Result) -> list[ReportSection]:
    """Returns the sections that show the solution, followed by one section of diagnostics."""
    # These need Matplotlib, which is slow to import.
    from mfg_tf.views import diagnostics, figures, solution_charts

    def section(title: str, html: str, draw: Callable[[], list["Picture"]] = list) -> ReportSection:
        """Draws a section's pictures, or says why the solution refuses what they need."""
        try:
            pictures = draw()
        except InputError as error:
            pictures = []
            html += f"<p>This is not drawn, since {escape(str(error))}.</p>"
        images = [
            Image(name, figures.png(figure), caption, figures.svg_if_needed(figure))
            for name, figure, caption in pictures
        ]
        return ReportSection(title, html, images)

    solution = result.solution
    # The simulation is put off, so that a failure is reported in the section that needs it.
    simulation = cache(partial(solution_charts.simulation_to_draw, solution))

    def population() -> list["Picture"]:
        return solution_charts.population_pictures(solution, simulation())

    def feedback() -> list["Picture"]:
        return solution_charts.feedback_pictures(solution, simulation())

    with figures.default_style():
        if solution.model.horizon.is_infinite:
            from mfg_tf.views import infinite_horizon  # It needs pandas, which is also slow.

            policy_html, policy = "", feedback
            if linear := solution.linear:
                policy_html = infinite_horizon.policy_html(linear)
                policy = partial(infinite_horizon.policy_pictures, linear, simulation)
            responses = partial(infinite_horizon.impulse_response_pictures, solution)
            sections = [
                section("The steady state", infinite_horizon.steady_state_html(solution)),
                section("The policy", policy_html, policy),
                section("Impulse responses", "", responses),
                section("The transition from the start", "", population),
            ]
        else:
            title = f"The {game.aim_of(solution.model).answer}"
            sections = [section(title, "", lambda: population() + feedback())]
        draw_diagnostics = partial(diagnostics.diagnostic_pictures, result)
        return [*sections, section("Diagnostics", _run_html(result), draw_diagnostics)]


def verdict_html(summary: dict[str, Any]) -> str:
    """Formats a run's status, metrics, feedback equations and remarks, for a report or notebook."""
    status = str(summary.get("status", "not judged"))
    style = _BADGE_STYLE.format("#1b6e42" if status == "converged" else "#a33")
    html = f'<p><b style="{style}">{escape(status)}</b></p>' + _table_html(verdict_rows(summary))
    if feedback := "\n".join(summary.get("feedback_law", [])):
        html += f"<pre>{escape(feedback)}</pre>"
    remarks = "".join(
        f"<li>{escape(remark)}</li>"
        for key in ("advice", "warnings", "caveats")
        for remark in summary.get(key, [])
    )
    if remarks:
        html += f"<ul>{remarks}</ul>"
    return html


def game_html(model: Model, problem: Problem | None = None) -> str:
    """Says what the players want, and typesets the description of the game.

    If the game's linear-quadratic `problem` is given, its coefficients follow, folded away.
    """
    description = game.describe(model)
    cells = {}
    if model.knows_costs:
        cells["objective"] = f"<div>{_objective_mathml(model, description)}</div>"
    for heading, lines in description.items():
        cells[heading] = "".join(map(_line_html, game.truncated(lines, _MAX_LINES_PER_HEADING)))
    html = f"<p>{escape(game.who_optimises(model))}</p>"
    html += _table_html(cells, cell_html=str, style="game")
    if problem:
        coefficients = escape("\n".join(game.coefficient_lines(problem)))
        html += f"<details><summary>Its coefficients</summary><pre>{coefficients}</pre></details>"
    return html


def _line_html(line: game.Line) -> str:
    parts = (
        mathml.inline(mathml.typeset(part)) if isinstance(part, game.Math) else escape(part)
        for part in line
    )
    return f"<div>{''.join(parts)}</div>"


def _objective_mathml(model: Model, description: game.Description) -> str:
    """Typesets how the running and terminal terms of the `description` add up to an objective."""
    signs = {"cost": "", "reward": " − "}
    if all(population.has_reward for population in model.populations):
        signs = {"reward": "", "cost": " − "}
    running, terminal = (
        "".join(
            f"{sign}{when} {kind}"
            for kind, sign in signs.items()
            if f"{when} {kind}" in description
        ).strip()
        for when in ("running", "terminal")
    )
    if model.horizon.is_infinite and not model.discount:
        return mathml.inline(mathml.long_run_average(running, model.is_discrete_time))
    return mathml.inline(
        mathml.expected_total(
            running, terminal, model.horizon.end, model.discount, model.is_discrete_time
        )
    )


def _removed_noise_html(config: Config) -> str:
    """Says which noise is missing from the game because the config's `algorithm` removes it."""
    if "algorithm" not in config.model_fields_set or config.algorithm <= 2:
        return ""
    noise = "private" if config.algorithm == 3 else "common"
    return f"<p>Algorithm {config.algorithm} has set every {noise} noise to 0.</p>"


def _run_html(result: Result) -> str:
    """Tabulates a run's time steps, how long it took, why it stopped and where it ran."""
    solution, summary = result.solution, result.summary
    remark = ", of a solution in continuous time" if solution.is_continuous else ""
    rows = {
        "time steps": f"{len(solution.times) - 1:,}{remark}",
        "work": f"{summary['iterations']} iteration(s) in {summary['training_seconds']:.2f} s",
        "stopped because": summary.get("stopped_because", ""),
        "devices": ", ".join(summary.get("devices", [])),
    }
    return _table_html({heading: text for heading, text in rows.items() if text})


def _table_html(
    rows: Mapping[str, str], cell_html: Callable[[str], str] = escape, style: str = "plain"
) -> str:
    """Returns a table with a heading and one cell in each row. `style` is its CSS class.

    pandas is not used, since a notebook shows a verdict without importing it.
    """
    html = (f"<tr><th>{escape(key)}</th><td>{cell_html(rows[key])}</td></tr>" for key in rows)
    return f'<table class="{style}">{"".join(html)}</table>'


def _section_html(section: ReportSection) -> str:
    pictures = "".join(map(_image_html, section.images))
    heading = f"<h2>{escape(section.title)}</h2>"
    return f'{heading}\n{section.html}\n<div class="pictures">{pictures}</div>'


def _image_html(image: Image) -> str:
    title = escape(image.title)
    data = base64.b64encode(image.svg or image.png).decode()
    media_type = "svg+xml" if image.svg else "png"
    return (
        f'<figure><h3>{title}</h3><img alt="{title}" src="data:image/{media_type};base64,{data}">'
        f"<figcaption>{escape(image.caption)}</figcaption></figure>"
    )
