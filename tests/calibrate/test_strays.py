"""Pauses, stray times and stray coordinates, in `calibrate`, `compare` and their reports."""

import re
import shutil
import sys

import numpy as np
import pytest

from fracevent_cli.compare.comparison import Sampling
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats.reader import ReadOptions
from tests.calibrate.test_events_alone import calibrated
from tests.compare.camera import film, write_folder, write_text
from tests.compare.streams import EPOCH
from tests.compare.test_compare import compared
from tests.support import encode, fracevent

SIZE, HZ = Size(64, 48), 3.0


def noise(*spans, hz=HZ):
    """Poisson events at `hz` for each pixel, within each span of seconds."""
    random = np.random.default_rng(0)
    rate = hz * SIZE.width * SIZE.height
    t = np.concatenate([random.uniform(*s, random.poisson(rate * (s[1] - s[0]))) for s in spans])
    x, y = (random.integers(side, size=len(t)).astype(np.uint16) for side in SIZE)
    return Events(x, y, np.sort(t), random.choice([-1, 1], len(t)).astype(np.int8))


def with_strays(events, times, x=3, y=3):
    x, y, p = (np.full(len(times), value, np.uint16) for value in (x, y, 1))
    joined = Events.join([events, Events(x, y, np.array(times, float), p.astype(np.int8))])
    return joined[np.argsort(joined.t, kind="stable")]


@pytest.mark.parametrize(
    ("spans", "strays", "hz"),
    [
        ([(0, 1), (31, 32)], [], HZ),
        ([(0, 1), (3, 4)], [], HZ),
        ([(0, 0.1), (31, 33)], [], HZ),
        ([(n, n + 0.25) for n in range(20)], [], HZ),
        ([(0, 14), (50, 51)], [], 0.5),
        ([(0, 2)], [2.5], HZ),
        ([(0, 2)], [40], HZ),
        ([(0, 2)], [EPOCH], HZ),
        ([(0, 2)], np.geomspace(3, 1e9, 40), HZ),
        ([(EPOCH, EPOCH + 2)], [0], HZ),
        ([(0, 11)], [500], 0.01),
    ],
)
def test_the_noise_rate_is_that_of_the_time_recorded(tmp_path, spans, strays, hz):
    events = with_strays(noise(*spans, hz=hz), strays)
    found = calibrated(write_text(tmp_path / "a.txt", events)).json["noise"]
    assert found["on_hz"] + found["off_hz"] == pytest.approx(hz, rel=0.06 if hz > 0.1 else 0.2)


@pytest.mark.parametrize("spans", [[(0, 0.5), (3.5, 4)], [(0, 1)], [(3, 4)]])
def test_a_pause_of_the_events_beside_still_frames_is_not_counted(tmp_path, spans):
    pictures = np.full((40, *SIZE[::-1]), 0, np.uint8)
    folder = write_folder(tmp_path / "camera", pictures, np.arange(40) / 10, noise(*spans))
    flags = ["-o", "fit.yaml", "--fit-frames", 40, "--set", "effects.shot_at_white=1"]
    assert fracevent("calibrate", folder, *flags, cwd=tmp_path).returncode == 0
    rates = re.findall(r"(?:shot|leak)_hz: (\S+)", (tmp_path / "fit.yaml").read_text())
    assert sum(map(float, rates)) == pytest.approx(HZ, rel=0.06)


@pytest.mark.parametrize("place", [(80, 3), (3, 700)])
def test_a_stray_coordinate_does_not_thin_out_the_rate(tmp_path, place):
    path = write_text(tmp_path / "a.txt", with_strays(noise((0, 1)), [0.5], *place))
    with pytest.raises(FraceventError, match=r"within 64x48, but a few stray .* --repair"):
        calibrated(path)
    found = calibrated(path, reading=ReadOptions(size=SIZE, repair=True)).json["noise"]
    assert found["on_hz"] + found["off_hz"] == pytest.approx(HZ, rel=0.06)


@pytest.mark.parametrize(("span", "stray"), [((0, 1), EPOCH), ((500, 501), 0)])
def test_compare_names_the_range_that_leaves_out_a_stray_time(tmp_path, span, stray):
    path = write_text(tmp_path / "a.txt", with_strays(noise(span), [stray]))
    with pytest.raises(FraceventError, match="stray time") as refusal:
        compared([path], path, Sampling())
    start, end = map(float, re.search(r"--start (\S+) --end (\S+)\.$", str(refusal.value)).groups())
    assert min(compared([path], path, Sampling(start=start, end=end)).real.counts) > 300


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strays")
    pictures, times, events = film()
    encode(folder / "frames.mkv", pictures)
    write_folder(folder / "late_frame", pictures, [*times[:-1], EPOCH], events)
    write_text(folder / "sound.txt", events)
    write_text(folder / "late.txt", with_strays(events, [EPOCH]))
    write_text(folder / "early.txt", with_strays(film(first=EPOCH)[2], [0]))
    write_text(folder / "far.txt", with_strays(events, [0.1], 60_000, 2_000))
    write_text(folder / "few.txt", with_strays(events[::500], [0.3], 60_000, 2_000))
    shutil.copy(folder / "far.txt", write_folder(folder / "far", *film()) / "events.txt")
    return folder


def cap_memory_and_time():
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the caps")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("calibrate frames.mkv --events late.txt --align", "stray time"),
        ("calibrate frames.mkv --events early.txt --align", "stray time"),
        ("calibrate frames.mkv --events far.txt --align --sensor davis346", "a few stray"),
        ("calibrate late_frame", "stray time: frame 14"),
        ("calibrate far", "--repair"),
        ("calibrate far.txt", "a few stray"),
        ("calibrate few.txt", "limit of 4096"),
        ("calibrate sound.txt --size 60000x2000", "beyond the limit"),
        ("compare sound.txt far.txt", "a few stray"),
        ("compare late.txt late.txt", "stray time"),
        ("compare late.txt late.txt --windows 1000000000", "Lower --windows"),
    ],
)
def test_a_stray_is_refused_in_little_memory_and_time(folder, tmp_path, arguments, message):
    outputs = ["--report", tmp_path / "page.html"]
    if arguments.startswith("calibrate"):
        outputs += ["-o", tmp_path / "fit.yaml"]
    result = fracevent(
        *arguments.split(), *outputs, "--quiet", cwd=folder, preexec_fn=cap_memory_and_time
    )
    assert result.returncode == 1
    assert re.fullmatch(f"error: .*{re.escape(message)}.*\n", result.stderr)
    assert not [*tmp_path.iterdir()]
