"""Text and tables as HTML. Whatever a user named passes through here."""

from html import escape

from fracevent_cli.analysis.tables import Rows
from fracevent_cli.core.text import one_line


def as_text(text: str) -> str:
    return escape(one_line(text))


def as_table(rows: Rows) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"
