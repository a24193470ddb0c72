import contextlib
import io
import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.times.reading import TIME_UNITS, read_rate_clock, read_time_list


def listing(folder, content):
    (folder / "t.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_time_list(folder / "t.txt")


def moments(folder, content, unit=None):
    return listing(folder, content).clock(TIME_UNITS.get(unit)).moments


def saved(save, *arguments, **arrays):
    save(buffer := io.BytesIO(), *arguments, **arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        ("0\n0.04\n8e-2\n", None),
        ("# t name\r\n\r\n0.0 a 1.png\r\n0.04\tb.png\r\n.08,c.png", None),
        ("1.png 0\n2.png 0.04\n3.png 0.08".encode("utf-16"), None),
        ("0\n40\n80".encode("utf-8-sig"), "ms"),
        ("000000\n040000\n080000", "us"),
        ("0,0\n1,0.04\n2,0.08", None),
        ("0,0E+00\n1,4.0E-02\n2,8.0E-02", None),
        ("index,time\n0,0 ms\n1,40 ms\n2,80 ms", None),
        ("7 0\n8 0.04\n9 0.08", None),
        ("0,0\n1,40\n2,80", "ms"),
        ("frame,t_ms\n10,0\n20,40\n30,80", None),
        ("0\n0,04\n0,08", None),
        ("0,00 a.png\n0,04 b.png\n0,08 c.png", None),
        ('"0,00",a.png\n"0,04",b.png\n"0,08",c.png', None),
        ("Zeit (µs);Bild\n0;a.png\n40.000,0;b.png\n80.000,0;c.png".encode("cp1252"), None),
        ("sep=;\nRun 7;;\n;;\nindex;time;note\n;ms;\n0;0;\n1;40;blurred\n2;80;", None),
        ("# timestamps in milliseconds\n0\n40\n80", None),
        ("Recorded at 25 frames/s\n0\n40\n80", "ms"),
        ("exposure [us],time [ms]\n500,0\n600,40\n700,80", None),
        ("00000 0.00 20.1\n00001 0.04 19.7\n00002 0.08 19.9", None),
        ("0 ms\n40 ms\n80 ms", None),
        ("00:00:00\n00:00:00.04\n00:00:00,08", None),
        ("0, 0.04, 0.08", None),
        ('time,note\n0,"dark\n0.02 s later, bright"\n0.04,\n0.08,', None),
        ('# lens, "wide\n0\n0.04\n0.08', None),
        ("# exposure time in ms: 5\n# times, 40 ms apart\n0\n0.04\n0.08", None),
        ("# converted from timestamps in ns\n0\n0.04\n0.08", None),
        ("time,host_time_ms\n0,7\n0.04,47\n0.08,87", None),
        ('{"time_unit": "ms", "length_unit": "m", "timestamps": [0, 40, 80]}', None),
        ('{"unit": "ms", "file": ["a.png", "b.png", "c.png"], "t": [0, 40, 80]}', None),
        ("[0, 0.04, 0.08]", None),
        ('{"timestamps_us": [0, 40000, 80000], "size": [1, 2]}', None),
        ('{"a.png": 0, "b.png": 0.04, "c.png": 0.08}', None),
        (json.dumps([{"file": f"{n}.png", "t_ms": 40 * n} for n in range(3)]), None),
        (saved(np.save, np.float32([0, 0.04, 0.08])), None),
        (saved(np.save, [[0], [40], [80]]), "ms"),
        (saved(np.save, np.array([0, 40, 80], "timedelta64[ms]")), None),
        (saved(np.savez, other=[1], timestamps=[0, 0.04, 0.08]), None),
    ],
)
def test_layouts(tmp_path, content, unit):
    assert [moment.t for moment in moments(tmp_path, content, unit)] == [0, 0.04, 0.08]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_list_saved_again_is_the_same_list(tmp_path, encoding):
    names, times = (
        ["b é.png", "a.png", "10.png"],
        ["1305031102.175304", "1305031102.2", "1305031103"],
    )
    expected = listing(tmp_path, "\n".join(map(" ".join, zip(times, names, strict=True))))
    styles = [(" ", "."), ("\t", ","), (";", ","), (", ", "."), ("|", "."), ("   ", ",")]
    tops = [
        [],
        ["# made on 2024-01-01"],
        ["Export 2024", "", "time{0}file"],
        ["{0}", "time{0}file"],
    ]
    for (gap, mark), top, end, quote in itertools.product(
        styles, tops, ["\n", "\r\n", "\r"], ["", '"']
    ):
        rows = [(time.replace(".", mark), name) for time, name in zip(times, names, strict=True)]
        lines = [gap.join(quote + cell + quote for cell in row) for row in rows]
        text = end.join([*(line.format(gap) for line in top), *lines, "", ""])
        found = listing(tmp_path, text.encode(encoding))
        assert (found.values, found.names) == (expected.values, names), text


