"""Tables as people store them give the same events, or a message that names the cause."""

import gzip
import io

import faery
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fracevent_cli as fe
from fracevent_cli.core import table
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.formats.registry import open_reader
from tests.formats.samples import SIZE, assert_equal, dense_events, events_at, read, write_file

TICKS = 3_000_000 + np.cumsum(np.random.default_rng(0).integers(1, 900, 40))
EVENTS = events_at(TICKS)
COLUMNS = {"x": EVENTS.x, "y": EVENTS.y, "t": TICKS, "p": np.int8(EVENTS.p > 0)}
NAMES = {
    "x": ["x", "X", "xs", "x [px]", "pos_x", "column"],
    "y": ["y", "Y", "ys", "y (pixels)", "y_pos", "row"],
    "p": ["p", "polarity", "Pol", "on", "polarity (0/1)"],
}
TIME_NAMES = {"us": ["t_us", "timestamp [us]", "Time (µs)"], "s": ["time_s", "t (seconds)"]}
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"]
TITLES = [[], ["Events of 3 May"], ["# exported", ""], ["Kamera: DAVIS 346", "sep=;", ""]]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


def lines_of(order, separator=",", **columns):
    cells = [(COLUMNS | columns)[name] for name in order]
    return [separator.join(map(str, row)) for row in zip(*cells, strict=True)]


