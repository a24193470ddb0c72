"""The commands as a user runs them."""

import contextlib
import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios

import numpy as np
import pytest
from PIL import Image

from tests.support import (
    FRACEVENT,
    PAPER_FLAGS,
    ROOT,
    assert_same_events,
    clip_path,
    fracevent,
    read_events,
)


def convert_to_every_format(tmp_path, *arguments):
    for name in ("h5", "npz", "txt"):
        result = fracevent("convert", *arguments, "-o", f"a.{name}", "--json", cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        events = read_events(tmp_path / f"a.{name}")
        assert_same_events(events, read_events(tmp_path / "a.h5"), 1e-9 * (name == "txt"))
        summary = json.loads(result.stdout)
        assert (summary["events"], summary["format"]) == (len(events), name)
    np.testing.assert_array_equal(
        np.lexsort((events.x, events.y, events.t)), np.arange(len(events))
    )
    return summary["frames"], summary["width"], summary["height"]


def test_a_real_recording_in_every_format(tmp_path, recordings):
    folder = recordings / "paired" / "ecd_slider_depth"
    assert convert_to_every_format(tmp_path, folder, "--sensor", "davis240") == (87, 240, 180)


def test_a_real_video_in_every_format(tmp_path):
    video = clip_path("bigbuckbunny.mp4")
    assert convert_to_every_format(tmp_path, video, *PAPER_FLAGS) == (132, 1280, 720)


def test_defaults_with_no_ffmpeg_on_path(clip, tmp_path):
    (tmp_path / "here").mkdir()
    result = fracevent("convert", clip, cwd=tmp_path / "here", env={"PATH": str(tmp_path / "here")})
    count = len(read_events(tmp_path / "here" / "clip.h5"))
    assert re.fullmatch(rf"clip\.h5: {count:,} events from 6 frames .*\n", result.stdout)
    assert "\r" not in result.stderr
    assert os.listdir(tmp_path / "here") == ["clip.h5"]


def test_every_flag_reaches_the_conversion(clip, tmp_path):
    flags = (
        "--sensor davis240 --set model.modes=2 --set model.beta=0.5 --fps 100/3 --start 0.03 "
        "--end 0.2 --max-frames 4 --crop 1,2,12,8 --resize 6x4 --seed 3 --time-origin zero "
        "--threads 3 --format npz --quiet"
    )
    result = fracevent("convert", clip, *flags.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    with np.load(tmp_path / "clip.npz") as archive:
        model = json.loads(str(archive["config"]))["model"]
        assert (model["alpha"], model["modes"], model["beta"], archive["seed"]) == (0.76, 2, 0.5, 3)
        assert archive["frame_number"].tolist() == [1, 2, 3, 4]
        assert archive["frame_t"] == pytest.approx([0, 0.03, 0.06, 0.09])
        assert archive["source_to_output"].tolist() == [[0.5, 0, -0.5], [0, 0.5, -1]]


def test_a_terminal_gets_a_progress_bar(tmp_path):
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    command = [*FRACEVENT, "convert", clip_path("bigbuckbunny.mp4"), *PAPER_FLAGS]
    command += ["--set", "model.gain=4"]
    shown = b""
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal, stdout=subprocess.DEVNULL):
        os.close(terminal)
        with contextlib.suppress(OSError):  # Linux ends a terminal with an error
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert re.search(rb"\d+/13\d frames, [\d,]+ events, \d\d:\d\d left", shown)


def test_sensors_lists_and_prints_what_convert_accepts(clip, tmp_path):
    listing = fracevent("sensors", "--all", cwd=tmp_path).stdout.splitlines()
    *short, _, hint = fracevent("sensors", cwd=tmp_path).stdout.splitlines()
    assert [*map(str.split, short)] == [*map(str.split, listing[: listing.index("Baselines:")])]
    assert "--all" in hint
    groups = [row for row in listing if not row.startswith(" ")]
    assert groups == ["Cameras:", "General use:", "Baselines:", "Ablations:"]
    assert listing[listing.index("General use:") + 1].split()[0] == "realistic"
    cameras = [row.split()[0] for row in listing[1 : listing.index(groups[1])]]
    others = [name for name in cameras if "davis" not in name]
    assert others == ["dvxplorer", "imx636", "nmnist", "prophesee-gen4"]
    listing = [row for row in listing if row not in groups]
    sizes = dict(row.split()[:2] for row in listing)
    assert sorted(sizes) == sorted(path.stem for path in (ROOT / "profiles").iterdir())
    assert (sizes["davis240"], sizes["davis346"]) == ("240x180", "346x260")
    assert len({row.index(sizes[row.split()[0]]) for row in listing}) == 1
    assert set(sizes.values()) == {"34x34", "240x180", "346x260", "640x480", "1280x720"}
    (tmp_path / "mine.yaml").write_text(fracevent("sensors", "davis240", cwd=tmp_path).stdout)
    fracevent("convert", clip, "--sensor", "mine.yaml", "-o", "a.h5", cwd=tmp_path)
    fracevent("convert", clip, "--sensor", "davis240", "-o", "b.h5", cwd=tmp_path)
    assert_same_events(read_events(tmp_path / "a.h5"), read_events(tmp_path / "b.h5"))


def test_demo_is_an_ordinary_conversion_and_can_be_repeated(tmp_path):
    for _ in range(2):
        assert fracevent("demo", cwd=tmp_path, env={"PATH": ""}).returncode == 0
    assert sorted(os.listdir(tmp_path)) == ["fracevent-demo", "fracevent-demo-2"]
    fracevent("convert", "fracevent-demo/demo.mp4", cwd=tmp_path)
    events = read_events(tmp_path / "fracevent-demo" / "demo.h5")
    assert_same_events(events, read_events(tmp_path / "demo.h5"))
    assert 0.3 < (events.p > 0).mean() < 0.7
    assert Image.open(tmp_path / "fracevent-demo" / "demo-preview.gif").n_frames == 50


@pytest.mark.parametrize("arguments", ["--help", "convert --help", "sensors", "--version"])
def test_help_does_not_import_numba(tmp_path, arguments):
    result = fracevent(*arguments.split(), cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    assert "typer" in result.stderr
    assert "numba" not in result.stderr