@pytest.mark.parametrize(
    ("content", "interval"),
    [
        ("1403636579.763555584\n1403636579.763555717", 133e-9),
        ("1403636579763.555584\n1403636579803.555584", 0.04),
        ("1403636579763555.584\n1403636579763588.584", 33e-6),
        ("1403636579763555584\n1403636579763588917", 33333e-9),
        ('"1,403,636,579,763,555,584"\n"1,403,636,579,763,555,585"', 1e-9),
        ("2014-06-24 19:02:59.763555584\n2014-06-24 19:03:00.000000001", 0.236444417),
        ("2014-06-24T21:02:59.763555584+02:00\n2014-06-24T19:03:09.763555584Z", 10),
        (saved(np.save, [1403636579763555584, 1403636579763555591]), 7e-9),
        ("[1403636579763555584, 1403636579763555591]", 7e-9),
    ],
)
def test_epoch_times_show_their_unit_and_keep_their_intervals(tmp_path, content, interval):
    first, second = moments(tmp_path, content)
    assert first == (1403636579.763555584, 0)
    assert second.elapsed == interval


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0\n40\n80", "--time-unit"),
        ("0.0\n1.0\n2.0", "--time-unit"),
        ("0\n33.3\n66.7", "--time-unit"),
        ("1500000000\n1500040000", "--time-unit"),
        ("# exposure time in ms\n0\n40", "--time-unit"),
        ("frame,hw_time_ms\n0,0\n1,0.5\n2,1", "hw_time_ms.*--time-unit"),
        ("# FASTCAM, times in milliseconds\n0\n0.5", "milliseconds.*--time-unit"),
        ("time (min)\n0\n0.5", "min.*--time-unit"),
        ("0.1\n0.2\n0.2", "line 3"),
        ("0.1\n\n0.05", "line 3"),
        ("1.40364E+18\n1.40364E+18", "line 2.*lost digits"),
        ("0.1\nnan", "line 2"),
        ("0.1,a.png\n#N/A,b.png\n0.3,c.png", "line 2"),
        ("O.1 a.png\n0.2 b.png\n0.3 c.png", "line 1"),
        ("0.1 a.png\n0.2", "line 2"),
        ("0.1\n0.2\nTotal;2", "line 3"),
        ("index,t_ms\n0,40\n1,80\nTotal,120", "line 4"),
        ("[NaN, 0.1, 0.2]", "entry 1"),
        ("10,400\n20,800", "two columns or one decimal number"),
        ('"1,000"\n"1,040"', "decimals or thousands"),
        ("100, 120\n200, 220", "either of columns 1 and 2"),
        ("0.1,a.png,c.png\n0.2,b.png,d.png", "both hold names"),
        ("2011-13-26 13:02:25\n2011-13-26 13:02:26", "line 1"),
        ("26.09.2011 13:02:25.1\n26.09.2011 13:02:25.2", "line 1"),
        ('0,a.png\n0.04,"b.png\n0.08,c.png', "line 2 opens a quote"),
        ("# nothing", "no times"),
        ("[0.1, null]", "entry 2"),
        (b"\x93NUMPY", "magic string"),
        (bytes(range(256)), "not text"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(FraceventError, match=rf"t\.txt.*{message}"):
        moments(tmp_path, content)


def test_the_flag_beats_a_heading_and_says_so(tmp_path, run):
    assert moments(tmp_path, "time [ms]\n0\n40", "us")[1].t == 40e-6
    (listing := tmp_path / "two.txt").write_text("time [ms]\n0\n40")
    np.save(stack := tmp_path / "two.npy", np.zeros((2, 8, 12), np.uint8))
    assert (
        b'"stated_time_unit": "ms"'
        in run(stack, timestamps=listing, time_unit="us")["metadata/corrections"][()]
    )


@pytest.mark.parametrize("content", ["12.5", "\ufeff12,5\r\n", "# rate\n25/2", "fps\n12.5 fps;"])
def test_a_rate_file(tmp_path, content):
    (tmp_path / "fps.txt").write_text(content)
    assert read_rate_clock(tmp_path / "fps.txt").fps == 12.5


PIECES = [
    "0",
    "1",
    "25",
    "1403636579",
    "e999",
    "-",
    ".",
    ",",
    ";",
    " ",
    "\t",
    "\n",
    "\n",
    "\r",
    '"',
]
PIECES += [
    "#",
    "a.png",
    "time",
    "[ms]",
    "s",
    "2011-09-26 ",
    "13:02:25",
    "[",
    "]",
    "{",
    "}",
    ":",
    "٣",
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode)
JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.sampled_from(PIECES),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["t", "unit", "a"]), inner),
    max_leaves=8,
).map(lambda value: json.dumps(value).encode())
ARRAY = saved(np.save, [0.1, 0.2])
DAMAGED = st.builds(
    lambda at, new: ARRAY[:at] + new + ARRAY[at + 1 :], st.integers(0, 144), st.binary(max_size=2)
)


@settings(max_examples=600)
@given(TEXTS | JSON | DAMAGED | st.binary())
def test_any_bytes_give_increasing_times_or_our_error(tmp_path_factory, content):
    folder = tmp_path_factory.getbasetemp()
    with contextlib.suppress(FraceventError):
        found = listing(folder, content)
        assert all(a < b for a, b in itertools.pairwise(found.values))
        assert len(found.names) in (0, len(found.values))
        assert np.isfinite(found.clock(TIME_UNITS["s"]).moments).all()
    with contextlib.suppress(FraceventError):
        assert read_rate_clock(folder / "t.txt").fps > 0