def saved(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


@st.composite
def tables(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    order, unit = draw(st.permutations("xytp")), one_of(*TIME_NAMES)
    separator = one_of(",", ", ", ";", "\t", " ", "   ", "|")
    names = {role: one_of(*found) for role, found in (NAMES | {"t": TIME_NAMES[unit]}).items()}
    mark = "." if "," in separator else one_of(".", ",")
    t = TICKS if unit == "us" else [f"{t:.6f}".replace(".", mark) for t in EVENTS.t]
    p = np.array(
        one_of(("0", "1"), ("-1", "1"), ("False", "True"), ("0.0".replace(".", mark), "1"))
    )
    cells = COLUMNS | {"t": t, "p": p[COLUMNS["p"]]}
    if separator.strip(" ") and one_of(False, True):
        cells = {role: [f'"{cell}"' for cell in column] for role, column in cells.items()}
    header, flags = [separator.join(names[role] for role in order)], {}
    if one_of(False, False, True):
        header, flags = [], {"columns": ",".join(order), "time_unit": unit}
    lines = [*one_of(*TITLES), *header, *lines_of(order, separator, **cells)]
    newline = one_of("\n", "\r\n", "\r")
    content = (newline.join(lines) + newline * one_of(0, 1, 3)).encode(one_of(*ENCODINGS))
    return gzip.compress(content, mtime=0) if one_of(False, True) else content, flags


@settings(max_examples=150)
@given(tables())
def test_text_in_any_dress_gives_the_same_events(path, case):
    path.write_bytes(case[0])
    assert_equal(read(open_reader(path, **case[1])), EVENTS)


def as_bytes(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


SOUND = [
    "\n".join(["t_us,x,y,p", *lines_of("txyp")[:6]]).encode(),
    "\n".join(lines_of("txyp", " ", t=EVENTS.t)[:6]).encode("utf-16"),
    as_bytes(np.save, np.rec.fromarrays([*COLUMNS.values()], names=[*COLUMNS])[:6]),
    as_bytes(np.savez, **{name: column[:6] for name, column in COLUMNS.items()}),
]
JUNK = st.binary(max_size=60) | st.text('0123456789.,;-e \t\n"#xytpnaif', max_size=80).map(
    str.encode
)


@settings(max_examples=300)
@given(st.sampled_from([b"", *SOUND]), st.integers(0, 400), st.integers(0, 9), JUNK, st.booleans())
def test_any_bytes_give_events_or_our_own_error(path, sound, at, lost, junk, has_flags):
    path.write_bytes(sound[:at] + junk + sound[at + lost :])
    try:
        events = read(open_reader(path, time_unit="us" if has_flags else None, repair=has_flags))
    except FraceventError as error:
        assert str(path) in str(error) and "\n" not in str(error)
    else:
        assert (np.diff(events.t) >= 0).all() and np.isin(events.p, (-1, 1)).all()


ROWS = lines_of("txyp")
FLOATS = TICKS.astype(float)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (lines_of("xypt"), "--columns .* looks like x,y,p,t, and --time-unit"),
        (lines_of("xytp", " ", t=EVENTS.t), "looks like x,y,t,p.$"),
        (["t,a,b,p", *ROWS], "'t, a, b, p' do not say .* --columns"),
        (["t,x,y,p", *ROWS], "unit is unknown. Add --time-unit"),
        (["t [10 us],x,y,p", *ROWS], "unit is unknown"),
        (lines_of("txyp", " ", t=FLOATS), "unit is unknown"),
        (["t_us,x,y,p", *ROWS[:3], "5,1,,1", *ROWS], "line 5, '5,1,,1' is not `t x y p`"),
        (["t_us,x,y,p", "5,1,1", *ROWS], "line 2"),
        (["t_us,x,y,p", "5,1,one,1", *ROWS], "line 2"),
        (["t_us,x,y,p", *ROWS, "4,000,000,1,1,1"], "line 42"),
        (["t_us,x,y,p", "#DIV/0!,1,1,1", *ROWS], "line 2"),
        (["t_us,x,y,p", *ROWS, "#N/A,1,1,1"], "line 42"),
        (["t_us,x,y,p", "5,,,", *ROWS], "line 2"),
        (["t_us,x,y,p", "5 us,1,1,1", "6 us,1,1,1"], "line 2"),
        (["t_us;x;y;p", "5;1;1;", "6;1;1;"], "line 2"),
        (["t_us,x,y", "5,1,1"], "needs columns for x, y, t and p"),
        (["t_us,x,y,p", *ROWS, "Total,40,,"], "line 42"),
        (["t_s,x,y,p", "0,5,1,1,1", "0,7,1,1,1"], "line 2 has 5 cells, and the table has 4"),
        (["t_us;x;y;p", "1,500;1;1;1", "2,750;1;1;1"], "1,500 may mark decimals or thousands"),
        (["t_us,x,y,p", "5,1.5,1,1"], "not whole numbers. Round"),
    ],
)
def test_what_is_open_or_wrong_is_named(path, lines, message):
    with pytest.raises(FraceventError, match=message):
        read(open_reader(saved(path, lines)))


@pytest.mark.parametrize(
    "lines",
    [
        [",t_us,x,y,p", *lines_of("ntxyp", n=range(40))],
        ["t_us,x,y,p,note", *lines_of("txypn", n=["a b"] * 40)],
        ["t_us,x,y,p,", *(f"{row}," for row in ROWS), ",,,,"],
        ["t,x,y,p", "us,px,px,-", *ROWS],
        ["# x y p time_us", *lines_of("xypt", " ")],
        ["t_us,x,y,p", *ROWS[:9], "t_us,x,y,p", *ROWS[9:]],
    ],
)
def test_other_habits(path, lines):
    assert_equal(read(open_reader(saved(path, lines))), EVENTS)


def test_numbered_headings_are_no_event(path):
    saved(path, ["0,1,2,3", *lines_of("txyp", t=EVENTS.t)])
    assert_equal(read(open_reader(path, time_unit="s")), EVENTS)


def test_flags_settle_what_is_open_and_never_overrule_the_file(path, caplog):
    saved(path, lines_of("nyxpt", n=range(40)))
    assert_equal(fe.open_events(path, columns=[*"_yxpt"], time_unit="us").read(), EVENTS)
    saved(path, ["t,x,y,p", *lines_of("txyp", t=TICKS / 1000)])
    assert open_reader(path, time_unit="ms").span() == pytest.approx(EVENTS.t[[0, -1]])
    assert not caplog.text
    with pytest.raises(FraceventError, match=r"not state the unit .* --time-unit"):
        open_reader(path)
    saved(path, ["t_us,x,y,p", *ROWS])
    for flags, message in [({"time_unit": "ms"}, "Drop --time"), ({"columns": "t,y,x,p"}, "Drop")]:
        with pytest.raises(FraceventError, match=message):
            open_reader(path, **flags)
        assert_equal(read(open_reader(path, **flags, shared=True)), EVENTS)
    for flags in ({"columns": "x,y,t"}, {"columns": "x,x,y,t,p"}, {"time_unit": "min"}):
        with pytest.raises(UsageError):
            open_reader(path, **flags)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_slices_of_text_that_spans_many_blocks(path, monkeypatch, encoding):
    monkeypatch.setattr(table, "BLOCK_LENGTH", 2**16)
    events = dense_events(70_000)
    lines = ["Für Anna", "x;y;p;t_s", *lines_of("xypt", ";", **events.columns())]
    path.write_bytes("\r\n".join(lines).encode(encoding))
    reader = open_reader(path)
    for start in (0, 0.99, 0.6):
        assert_equal(read(reader, start), events.between(start, None))


def test_csv_by_faery_and_metavision(tmp_path):
    array = np.zeros(len(EVENTS), faery.EVENTS_DTYPE)
    array["x"], array["y"], array["t"], array["on"] = COLUMNS.values()
    faery.events_stream_from_array(array, SIZE).to_file(tmp_path / "a.csv")
    saved(tmp_path / "b.csv", ["%geometry:346,260", *lines_of("xypt")])
    flags = {"columns": "x,y,p,t", "time_unit": "us"}
    for reader in open_reader(tmp_path / "a.csv"), open_reader(tmp_path / "b.csv", **flags):
        assert reader.size_is_stated and reader.size == SIZE
        assert_equal(read(reader), EVENTS)


RECORDS = np.rec.fromarrays([COLUMNS[role] for role in "xypt"], names=[*"xypt"])
MATRIX = np.column_stack([COLUMNS[role] for role in "xytp"])
LONG_NAMES = dict(zip(("x", "y", "timestamp", "polarity"), COLUMNS.values(), strict=True))
ARRAYS = {
    "columns": (LONG_NAMES | {"other": np.zeros((3, 3))}, None),
    "floats": (LONG_NAMES | {"timestamp": FLOATS}, None),
    "upright columns": ({f"event_{k}": v[:, None] for k, v in COLUMNS.items()}, None),
    "records": ({"data": RECORDS}, None),
    "big-endian records": ({"data": RECORDS.astype(RECORDS.dtype.newbyteorder(">"))}, None),
    "matrix": ({"events": MATRIX}, "x,y,t,p"),
    "Fortran matrix": ({"events": np.asfortranarray(MATRIX, float)}, "x,y,t,p"),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays_in_any_container(tmp_path, kind):
    arrays, columns = ARRAYS[kind]
    np.savez(tmp_path / "a.npz", **arrays)
    np.savez_compressed(tmp_path / "b.npz", **arrays)
    for name, group in (("a.h5", ""), ("b.h5", "prophesee/left/")):
        with h5py.File(tmp_path / name, "w") as file:
            file.update({group + key: values for key, values in arrays.items()})
    if len(arrays) == 1:
        np.save(tmp_path / "a.npy", *arrays.values())
    for path in tmp_path.iterdir():
        with pytest.raises(
            FraceventError, match="--columns.*--time-unit" if columns else "--time-u"
        ):
            open_reader(path)
        reader = open_reader(path, columns=columns, time_unit="us")
        assert reader.span() == (EVENTS.t[0], EVENTS.t[-1])
        assert_equal(read(reader), EVENTS)
        assert_equal(read(reader, EVENTS.t[9], EVENTS.t[20]), EVENTS[9:20])


def test_hdf5_that_states_its_unit_and_size(tmp_path, caplog):
    with h5py.File(tmp_path / "metavision.hdf5", "w") as file:
        file["CD/events"], file.attrs["geometry"] = RECORDS, "346x260"
    with h5py.File(tmp_path / "rvt.h5", "w") as file:
        file.update({f"events/{k}": v for k, v in (COLUMNS | SIZE._asdict()).items()})
    with h5py.File(tmp_path / "h5.h5", "w") as file:
        file.update(LONG_NAMES)
        file["timestamp"].attrs["units"] = "microseconds"
        file.attrs.update(SIZE._asdict())
    for path in tmp_path.iterdir():
        reader = open_reader(path)
        assert (reader.format, reader.size_is_stated, reader.size) == (path.stem, True, SIZE)
        assert_equal(read(reader), EVENTS)
    assert not caplog.text


def test_metavisions_compression_names_its_exporter(path):
    with h5py.File(path, "w") as file:
        filters = {"compression": 0x8ECF, "allow_unknown_filter": True}
        file.create_dataset("CD/events", (9,), RECORDS.dtype, **filters)
    with pytest.raises(FraceventError, match=r"ECF.*metavision_file_to_dat"):
        open_reader(path)


def test_our_arrays_state_their_time_unit(tmp_path):
    assert np.load(write_file(tmp_path, "npz", EVENTS))["time_unit"] == "s"
    for name, unit in {"h5": b"s", "event-utils": b"s", "dsec": b"us", "rvt": b"us"}.items():
        with h5py.File(write_file(tmp_path, name, EVENTS)) as file:
            assert file["metadata/time_unit"][()] == unit
