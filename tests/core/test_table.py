"""One table, saved in each dialect, means the same to all five readers of tables."""

import csv
import gzip
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fracevent_cli.clips.listing import read_list
from fracevent_cli.core import table as tables
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.table_cells import Row, TableError, plain_numbers, split_rows
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.times.reading import read_time_list
from fracevent_cli.labels.boxes import read_box_file, read_boxes
from fracevent_cli.labels.clip import LabelledClip
from fracevent_cli.sensors.path_table import path_rows
from tests.formats.samples import read

HEADINGS = ["frame", "time_s", "x", "y", "w", "h", "p", "fps", "path"]
ROWS = [
    ["0", "0.5", "3", "4", "10.25", "5.5", "1", "12.5", "a.png"],
    ["1", "1.125", "7", "2", "8.125", "6", "0", "29.97", "é.png"],
    ["2", "1.75", "9", "11", "7", "6.5", "1", "50", "c.png"],
]


def saved(
    separator=",",
    mark=".",
    quote="",
    above=(),
    between=(),
    below=(),
    heading=str,
    newline="\n",
    encoding="utf-8",
    rows=ROWS,
):
    def line(cells):
        return separator.join(quote + re.sub(r"(?<=\d)\.(?=\d)", mark, c) + quote for c in cells)

    first, *others = map(line, rows)
    lines = [*above, line(map(heading, HEADINGS)), first, *between, *others, *below]
    return (newline.join(lines) + newline).encode(encoding)


DIALECTS = {
    "plain": {},
    "semicolons": {"separator": ";"},
    "tabs": {"separator": "\t"},
    "bars": {"separator": "|"},
    "spaces": {"separator": "  "},
    "spaces after commas": {"separator": ", "},
    "quotes": {"quote": '"'},
    "decimal commas": {"separator": ";", "mark": ",", "above": ["sep=;"]},
    "decimal commas and tabs": {"separator": "\t", "mark": ","},
    "decimal commas and spaces": {"separator": " ", "mark": ","},
    "decimal commas in quotes": {"quote": '"', "mark": ","},
    "titles": {"above": ["Video of 3 May 2024", "Run 7,,,,,,,,", ""]},
    "blank rows": {"above": [""], "between": ["", ",,,,,,,,", "  "], "below": [",,,,,,,,", ""]},
    "comments": {
        "above": ['# lens, "wide'],
        "between": ["#note", "% note", "// note", "#3,1,3,4,5,5,1,25,d.png"],
        "below": ["#the end, at last"],
    },
    "capitals": {"heading": str.upper},
    "headings in a comment": {"above": ["Run A"], "heading": lambda h: h.replace("fra", "# fra")},
    "title case": {"heading": str.title},
    "joined files": {"between": ["\ufeff" + ",".join(HEADINGS)]},
    "Windows": {"newline": "\r\n", "encoding": "cp1252"},
    "old Mac": {"newline": "\r"},
    "byte order mark": {"encoding": "utf-8-sig"},
    "UTF-16": {"separator": "\t", "newline": "\r\n", "encoding": "utf-16"},
}


def times(path):
    found = read_time_list(path)
    return [moment.t for moment in found.clock(None).moments], found.names


def events(path):
    found = read(open_reader(path))
    return [column.tolist() for column in (found.t, found.x, found.y, found.p)]


def boxes(path):
    found = read_boxes(path, LabelledClip(path.with_name("clip.mkv")))
    return found.table.between(0, 9)[["frame", *"xywh"]].tolist()


def clips(path):
    return [(clip.path.name, clip.options["fps"]) for clip in read_list(path)]


def motion(path):
    return path_rows(path.name, path.parent, "")


