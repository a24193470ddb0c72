import csv
import io
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fracevent_cli.core.text import decode_text, split_cells, split_rows

NAMES = ["a", "é", "café", "Müller", "Straße", "œuvre", "µs", "€5", "ÉTÉ", "ÄÖÜäöü", "½¼"]
FILES = ["path\n{}.mp4\n", "0 {}.png\r\n0.04 b.png", "# {}\nextends: ideal\n", "0\r40\r80", "25"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("file", FILES)
def test_short_files_keep_their_accents(file, encoding):
    for text in map(file.format, NAMES):
        assert decode_text(text.encode(encoding)) == text


def test_a_comment_in_another_code_page_does_not_spoil_the_numbers():
    assert decode_text("# 時刻、秒\n0.04".encode("shift_jis")).endswith("\n0.04")


def test_utf8_does_not_import_the_detector():
    code = (
        "import sys; from fracevent_cli.core.text import decode_text; decode_text(b'\\xc2\\xb5s');"
        "assert 'charset_normalizer' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@given(st.lists(st.lists(st.text('a,;"\n'), min_size=1), min_size=1))
def test_rows_that_the_csv_module_writes_are_read_back(rows):
    csv.writer(buffer := io.StringIO()).writerows(rows)
    found = [split_cells(row, ",") for _, row in split_rows(buffer.getvalue(), ",") if row]
    assert found == [[cell.strip() for cell in row] for row in rows]


def test_rows_are_numbered_by_their_first_line():
    rows = split_rows('"a" ,5" disk\r\n"b\r\nc" ,d\re', ",")
    assert [(line, split_cells(row, ",")) for line, row in rows] == [
        (1, ["a", '5" disk']),
        (2, ["b\nc", "d"]),
        (4, ["e"]),
    ]


@pytest.mark.parametrize(
    "text", ['a\nb,"c', 'a\nb, "c\nd,e\n', 'a\nb,"c\nd,"e"\n', '"a\nb","c\nd', 'a\n"b""\nc']
)
def test_an_unclosed_quote_is_reported_where_it_opens(text):
    with pytest.raises(ValueError, match="line 2 opens a quote"):
        list(split_rows(text, ","))
