"""One clear error, the right exit code, and no file harmed."""

import resource
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.pipeline.targets import plan_targets
from tests.support import (
    FRACEVENT,
    clip_path,
    ffmpeg_children,
    fracevent,
    loop_clip,
    noise_frames,
    open_outputs,
    read_events,
    save_frames,
)


def snapshot(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def write_earlier_result(path):
    """With our metadata, without which --overwrite spares a file that the user has not named."""
    with open_outputs(plan_targets([path])) as outputs:
        outputs.start(Header(Size(4, 4)))
        outputs.finish(FrameIndex())


def wait_until_writing(process, folder):
    """Returns the process number of its ffmpeg."""
    while not any(path.stat().st_size > 10**6 for path in folder.glob(".*.part/new/*")):
        assert process.poll() is None
        time.sleep(0.01)
    (decoder,) = ffmpeg_children(process.pid)
    return decoder


def is_running(pid):
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


def assert_refused(folder, arguments, code, message, **settings):
    before = snapshot(folder)
    result = fracevent("convert", *arguments, "--quiet", cwd=folder, **settings)
    assert (result.returncode, result.stdout) == (code, ""), result.stderr
    assert result.stderr.startswith("error: ")
    assert result.stderr.count("\n") == 1, result.stderr
    assert message in result.stderr
    assert snapshot(folder) == before


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("gone.mp4", 1, "gone.mp4: No such file"),
        ("empty.mp4", 1, "empty.mp4 as video: the file is empty"),
        ("text.mp4", 1, "text.mp4 as video"),
        ("long.txt", 1, "long.txt as video: it is a text file"),
        ("clip.mkv -o new/ --format h5", 2, "names a folder"),
        (". --fps 25", 1, "holds no pictures"),
        ("''", 2, "empty"),
        ("clip.mkv --sensor davis364", 1, "Did you mean davis346?"),
        ("clip.mkv --sensor gone.yaml", 1, "gone.yaml: no such profile"),
        ("clip.mkv --set model.theta_on=-1", 1, "model.theta_on"),
        ("clip.mkv --timestamps gone.txt", 1, "gone.txt: No such file"),
        ("clip.mkv --timestamps short.txt", 1, "has 5 times"),
        ("clip.mkv --start 9", 1, "no frames between --start and --end"),
        ("clip.mkv --crop 0,0,99,99", 1, "16x12"),
        ("clip.mkv --resize 60000x60000", 1, "beyond the limit"),
        ("clip.mkv -o gone/a.h5", 1, "no folder gone"),
        ("clip.mkv -o clip.mkv --format h5", 1, "also an input"),
        ("clip.mkv --timestamps short.txt -o short.txt", 1, "also an input"),
        ("clip.mkv -o a.mp4", 2, "--format"),
        ("clip.mkv --format hdf", 2, "--format hdf is unknown"),
        ("clip.mkv --fps 0", 2, "--fps is 0"),
        ("clip.mkv --fps nan", 2, "--fps is nan"),
        ("clip.mkv --fps 1/0", 2, "--fps is '1/0'"),
        ("clip.mkv --fps 25 --timestamps short.txt", 2, "Keep one"),
        ("clip.mkv --time-unit ms", 2, "--time-unit"),
        ("clip.mkv --start 2 --end 1", 2, "after --start"),
        ("clip.mkv --max-frames 1", 2, "--max-frames is 1"),
        ("clip.mkv --gamma 0", 2, "--gamma is 0"),
        ("clip.mkv --bit-depth 40", 2, "--bit-depth is 40"),
        ("clip.mkv --array a", 2, "--array is for NPZ and HDF5"),
        ("clip.mkv -o - --json", 2, "Keep one"),
        ("clip.mkv --set model.theta_on=1e-9", 1, "must be at least 0.0001"),
        ("clip.mkv --threads 0", 2, "--threads is 0"),
        ("clip.mkv --resize big", 2, "WxH|sensor"),
        ("clip.mkv --resize 0x4", 2, "--resize is 0x4"),
        ("clip.mkv --crop 1,2,3", 2, "X,Y,W,H"),
        ("clip.mkv --crop -1,0,4,4", 2, "at least 0"),
    ],
)
def test_bad_input(clip, tmp_path, arguments, code, message):
    write_earlier_result(tmp_path / "clip.h5")
    (tmp_path / "empty.mp4").touch()
    (tmp_path / "text.mp4").write_text("not a video")
    (tmp_path / "long.txt").write_text("0.1 images/1.png\n" * 500)
    (tmp_path / "short.txt").write_text("0.1\n0.2\n0.3\n0.4\n0.5")
    assert_refused(tmp_path, [*shlex.split(arguments), "--overwrite"], code, message)


def test_an_existing_output_needs_overwrite(clip, tmp_path):
    write_earlier_result(tmp_path / "clip.h5")
    assert_refused(tmp_path, [clip], 1, "clip.h5 already exists. Add --overwrite")
    assert fracevent("convert", clip, "--overwrite", cwd=tmp_path).returncode == 0
    assert len(read_events(tmp_path / "clip.h5")) > 1


