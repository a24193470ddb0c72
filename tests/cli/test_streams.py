"""Shell pipelines, and dry runs."""

import json
import os
import shlex
import signal
import subprocess
import time

import pytest

from tests.support import (
    FRACEVENT,
    assert_same_events,
    clip_frames,
    clip_path,
    encode,
    ffmpeg_children,
    fracevent,
    read_events,
)


def shell(command, folder):
    script = f"set -o pipefail; {command.replace('fracevent', shlex.join(FRACEVENT))}"
    return subprocess.run(["bash", "-c", script], cwd=folder, capture_output=True, timeout=120)


def long_video(path):
    """Longer than the part of a stream that is saved to be looked at."""
    frames = clip_frames("bikes.mp4")[:60]
    return encode(path, frames, "-c:v", "rawvideo", "-pix_fmt", "uyvy422")


@pytest.mark.parametrize("name", ["clip.mkv", "long.nut", "long.mov"])
def test_video_from_standard_input_and_text_to_standard_output(clip, tmp_path, name):
    if name != clip.name:
        long_video(tmp_path / name)
    result = shell(f"cat {name} | fracevent convert - --crop 0,0,16,12 -o - > piped.txt", tmp_path)
    assert result.returncode == 0, result.stderr
    assert b"standard output: " in result.stderr
    fracevent("convert", name, "--crop", "0,0,16,12", "-o", "direct.txt", cwd=tmp_path)
    assert_same_events(read_events(tmp_path / "piped.txt"), read_events(tmp_path / "direct.txt"))


def test_process_substitution_and_the_default_name(clip, tmp_path):
    command = "fracevent convert <(cat clip.mkv) -o a.h5 && fracevent convert - < clip.mkv"
    assert shell(command, tmp_path).returncode == 0
    assert_same_events(read_events(tmp_path / "a.h5"), read_events(tmp_path / "stdin.h5"))


@pytest.mark.parametrize(
    ("feed", "message"),
    [
        ("true", b"standard input as video: the file is empty"),
        ("head -c 15000000 a.mkv", b"cut short"),
    ],
)
def test_a_stream_that_is_empty_or_breaks_off(tmp_path, feed, message):
    long_video(tmp_path / "a.mkv")
    result = shell(f"{feed} | fracevent convert - -q", tmp_path)
    assert (result.returncode, os.listdir(tmp_path)) == (1, ["a.mkv"])
    assert message in result.stderr


def test_a_reader_that_has_enough_ends_it_quietly(tmp_path):
    result = shell(f"fracevent convert {clip_path('bikes.mp4')} -q -o - | head -n 20", tmp_path)
    assert (result.returncode, result.stderr, result.stdout.count(b"\n")) == (0, b"", 20)


def test_a_signal_ends_the_wait_for_a_stalled_stream(tmp_path):
    video = long_video(tmp_path / "a.nut")
    command = [*FRACEVENT, "convert", "-", "-q"]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE) as process:
        process.stdin.write(video.read_bytes())
        process.stdin.flush()
        time.sleep(0.2)
        (decoder,) = ffmpeg_children(process.pid)
        process.send_signal(signal.SIGTERM)
        assert process.wait(timeout=60) == 130
    assert not os.path.exists(f"/proc/{decoder}")
    assert os.listdir(tmp_path) == ["a.nut"]


def test_a_dry_run_tells_and_writes_nothing(clip, tmp_path):
    told = fracevent("convert", "clip.mkv", "--dry-run", "--resize", "8x6", cwd=tmp_path)
    assert told.stdout == (
        "Would convert clip.mkv to clip.h5 (h5, 8x6, about 6 frames, 0.2 s) "
        "with sensor realistic.\n"
    )
    assert "16x12, 8-bit. Frame times come from the video" in told.stderr
    plan = json.loads(fracevent("convert", clip, "--dry-run", "--json", cwd=tmp_path).stdout)
    assert (plan["dry_run"], plan["events"], plan["frames"], plan["width"]) == (True, None, 6, 16)
    assert os.listdir(tmp_path) == ["clip.mkv"]
    (tmp_path / "clip.h5").touch()
    assert fracevent("convert", clip, "--dry-run", cwd=tmp_path).returncode == 1


def test_names_and_profile_values_stay_text(clip, tmp_path):
    name = 'a\n0.5 1 1 1\n"$(touch x)\x1b[2J.mkv'
    clip.rename(tmp_path / name)
    flags = ["--set", "solver.device=x\n0.5 2 2 1\r'", "-o", "a.txt"]
    result = fracevent("convert", name, *flags, cwd=tmp_path)
    assert "\x1b" not in result.stderr
    assert "\n0.5" not in result.stderr
    assert read_events(tmp_path / "a.txt").t.max() <= 0.2
    header = dict(line[2:].split(": ", 1) for line in (tmp_path / "a.txt").open() if ": " in line)
    assert json.loads(header["source"])["path"] == name
    assert "device" not in json.loads(header["profile"])["solver"]
