"""One self-contained page: no scripts, and nothing to fetch."""

from collections.abc import Sequence

from fracevent_cli import __version__
from fracevent_cli.analysis.comparison import Comparison
from fracevent_cli.analysis.report.figures import as_text, draw_figures
from fracevent_cli.analysis.tables import Rows, describe_windows

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 1240px; margin: 2em auto; padding: 0 1.2em; overflow-wrap: anywhere }
h1 { font-size: 1.6em } h2 { font-size: 1.25em; margin: 1.8em 0 0 }
h3 { font-size: 1.05em; margin: 1.2em 0 0 } p { margin: .3em 0 .8em; color: #555 }
.tables { display: flex; flex-wrap: wrap; gap: 1em 2.5em; align-items: start; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em 1.2em .25em 0; border-bottom: 1px solid #ddd }
td { white-space: nowrap }
.row { display: grid; gap: 1.2em; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)) }
figure { margin: 0 } img, svg { width: 100%; display: block }
.count-map { image-rendering: pixelated; outline: 1px solid #ddd; margin-top: .3em }
.legend { display: flex; flex-wrap: wrap; gap: 0 1.5em; color: inherit }
.key { display: inline-block; width: 1.2em; height: .3em; margin: 0 .4em .2em 0 }
svg text { font-size: 12px; fill: #444 } .grid { stroke: #e6e6e6 }
.line { fill: none; stroke-width: 2; stroke-linejoin: round; stroke-linecap: round }
"""


def _table(rows: Rows) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"


def report_page(title: str, tables: Sequence[Rows], comparisons: Sequence[Comparison]) -> str:
    sections = (
        f"<h2>{as_text(c.real.name)}</h2><p>{describe_windows(c)}</p>{draw_figures(c)}"
        for c in comparisons
    )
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
<p>Errors are means over the windows, with 95% bootstrap intervals. Lower is better.
Made by fracevent {__version__}.</p>
<div class="tables">{"".join(map(_table, tables))}</div>
{"".join(sections)}
</body>
</html>
"""
