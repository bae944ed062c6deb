"""The page's frame, style and building blocks. It has no script and no link to the outside."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: Every rule applies only inside the report's own element, which is `&`.
_STYLE = """
&{font:15px/1.5 system-ui,sans-serif;color:#1d2430;background:#fff;max-width:1120px;
text-align:left;margin:0 auto;padding:24px min(28px,4vw) 48px;overflow-wrap:anywhere}
h1{font-size:26px;font-weight:700;margin:0}h2{font-size:18px;font-weight:700;margin:26px 0 2px}
p{margin:2px 0 10px;color:#4a5361}
img{max-width:100%;display:block}.pair{display:flex;flex-wrap:wrap;gap:0 28px}
.pair>section{flex:1 1 400px;min-width:0}.pair>.wide{flex-grow:5}
.pair>.table{flex-basis:auto}
.verdict{margin:10px 0;padding:10px 14px;border-radius:4px;background:#eef2f7}
.verdict strong{font-size:17px}.verdict p{margin:2px 0 0;color:inherit}
.groups{background:#e5f4ea}.segments{background:#fdf4dc}.unstable{background:#fbe7e3}
.clusters{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(290px,100%),1fr));gap:10px}
.cluster{background:#f5f6f8;border-left:5px solid;border-radius:4px;padding:8px 12px}
.cluster p{margin:2px 0 0;font-size:13.5px}.cluster .description{color:inherit;font-size:14px}
.scroll{overflow-x:auto}.scroll img{min-width:760px}
tr{background:none!important}
table{color:inherit;margin:0;table-layout:auto;border-collapse:collapse;font-size:13.5px;font-variant-numeric:tabular-nums}
th,td{padding:3px 12px;text-align:right;border-bottom:1px solid #e3e6ea;white-space:nowrap}
th:first-child,td:first-child{text-align:left;padding-left:0}ul{margin:4px 0;padding-left:20px}
td small{color:#5a6372}.profile td,.profile th{text-align:left;vertical-align:top;
padding-right:8px;padding-left:8px}.profile small{line-height:1.2}
.profile td:first-child,.profile th:first-child{position:sticky;left:0;background:#fff}
"""


def fragment(title: str, parts: Iterable[str]) -> str:
    """For a notebook's cell. The further classes keep its MathJax away from dollar signs."""
    style = re.sub(r"(?<=[},])\s*(?=[^{}]*\{)|^\s+", " & ", _STYLE).replace("& &", "&")
    return (
        '<div class="sparkproto-report tex2jax_ignore mathjax_ignore">'
        f"<style>{style.replace('&', 'div.sparkproto-report')}</style>\n"
        f"<h1>{escape(title)}</h1>\n" + "\n".join(filter(None, parts)) + "\n</div>"
    )


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f'<title>{escape(title)}</title></head><body style="margin:0">\n'
        f"{fragment(title, parts)}\n</body></html>\n"
    )


def section(title: str, text: str, body: str = "", kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{title}</h2><p>{escape(text)}</p>{body}</section>'


def pair(left: str, right: str) -> str:
    """Side by side where the window is wide enough."""
    return f'<div class="pair">{left}{right}</div>'


def scrolling(body: str) -> str:
    """For what cannot shrink to a narrow window and stay legible."""
    return f'<div class="scroll">{body}</div>'


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def image(figure: Figure, description: str) -> str:
    """Text stays text in the SVG, so the browser's fonts draw any script."""
    import matplotlib

    image = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # Glyphs that matplotlib's own font lacks.
        figure.savefig(image, format="svg", dpi=180, metadata={"Date": None})
    svg = re.sub(r"<!DOCTYPE.*?>", "", image.getvalue(), count=1, flags=re.DOTALL)
    data = base64.b64encode(svg.encode("utf-8", "replace")).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'
