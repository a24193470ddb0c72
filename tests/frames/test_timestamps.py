import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.timestamps import TIME_UNITS, read_time_list


def moments(tmp_path, content, unit=None):
    (tmp_path / "t.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_time_list(tmp_path / "t.txt").moments(TIME_UNITS.get(unit))[0]


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        ("0\n0.04\n8e-2\n", None),
        ("# t name\r\n\r\n0.0 a 1.png\r\n0.04\tb.png\r\n.08,c.png", None),
        ("1.png 0\n2.png 0.04\n3.png 0.08".encode("utf-16"), None),
        ("0\n40\n80".encode("utf-8-sig"), "ms"),
        ("000000\n040000\n080000", "us"),
    ],
)
def test_layouts(tmp_path, content, unit):
    assert [moment.t for moment in moments(tmp_path, content, unit)] == [0, 0.04, 0.08]


@pytest.mark.parametrize(
    ("content", "interval"),
    [
        ("1403636579.763555584\n1403636579.763555717", 133e-9),
        ("1403636579763.555584\n1403636579803.555584", 0.04),
        ("1403636579763555.584\n1403636579763588.584", 33e-6),
        ("1403636579763555584\n1403636579763588917", 33333e-9),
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
        ("0.1\n0.2\n0.2", "line 3"),
        ("0.1\nnan", "line 2"),
        ("0,04\n0,08", "line 1"),
        ("0 0.04\n1 0.08", "line 1"),
        ("0.1 a.png\n0.2", "line 2"),
        ("# nothing", "no times"),
        (b"\x93NUMPY", "not UTF-8"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(FraceventError, match=rf"t\.txt.*{message}"):
        moments(tmp_path, content)