RIGHT = {
    times: ([0.5, 1.125, 1.75], ["a.png", "é.png", "c.png"]),
    events: [[0.5, 1.125, 1.75], [3, 7, 9], [4, 2, 11], [1, -1, 1]],
    boxes: [(0, 3, 4, 10.25, 5.5), (1, 7, 2, 8.125, 6), (2, 9, 11, 7, 6.5)],
    clips: [("a.png", "12.5"), ("é.png", "29.97"), ("c.png", "50")],
    motion: "0.5 3 4; 1.125 7 2; 1.75 9 11",
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_means_the_same_to_every_caller(write, dialect):
    path = write(saved(**DIALECTS[dialect]))
    assert {caller: caller(path) for caller in RIGHT} == RIGHT


@pytest.mark.parametrize(
    ("caller", "heading"),
    [(times, "time_s"), (events, "time_s"), (boxes, "w"), (clips, "fps"), (motion, "time_s")],
)
def test_every_caller_refuses_decimals_or_thousands(write, caller, heading):
    rows = [[str(n), "1", "3", "4", "5", "6", "1", "25", f"{n}.png"] for n in range(3)]
    for row, cell in zip(rows, ["1,234", "2,500", "3,750"], strict=True):
        row[HEADINGS.index(heading)] = cell
    with pytest.raises(FraceventError, match=r"a\.csv.*line 2.*1,234.*with decimal points"):
        caller(write(saved("\t", rows=rows)))


@pytest.mark.parametrize("caller", RIGHT)
def test_every_caller_names_the_line_of_an_open_quote(write, caller):
    rows = [ROWS[0], [*ROWS[1][:-1], '"b.png'], ROWS[2]]
    with pytest.raises(FraceventError, match=r"a\.csv.*line 3 opens a quote"):
        caller(write(saved(rows=rows)))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5"], ["1.234", "0.5"]),
        (["1,234", "0.5"], ["1234", "0.5"]),
        (["1.234", "0,5"], ["1234", "0.5"]),
        (["1.234", "2"], ["1.234", "2"]),
        (["1,234", "1,234,567"], ["1234", "1234567"]),
        (["1.234,5", "1 234,5", "1'234.5", "\u22122e-3"], ["1234.5", "1234.5", "1234.5", "-2e-3"]),
        (["1,2,3", "1.2.3", "", "a,b"], ["1,2,3", "1.2.3", "", "a,b"]),
    ],
)
def test_a_column_decides_its_decimal_mark(cells, expected):
    assert plain_numbers([Row(1, [cell]) for cell in cells], [0]) == {0: expected}


@pytest.mark.parametrize("note", ["seen by cameras 1,2", "1,2"])
def test_a_comma_in_a_note_says_nothing_about_the_numbers(write, note):
    path = write(f"frame\tx\ty\tw\th\tnote\n0\t5\t5\t10.250\t4\t{note}\n1\t6\t5\t10.250\t4\t\n")
    assert boxes(path) == [(0, 5, 5, 10.25, 4), (1, 6, 5, 10.25, 4)]


@pytest.mark.parametrize("units", ["-,-,-,-,-,", ",px,px,px,px,", "no,px,px,px,px,name"])
def test_boxes_below_a_row_of_units_and_above_blank_rows(write, units):
    found = read_box_file(write(f"frame,x [px],y,w,h,class\n{units}\n0,1,2,3,4,car\n,,,,,\n"))
    assert found.classes == {0: "car"}
    assert found.table.between(0, 9)[[*"xywh"]].tolist() == [(1, 2, 3, 4)]


def test_a_comment_that_names_mots_columns_leaves_it_mot(write):
    comment = "# frame, id, bb_left, bb_top, bb_width, bb_height, conf, x, y, z"
    path = write(f"{comment}\n1,7,5,6,3,4,1,-1,-1,-1")
    assert boxes(path) == [(0, 4, 5, 3, 4)]


def test_names_keep_their_marks_beside_decimal_commas(write):
    found = read_box_file(write("frame;x;y;w;h;class\n0;1,5;2;3;4;St. 1,2\n"))
    assert found.classes == {0: "St. 1,2"} and found.table.between(0, 0)["x"].tolist() == [1.5]


@pytest.mark.parametrize("caller", [events, boxes, clips])
def test_a_gzipped_table_is_read_whole_or_refused(write, caller):
    assert caller(write(gzip.compress(saved()))) == RIGHT[caller]
    with pytest.raises(FraceventError, match="cut off"):
        caller(write(gzip.compress(saved())[:-20]))


def test_semicolons_and_three_decimals_throughout(write):
    path = write("frame;x;y;w;h\n0;12,500;5,250;10,000;4,125\n")
    assert boxes(path) == [(0, 12.5, 5.25, 10, 4.125)]


