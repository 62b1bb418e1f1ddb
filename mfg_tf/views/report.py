"""The HTML of `report.html`, a single page that needs no other file and runs no script.

Images are embedded as data URLs, and every text that may come from a user is escaped.
"""

import base64
from html import escape
from typing import Any, NamedTuple

from mfg_tf.views.text import verdict_rows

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
  .game th {{ width: 8rem; overflow-wrap: anywhere; }}
  .game div {{ display: flex; flex-wrap: wrap; gap: 0 2.5rem; align-items: center; }}
  .game span {{ max-width: 100%; overflow-x: auto; padding: .45rem 0; font-size: 1.1rem; }}
  .numbers td, .numbers tr:first-child th {{ text-align: right; padding: 0 0 0 2rem; }}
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
nearest {answer}, and the residual bounds what {gain}. None tells one {answer} from
another.</p>
{sections}
<details><summary>Resolved config</summary><pre>{config}</pre></details>
</html>
"""
_BADGE_STYLE = "color: white; background: {}; padding: .2em .7em; border-radius: 1em"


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


def run_html(summary: dict[str, Any]) -> str:
    """Formats how long a run took, why it stopped and where it ran."""
    return _table_html({
        "work": f"{summary['iterations']} iteration(s) in {summary['training_seconds']:.2f} s",
        "stopped because": summary["stopped_because"],
        "devices": ", ".join(summary["devices"]),
    })  # fmt: skip


def render_report(
    name: str, summary: dict[str, Any], sections: list[ReportSection], config: str
) -> bytes:
    """Returns the page as UTF-8: the run's `name`, its verdict, the sections and its config."""
    is_social = summary.get("objective") == "social"
    shown = (section for section in sections if section.html or section.images)
    return _PAGE.format(
        gain="the planner could still gain" if is_social else "one player gains by deviating",
        answer="local optimum" if is_social else "equilibrium",
        name=escape(name),
        verdict=verdict_html(summary),
        sections="\n".join(map(_section_html, shown)),
        config=escape(config),
    ).encode(errors="replace")


def _section_html(section: ReportSection) -> str:
    pictures = "".join(map(_image_html, section.images))
    heading = f"<h2>{escape(section.title)}</h2>"
    return f'{heading}\n{section.html}\n<div class="pictures">{pictures}</div>'


def _table_html(rows: dict[str, str]) -> str:
    cells = (
        f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"


def _image_html(image: Image) -> str:
    title = escape(image.title)
    data = base64.b64encode(image.svg or image.png).decode()
    media_type = "svg+xml" if image.svg else "png"
    return (
        f'<figure><h3>{title}</h3><img alt="{title}" src="data:image/{media_type};base64,{data}">'
        f"<figcaption>{escape(image.caption)}</figcaption></figure>"
    )
