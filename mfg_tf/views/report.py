"""`report.html`: one page that needs no other file and runs no script."""

import base64
from html import escape
from typing import Any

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
  h1 span {{ font-size: 1rem; color: white; background: #a33; padding: .2em .7em;
             border-radius: 1em; vertical-align: middle; }}
  h1 span.converged {{ background: #1b6e42; }}
  th {{ text-align: left; font-weight: 500; color: #566; padding-right: 2rem; }}
  main {{ display: flex; flex-wrap: wrap; gap: 0 2rem; }}
  h2 {{ font-size: 1.05rem; margin-bottom: .3rem; }}
  img {{ max-width: 100%; }}
  pre {{ background: #f3f5f7; padding: 1rem; overflow-x: auto; }}
</style>
<h1>{name} <span class="{status}">{status}</span></h1>
<table>{rows}</table>
<ul>{remarks}</ul>
<p>± is one standard error. The residual bounds what {gain}, and the mean
error estimates the distance to the nearest {answer}. Neither tells one {answer} from
another.</p>
<main>{pictures}</main>
<h2>Resolved config</h2>
<pre>{config}</pre>
</html>
"""


def render_report(
    name: str, summary: dict[str, Any], pictures: dict[str, bytes], config: str
) -> bytes:
    rows = figure_rows(summary) | {
        "training": f"{summary['iterations']} iterations in {summary['training_seconds']:.0f} s",
        "stopped because": summary["stopped_because"],
        "devices": ", ".join(summary["devices"]),
    }
    remarks = (*summary["advice"], *summary["warnings"], *summary["caveats"])
    is_social = summary.get("objective") == "social"
    return _PAGE.format(
        gain="the planner could still gain" if is_social else "one player gains by deviating",
        answer="local optimum" if is_social else "equilibrium",
        name=escape(name),
        status=escape(summary["status"]),
        rows="".join(f"<tr><th>{escape(key)}<td>{escape(text)}" for key, text in rows.items()),
        remarks="".join(f"<li>{escape(remark)}" for remark in remarks),
        pictures="".join(
            f'<section><h2>{escape(title)}</h2><img alt="{escape(title)}" '
            f'src="data:image/png;base64,{base64.b64encode(image).decode()}"></section>'
            for title, image in pictures.items()
        ),
        config=escape(config),
    ).encode(errors="replace")
