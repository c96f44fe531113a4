"""One HTML file that holds its own plotting library, so that it opens offline, and that can send nothing."""

import html
import json
from collections.abc import Iterable, Iterator, Sequence

from mimc_vins.jit.extensions import package_folder
from mimc_vins.report.figures import Figure

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.4em; overflow-wrap: anywhere; }
h3 { margin: 1em 0 0; font-size: 1em; }
p { margin: 0.4em 0; }
.verdict { font-size: 1.15em; padding: 0.6em 0.9em; margin: 0.8em 0; border-left: 6px solid; }
.good { border-color: #2ca02c; background: #eaf6ea; }
.doubtful { border-color: #f2b134; background: #fef6e4; }
.failed { border-color: #d62728; background: #fbe9e9; }
.row { display: grid; grid-template-columns: repeat(auto-fit, minmax(400px, 1fr)); }
h2 { margin: 1.6em 0 0.4em; font-size: 1.15em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.9em 0.2em 0; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd; }
"""
# The browser refuses every request and form, whatever a version of Plotly may offer. Its WebGL plots need eval.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:; "
    "form-action 'none'; base-uri 'none'"
)
DRAW = """
document.title = document.querySelector("h1").textContent;
for (const place of document.querySelectorAll(".plot")) {
  const figure = JSON.parse(place.firstChild.textContent);
  place.style.height = figure.layout.height + "px";
  Plotly.newPlot(place, figure.data, figure.layout, {displaylogo: false, responsive: true, showSendToCloud: false});
}
"""


def label(text: str) -> str:
    """Users' text for a figure, whose labels Plotly reads as HTML."""
    return html.escape(text, quote=False)


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{html.escape(text)}</h{level}>"


def paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def banner(text: str, grade: str) -> str:
    """The verdict, in the colour of its grade."""
    return f'<p class="verdict {html.escape(grade)}"><strong>{html.escape(text)}</strong></p>'


def side_by_side(*parts: str) -> str:
    return f'<div class="row">{"".join(parts)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def plot(figure: Figure) -> str:
    """The figure travels as JSON in which no text can end the script that holds it."""
    layout = {"height": 380, "margin": {"l": 60, "r": 20, "t": 20, "b": 45}} | figure.layout
    text = json.dumps({"data": figure.traces, "layout": layout}, separators=(",", ":"), allow_nan=False)
    return '<div class="plot"><script type="application/json">' + text.replace("<", "\\u003c") + "</script></div>"


def page(title: str, parts: Iterable[str]) -> Iterator[bytes]:
    """In pieces of UTF-8, so that the library's megabytes are neither decoded nor held."""
    body = "\n".join([heading(title, 1), *parts])
    yield (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}"><title>mimc-vins</title><style>{STYLE}</style>'
        f"</head>\n<body>{body}\n<script>"
    ).encode(errors="replace")  # A path need not be Unicode.
    with (package_folder("plotly") / "package_data" / "plotly.min.js").open("rb") as library:
        while piece := library.read(1 << 17):
            yield piece
    yield f"</script><script>{DRAW}</script></body></html>\n".encode()
