import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile, profile_from_dict
from fracevent_cli.sensors.path_table import path_rows
from fracevent_cli.sensors.saving import profile_as_dict

ROWS = "0 0 0; 0.1 2.5 -1; 0.25 3 4"
SAVED = {
    "plain": b"0 0 0\n0.1 2.5 -1\n0.25 3 4",
    "savetxt": b"# t x y\n0.0e+00 0.0e+00 -0.0e+00\n1.0e-01 2.5e+00 -1.0e+00\n2.5e-01 3.0 4.0\n",
    "csv": b"t, x, y\r\n0, 0, 0\r\n0.1, 2.5, -1\r\n\r\n0.25, 3, 4\r\n,,\r\n",
    "pandas": b",x,y,time_ms,note\n0,0,0,0,\n1,2.5,-1,100,fast\n2,3,4,250,\n",
    "quoted": b'"t","x","y"\n"0","0","0"\n"0,1","2,5","-1"\n"0,25","3","4"\n',
    "German": "sep=;\nZeit [µs];x;y\n0;0;0;\n100000;2,5;-1;\n250000;3;4;\n".encode("cp1252"),
    "UTF-16": "Run 3\ny\tx\tt (s)\n0\t0\t0\n\u22121\t2,5\t0,1\n4\t3\t0,25\n".encode("utf-16"),
    "commas and spaces": b"\xef\xbb\xbf% x and y at each time\r0 0 0\r0,1  2,5 -1\r# on\r0,25 3 4",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_table_however_it_was_saved(tmp_path, content):
    (tmp_path / "path.csv").write_bytes(content)
    assert path_rows("path.csv", tmp_path, "") == ROWS


@pytest.mark.parametrize(
    "value",
    [
        "way.txt",
        "0,0,0;0.1,2.5,-1;0.25,3,4",
        "[[0, 0, 0], [0.1, 2.5, -1], [0.25, 3, 4]]",
        "|\n    0 0 0\n    0.1 2.5 -1\n    0.25 3 4",
    ],
)
def test_a_profile_holds_the_rows_and_not_the_file(tmp_path, value):
    (tmp_path / "rig").mkdir()
    (tmp_path / "rig" / "way.txt").write_bytes(SAVED["plain"])
    (tmp_path / "rig" / "base.yaml").write_text(f"setup:\n  path: {value}\n")
    (tmp_path / "mine.yaml").write_text("extends: rig/base.yaml")
    profile = load_profile(str(tmp_path / "mine.yaml"))
    (tmp_path / "rig" / "way.txt").unlink()
    assert profile.setup.path == ROWS
    assert profile_from_dict(profile_as_dict(profile)) == profile


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"\x93NUMPY\x01\0v\0\0\0", "not text"),
        (b"t,x,y\n0,1,2\n", "and has 1"),
        (b"0 0 0\n0 1 1", "line 2 is at 0 s, not after 0 s"),
        (b"0 0\n1 1", "line 1 has 2 cells"),
        (b"0 0 0 0\n1 1 1 1", "line 1 has 4 cells"),
        (b"O,0,0\n1,1,1\n2,2,2", "line 1 has 'O'"),
        (b"0,0,0\n#REF!,1,1\n2,2,2", "line 2 has '#REF!'"),
        (b"0\t0\t0\n1\t\t1\n2\t2\t2", "line 2 has ''"),
        (b"0,0,0\n1,nan,1", "line 2 has 'nan'"),
        (b"0,0,0\n1,1e999,1", "too large"),
        (b"frame,x,y\n0,0,0\n1,1,1", "do not name t, x and y"),
        (b"0,0,0\n4000000000,1,1", "it lasts 4e+09 s"),
    ],
)
def test_a_bad_table_is_named_with_its_cause(tmp_path, content, message):
    if content:
        (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(FraceventError, match=rf"a\.csv: .*{re.escape(message)}"):
        load_profile("ideal", [f"setup.path={tmp_path / 'a.csv'}"])


PIECES = [
    "0 0 0\n",
    "1",
    "2.5",
    "-",
    "e9",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    '"',
    "#",
    "t",
    "x",
    "y",
    "\0",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, "\n7 1 1"]), max_size=12).map("".join))
def test_any_text_gives_rows_that_read_back_or_our_error(tmp_path_factory, text):
    folder, rows = tmp_path_factory.getbasetemp(), None
    with contextlib.suppress(FraceventError):
        rows = path_rows(text, folder, "")
    assert rows is None or path_rows(rows, folder, "") == rows
