"""One self-contained page: no scripts, and nothing to fetch."""

from collections.abc import Sequence

from fracevent_cli import __version__
from fracevent_cli.compare.comparison import Comparison
from fracevent_cli.compare.report.figures import draw_figures
from fracevent_cli.compare.tables import Rows, describe_windows
from fracevent_cli.compare.verdict import MEANINGS
from fracevent_cli.core.text import as_text

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FLOOR = (
    "What even a perfect profile would score, since nobody knows where each pixel starts between "
    "its thresholds. It is the fit against a twin with a random start."
)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 1240px; margin: 2em auto; padding: 0 1.2em; overflow-wrap: anywhere }
h1 { font-size: 1.6em } h2 { font-size: 1.25em; margin: 1.8em 0 0 }
h3 { font-size: 1.05em; margin: 1.2em 0 0 } p { margin: .3em 0 .8em; color: #555 }
.verdict { background: #f1f6fa; border-left: 4px solid #0072b2; padding: .6em 1em; margin: 1em 0 }
.verdict p { color: inherit; margin: .3em 0 } .verdict p:first-child { font-weight: 600 }
.tables { display: flex; flex-wrap: wrap; gap: 1.5em 2.5em; align-items: start; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em 1.2em .25em 0; border-bottom: 1px solid #ddd }
th { max-width: 18em; vertical-align: bottom } td { white-space: nowrap }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1.2em; margin: .5em 0 }
dt { font-weight: 600 } dd { margin: 0; color: #555 }
.row { display: grid; gap: 1.2em; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)) }
figure { margin: 0; min-width: 0 } figcaption { color: #555; margin-top: .3em }
img, svg { width: 100%; display: block }
.count-map, .overlay, .sensor-map { outline: 1px solid #ddd; margin-top: .3em }
.count-map, .overlay { image-rendering: pixelated }
.legend { display: flex; flex-wrap: wrap; gap: 0 1.5em; color: inherit }
.key { display: inline-block; width: 1.2em; height: .3em; margin: 0 .4em .2em 0 }
svg text { font-size: 14px; fill: #333 } .grid { stroke: #e6e6e6 }
.line { fill: none; stroke-width: 2; stroke-linejoin: round; stroke-linecap: round }
"""


def _table(rows: Rows) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"


def _explanations(has_floor: bool) -> str:
    meanings = MEANINGS | ({"floor": _FLOOR} if has_floor else {})
    entries = "".join(f"<dt>{name}</dt><dd>{as_text(text)}</dd>" for name, text in meanings.items())
    return f"""<h2>What the errors mean</h2>
<p>Each is a mean over the windows, with a 95% bootstrap interval. Lower is better.</p>
<dl>{entries}</dl>"""


def report_page(
    title: str,
    verdict: Sequence[str],
    tables: Sequence[Rows],
    comparisons: Sequence[Comparison] = (),
    figures: Sequence[str] = (),
) -> str:
    """`figures` are HTML, and all else is text."""
    has_floor = any(rows[0][-1] == "floor" for rows in tables)
    sections = [_explanations(has_floor), *figures] if comparisons else [*figures]
    sections += [
        f"<h2>{as_text(c.real.name)}</h2><p>{describe_windows(c)}</p>{draw_figures(c)}"
        for c in comparisons
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{as_text(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{as_text(title)}</h1>
<div class="verdict">{"".join(f"<p>{as_text(line)}</p>" for line in verdict)}</div>
<div class="tables">{"".join(map(_table, tables))}</div>
{"".join(sections)}
<p><br>Made by fracevent {__version__}.</p>
</body>
</html>
"""
