"""A pipe that gets one frame at a time."""

import os
import subprocess
import threading
import time

import av
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.source import ReadSettings
from tests.support import FRACEVENT, assert_same_events, encode, fracevent, read_events, read_frames

pytestmark = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")

COUNT = 8
H264 = ["-c:v", "libx264", "-pix_fmt", "yuv420p"]
CODECS = {
    "a.y4m": ["-c:v", "wrapped_avframe"],
    "raw.nut": ["-c:v", "rawvideo"],
    "h264.nut": [*H264, "-tune", "zerolatency"],
    "ffv1.mkv": [],
    "h264.mkv": [*H264, "-tune", "zerolatency"],
    "a.ivf": ["-c:v", "libvpx", "-auto-alt-ref", 0],
}


def pan(path, *codec):
    x = np.arange(64) + 3 * np.arange(COUNT)[:, None, None] + np.arange(48)[:, None]
    return encode(path, np.uint8(128 + 100 * np.sin(x / 5)), *codec)


def pieces(path):
    """The file, cut after each frame."""
    content = path.read_bytes()
    with av.open(path) as container:
        packets = [bytes(packet) for packet in container.demux() if packet.size]
    ends = [0]
    for packet in packets[:-1]:
        ends.append(content.index(packet[-64:], ends[-1] + len(packet) - 64) + len(packet[-64:]))
    return [content[begin:end] for begin, end in zip(ends, [*ends[1:], None], strict=True)]


def feed(fifo, parts, may_send):
    """Send each part once `may_send` returns, which it must do within a limited time."""

    def send():
        with fifo.open("wb", buffering=0) as pipe:
            for number, part in enumerate(parts):
                if not may_send(number):
                    return
                pipe.write(part)

    os.mkfifo(fifo)
    threading.Thread(target=send, daemon=True).start()
    return fifo


@pytest.mark.parametrize("name", CODECS)
def test_a_frame_is_decoded_before_the_next_is_sent(tmp_path, name):
    path, turn, frames = pan(tmp_path / name, *CODECS[name]), threading.Semaphore(), []
    fifo = feed(tmp_path / "pipe", pieces(path), lambda _: turn.acquire(timeout=20))
    with open_source(fifo, ReadSettings(ahead=True)) as source:
        assert source.is_live
        for _, moment, picture in source.pictures:
            frames.append((moment.t, picture.values.tobytes()))
            turn.release()
    assert frames == [(frame.t, frame.pixels.tobytes()) for frame in read_frames(path)]


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *((f"b_frames.{kind}", H264) for kind in ("mkv", "nut", "ts", "flv", "h264", "avi")),
        ("a.mjpeg", ["-c:v", "mjpeg"]),
        ("a.png", ["-c:v", "png", "-f", "image2pipe"]),
        ("repeated_times.mkv", ["-bsf:v", "setts=ts=40*floor(N/2)"]),
    ],
)
def test_a_slow_stream_gives_the_frames_of_its_file(tmp_path, name, codec):
    content = pan(path := tmp_path / name, *codec).read_bytes()
    parts = [content[: len(content) * 3 // 4], content[len(content) * 3 // 4 :]]
    fifo = feed(tmp_path / "pipe", parts, lambda number: not time.sleep(0.3 * number))
    rate = {} if name.startswith("b_frames") and "h264" not in name else {"fps": 25}
    piped, direct = (
        [(frame.t, frame.pixels.tobytes()) for frame in read_frames(place, **rate)]
        for place in (fifo, path.rename(tmp_path / "saved"))
    )
    assert (len(piped), piped) == (COUNT, direct)


def test_a_short_live_stream_that_breaks_off_is_an_error(tmp_path):
    *parts, last = pieces(pan(tmp_path / "a.y4m", *CODECS["a.y4m"]))
    parts = [b"".join(parts), last[:100]]
    with pytest.raises(FraceventError, match="cut short after 7 frames"):
        read_frames(feed(tmp_path / "pipe", parts, lambda number: not time.sleep(0.3 * number)))


@pytest.mark.parametrize("flags", [[], ["--interpolate", "2"], ["--sensor", "realistic"]])
def test_a_frames_events_leave_before_the_next_frame_but_one(tmp_path, flags):
    path = pan(tmp_path / "a.y4m", *CODECS["a.y4m"])
    command, lines = [*FRACEVENT, "convert", "-", "-q", "-o", "-", *flags], []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        (watchdog := threading.Timer(240, process.kill)).start()
        try:
            latest = 0
            for number, part in enumerate(pieces(path)):
                process.stdin.write(part)
                process.stdin.flush()
                while number > 1 and latest <= (number - 1.5) / 25:  # late in the last interval
                    lines.append(line := process.stdout.readline())
                    assert line, f"the events of frame {number - 1} did not come"
                    latest = latest if line.startswith(b"#") else float(line.split()[0])
            process.stdin.close()
            (tmp_path / "piped.txt").write_bytes(b"".join(lines) + process.stdout.read())
        finally:
            watchdog.cancel()
    assert process.returncode == 0
    fracevent("convert", path, "-o", "direct.txt", *flags, cwd=tmp_path)
    assert_same_events(read_events(tmp_path / "piped.txt"), read_events(tmp_path / "direct.txt"))