@pytest.mark.parametrize(
    ("line", "classes"),
    [
        ("#1 fan,1,5,5,10,10", {"car", "#1 fan"}),
        ('"#fan",1,5,5,10,10', {"car", "#fan"}),
        ("fan #1,1,5,5,10,10", {"car", "fan #1"}),
        ("#car,1,5,5,10,10", {"car"}),
        ("# fan,1,5,5,10,10", {"car"}),
    ],
)
@pytest.mark.parametrize("is_first", [False, True])
def test_a_name_may_begin_like_a_comment(write, line, classes, is_first):
    lines = [line, "car,0,5,5,10,10"][:: 1 if is_first else -1]
    found = read_box_file(write("\n".join(["class,frame,x,y,w,h", *lines])))
    assert (set(found.classes.values()), len(found.table)) == (classes, len(classes))


def test_what_may_be_a_row_or_a_comment_is_refused(write):
    with pytest.raises(FraceventError, match=r"line 3 may be a comment.*#fan.*quotes"):
        boxes(write("class,frame,x,y,w,h\ncar,0,5,5,10,10\n#fan,1,5,5,10,10"))


def test_a_list_tells_paths_from_comments(write, tmp_path):
    (tmp_path / "#1.mp4").touch()
    path = write(
        f"path\n#note\n#off.mp4\n#1.mp4\n//note\n/{tmp_path}/b.mp4\n//host/c.mp4\n/d/e.mp4"
    )
    assert [clip.stem for clip in read_list(path)] == ["#1", "b", "host/c", "d/e"]


def test_a_hash_may_head_an_index(write):
    assert clips(write("My clips\n#,path,fps\n1,a.mp4,25")) == [("a.mp4", "25")]
    assert boxes(write("#\tframe\tx\ty\tw\th\n1\t0\t5\t6\t7\t8")) == [(0, 5, 6, 7, 8)]


def test_a_crop_in_a_list_is_no_number_in_thousands(write):
    [clip] = read_list(write("path;crop;note\na.mp4;100,200,300,400;1,5"))
    assert (clip.options, clip.columns) == ({"crop": "100,200,300,400"}, {"note": "1,5"})


def test_a_comment_may_end_a_row_of_numbers(write):
    assert motion(write("0 0 0 # at rest\n0.5 1 2# on\n1 3 4")) == "0 0 0; 0.5 1 2; 1 3 4"


def test_blocks_give_what_rows_give(write, monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_LENGTH", 256)
    rng = np.random.default_rng(0)
    flaws = ["", "# note", ",,,", '7,1.5,2,"two\nlines"', '7,"1,5",2,é']
    lines = [
        rng.choice(flaws) if n > 250 and rng.random() < 0.05 else f"{n},{n % 7},3,car"
        for n in range(600)
    ]
    table = TextTable(write("\n".join(["a,b,c,name", *lines])), 3, lambda cells: "a" in cells)
    rows = [*table.rows()]
    blocks = [*table.blocks([0, 1, 2])]
    assert {isinstance(block.columns[0], list) for block in blocks} == {False, True}
    found = [
        (block.row(index).number, float(b), name)
        for block in blocks
        for index, (_, b, _, name) in enumerate(zip(*block.columns, strict=True))
    ]
    assert found == [(r.number, float(r.cells[1].replace(",", ".")), r.cells[3]) for r in rows]
    assert next(table.blocks([0, 1, 2], blocks[4].end)).row(0) == blocks[5].row(0)


@given(st.lists(st.lists(st.text('a,;"\n'), min_size=1), min_size=1))
def test_rows_that_the_csv_module_writes_are_read_back(rows):
    rows = [["a", *row] for row in rows]
    csv.writer(buffer := io.StringIO()).writerows(rows)
    found = [row.cells for row in split_rows(buffer.getvalue(), ",")]
    assert found == [[cell.strip() for cell in row] for row in rows]


def test_rows_are_numbered_by_their_first_line():
    rows = split_rows('"a" ,5" disk\r\n"b\r\nc" ,d\re', ",")
    assert [row[:2] for row in rows] == [(1, ["a", '5" disk']), (2, ["b\nc", "d"]), (4, ["e"])]


@pytest.mark.parametrize(
    "text", ['a\nb,"c', 'a\nb, "c\nd,e\n', 'a\nb,"c\nd,"e"\n', 'a\n"a\nb","c\nd', 'a\n"b""\nc']
)
def test_an_unclosed_quote_is_reported_with_its_row(text):
    with pytest.raises(TableError, match="line 2 opens a quote"):
        list(split_rows(text, ","))