@pytest.mark.parametrize("room", [100, 2_000_000, 20_000_000])
@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.txt"])
def test_a_write_that_fails(tmp_path, name, room):
    (tmp_path / name).write_text("an earlier result")
    assert_refused(
        tmp_path,
        [clip_path("bikes.mp4"), "-o", name, "--overwrite"],
        1,
        f"cannot write {name}: File too large",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption(tmp_path, number):
    video = loop_clip("bikes.mp4", 40, tmp_path / "long.mp4")
    write_earlier_result(tmp_path / "long.h5")
    before = snapshot(tmp_path)
    with subprocess.Popen(
        [*FRACEVENT, "convert", video, "--overwrite", "--quiet"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        decoder = wait_until_writing(process, tmp_path)
        process.send_signal(number)
        assert process.communicate(timeout=60)[1] == b"Interrupted.\n"
    assert process.returncode == 130
    assert not Path(f"/proc/{decoder}").exists()
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "lacking"), [("a.h5", 1), ("a.h5", 15_000), ("a.npz", 1), ("a.txt", 1)]
)
def test_a_write_that_fails_at_the_end(clip, tmp_path, name, lacking):
    fracevent("convert", clip, "-o", name, cwd=tmp_path, check=True)
    room = (tmp_path / name).stat().st_size - lacking
    assert_refused(
        tmp_path,
        [clip, "-o", name, "--overwrite"],
        1,
        f"cannot write {name}: File too large",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_kill_leaves_nothing_that_looks_finished(tmp_path):
    video = loop_clip("bikes.mp4", 40, tmp_path / "long.mp4")
    write_earlier_result(tmp_path / "long.h5")
    before = snapshot(tmp_path)
    with subprocess.Popen([*FRACEVENT, "convert", video, "--overwrite"], cwd=tmp_path) as process:
        decoder = wait_until_writing(process, tmp_path)
        process.kill()
    visible = {name: data for name, data in snapshot(tmp_path).items() if name[0] != "."}
    assert visible == before
    deadline = time.monotonic() + 30
    while is_running(decoder):  # it ends at its next write
        assert time.monotonic() < deadline
        time.sleep(0.01)
    fracevent("convert", video, "--max-frames", 2, "--overwrite", cwd=tmp_path, check=True)
    assert snapshot(tmp_path).keys() == before.keys()  # the next run has cleaned up


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_failed_write_leaves_no_decoder(tmp_path):
    video = loop_clip("bikes.mp4", 40, tmp_path / "long.mp4")
    with subprocess.Popen([*FRACEVENT, "convert", video], cwd=tmp_path) as process:
        decoder = wait_until_writing(process, tmp_path)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (10**6, 10**6))
    assert process.returncode == 1
    assert not Path(f"/proc/{decoder}").exists()
    assert list(snapshot(tmp_path)) == ["long.mp4"]


def test_an_error_in_the_last_frame(tmp_path):
    (save_frames(tmp_path / "frames", noise_frames(200)) / "199.png").write_text("damaged")
    write_earlier_result(tmp_path / "frames.h5")
    assert_refused(tmp_path, ["frames", "--fps", "25", "--overwrite"], 1, "199.png")


@pytest.mark.parametrize(
    ("variable", "value", "flags"),
    [
        ("FRACEVENT_MAX_PIXELS", "100", []),
        ("FRACEVENT_MAX_PIXELS", "50", ["--resize", "4x4"]),
        ("FRACEVENT_MAX_EVENTS", "1e4", ["--set", "model.theta_on=0.001"]),
    ],
)
def test_a_limit_names_the_way_past_it(clip, tmp_path, variable, value, flags):
    assert_refused(tmp_path, [clip, *flags], 1, f"raise {variable}", env={variable: value})
    assert fracevent("convert", clip, *flags, cwd=tmp_path, env={variable: "1e6"}).returncode == 0


def test_a_huge_picture_is_refused_by_its_header(tmp_path):
    (tmp_path / "frames").mkdir()
    for name in ("0.pgm", "1.pgm"):
        (tmp_path / "frames" / name).write_bytes(b"P5 60000 60000 255\n")
    assert_refused(tmp_path, ["frames", "--fps", "1"], 1, "raise FRACEVENT_MAX_PIXELS")


def test_8k_frames_pass(tmp_path):
    frames = np.zeros((2, 4320, 7680), np.uint8)
    frames[1, -1, -1] = 255
    np.save(tmp_path / "a.npy", frames)
    no_noise = "--set", "effects.leak_hz=0", "--set", "effects.shot_hz=0"
    assert fracevent("convert", "a.npy", "--fps", 30, *no_noise, cwd=tmp_path).returncode == 0
    events = read_events(tmp_path / "a.h5")
    assert ({*events.x}, {*events.y}) == ({7679}, {4319})
