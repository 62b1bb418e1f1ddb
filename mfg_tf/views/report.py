"""`report.html`: one page that needs no other file and runs no script."""

import base64
from html import escape
from typing import Any, NamedTuple

from mfg_tf.views.text import figure_rows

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
_BADGE = "color: white; background: {}; padding: .2em .7em; border-radius: 1em"


class Image(NamedTuple):
    title: str
    png: bytes
    caption: str
    svg: bytes | None = None
    """If there is one, the page shows it instead."""


class Section(NamedTuple):
    """One with neither `html` nor `images` is left out."""

    title: str
    html: str
    images: list[Image]


def verdict_html(summary: dict[str, Any]) -> str:
    """The status, the figures, any feedback law and the remarks. A notebook shows it too."""
    status = str(summary.get("status", "not judged"))
    badge = _BADGE.format("#1b6e42" if status == "converged" else "#a33")
    remarks = (one for key in ("advice", "warnings", "caveats") for one in summary.get(key, []))
    listed = "".join(f"<li>{escape(remark)}</li>" for remark in remarks)
    heading = f'<p><b style="{badge}">{escape(status)}</b></p>'
    law = escape("\n".join(summary.get("feedback_law", [])))
    table = _table(figure_rows(summary)) + f"<pre>{law}</pre>" * bool(law)
    return heading + table + f"<ul>{listed}</ul>" * bool(listed)


def run_html(summary: dict[str, Any]) -> str:
    return _table({
        "work": f"{summary['iterations']} iteration(s) in {summary['training_seconds']:.2f} s",
        "stopped because": summary["stopped_because"],
        "devices": ", ".join(summary["devices"]),
    })  # fmt: skip


def render_report(
    name: str, summary: dict[str, Any], sections: list[Section], config: str
) -> bytes:
    is_social = summary.get("objective") == "social"
    return _PAGE.format(
        gain="the planner could still gain" if is_social else "one player gains by deviating",
        answer="local optimum" if is_social else "equilibrium",
        name=escape(name),
        verdict=verdict_html(summary),
        sections="\n".join(_section(*one) for one in sections if one.html or one.images),
        config=escape(config),
    ).encode(errors="replace")


def _section(title: str, html: str, images: list[Image]) -> str:
    pictures = "".join(map(_figure, images))
    return f'<h2>{escape(title)}</h2>\n{html}\n<div class="pictures">{pictures}</div>'


def _table(rows: dict[str, str]) -> str:
    cells = (
        f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows.items()
    )
    return f"<table>{''.join(cells)}</table>"


def _figure(image: Image) -> str:
    title, source = escape(image.title), base64.b64encode(image.svg or image.png).decode()
    kind = "svg+xml" if image.svg else "png"
    return (
        f'<figure><h3>{title}</h3><img alt="{title}" src="data:image/{kind};base64,{source}">'
        f"<figcaption>{escape(image.caption)}</figcaption></figure>"
    )
