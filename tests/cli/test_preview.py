import os
import sys

import av
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.pipeline.preview import View, preview
from tests.support import fracevent, loop_clip, peak_megabytes, save_frames

FRAMES = np.full((6, 60, 80), 90, np.uint8)
FRAMES[3:, :, :40], FRAMES[3:, :, 40:] = 250, 10  # between 0.2 and 0.3 s: ON left, OFF right


@pytest.fixture
def events(tmp_path):
    folder = save_frames(tmp_path / "frames", FRAMES, "1589163147.{}00.png")
    fe.convert(folder, tmp_path / "a.h5", time_origin="zero", resize=(40, 30), gamma=2)
    return tmp_path / "a.h5"


def quarters(path):
    picture = np.asarray(Image.open(path).convert("RGB"), int)
    return picture[len(picture) // 2, [picture.shape[1] * n // 8 for n in (1, 3, 5, 7)]]


def test_the_source_is_found_and_shown_beside_its_events(events, tmp_path):
    preview(events, tmp_path / "a.png", View(start=0.2, end=0.39))
    bright, dark, on, off = quarters(tmp_path / "a.png")
    assert (bright.tolist(), dark.tolist()) == ([250] * 3, [10] * 3)
    assert (on.argmax(), off.argmax()) == (0, 2)


def test_without_its_source_the_events_stand_alone(events, tmp_path):
    moved = (tmp_path / "frames").rename(tmp_path / "moved")
    preview(events, tmp_path / "a.png", View(start=0.2, end=0.39))
    assert quarters(tmp_path / "a.png").argmax(axis=1).tolist() == [0, 0, 2, 2]
    with pytest.raises(FraceventError, match="Add --frames"):
        preview(events, tmp_path / "b.png", View(layout="over"))
    preview(events, tmp_path / "b.png", View(start=0.2, end=0.39, frames=moved))
    assert quarters(tmp_path / "b.png")[0].tolist() == [250] * 3


def test_other_frames_under_the_sources_name_are_not_shown(events, tmp_path, caplog):
    (tmp_path / "frames" / "1589163147.000.png").unlink()
    preview(events, tmp_path / "a.png", View())
    assert "the frames are left out" in caplog.text


def test_slow_motion_and_the_space_time_plot(events, tmp_path):
    assert fracevent("preview", events, "--slow", 4, cwd=tmp_path).returncode == 0
    with av.open(tmp_path / "a-preview.mp4") as video:
        assert sum(1 for _ in video.decode(video=0)) == 60
    assert fracevent("preview", events, "--space-time", cwd=tmp_path).returncode == 0
    red, _, blue = np.asarray(Image.open(tmp_path / "a-preview.png"), int).T
    assert min((red > blue + 100).sum(), (blue > red + 100).sum()) > 100


@pytest.mark.parametrize(
    ("flags", "made"),
    [
        ("--preview", {"clip.h5", "clip-preview.mp4"}),
        ("--preview -o a.npz -o a.raw", {"a.npz", "a.raw", "a-preview.mp4"}),
        ("--format ecd --preview b.gif", {"clip.txt", "b.gif"}),
    ],
)
def test_convert_draws_one(clip, tmp_path, flags, made):
    result = fracevent("convert", clip, *flags.split(), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert set(os.listdir(tmp_path)) == {"clip.mkv", *made}


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("preview a.h5 -o a.jpg", 2, ".mp4, .gif or .png"),
        ("preview a.h5 -o a.gif --space-time", 2, "Name a .png"),
        ("preview a.h5 --start 9", 1, "lasts 0.5 s"),
        ("preview a.h5 --slow 0", 2, "--slow is 0"),
        ("preview a.h5 -o old.png", 1, "already exists"),
        ("convert frames -o b.h5 --preview old.png", 1, "already exists"),
        ("convert frames -o - --preview", 2, "finished file"),
    ],
)
def test_refusals_come_first(events, tmp_path, arguments, code, message):
    (tmp_path / "old.png").touch()
    before = sorted(os.listdir(tmp_path))
    result = fracevent(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, sorted(os.listdir(tmp_path))) == (code, before)
    assert message in result.stderr


def test_a_cameras_file_shows_its_own_frames(recordings, tmp_path):
    preview(recordings / "native" / "davis346.aedat4", tmp_path / "a.png", View())
    size = Size(*Image.open(tmp_path / "a.png").size)
    assert size.width / size.height > 2


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_is_flat(tmp_path):
    peaks = []
    for loops in (1, 5):
        video = loop_clip("bikes.mp4", loops, tmp_path / f"{loops}.mp4")
        fe.convert(video, tmp_path / "a.h5", overwrite=True)
        flags = ["-o", tmp_path / "a.gif", "--slow", 0.1, "--overwrite", "-q"]
        peaks.append(peak_megabytes("preview", tmp_path / "a.h5", *flags))
    assert peaks[1] < 1.1 * peaks[0]
