"""A fault of the machine is either harmless or named. It is never blamed on a sound file."""

import errno
import os
import shutil
import subprocess
import sys

import h5py
import hdf5plugin
import imageio_ffmpeg
import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.source import DamagedInput
from tests.formats.samples import assert_equal, dense_events, read_file, write_file
from tests.support import ROOT, ffmpeg, fracevent, noise_frames, read_frames

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="stands in for Linux's own calls")

EVENTS = dense_events(50)
NO_LOCKS = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }"
USES_HDF5 = """
import h5py, pytest
from pathlib import Path

from tests.formats.samples import dense_events, read_file, write_file
from tests.support import read_frames

with pytest.raises(OSError, match="lock"):
    h5py.File("frames.h5")
assert len(read_frames(Path("frames.h5"), fps=10)) == 6
assert len(read_file(Path("linked.h5"))) == 50
Path("written").mkdir()
for name in ("h5", "dsec", "v2e", "rvt", "event-utils"):
    assert len(read_file(write_file(Path("written"), name, dense_events(50)))) == 50
"""


@pytest.fixture
def without_locks(tmp_path):
    """The environment of a process whose `flock` fails, as on NFS without a lock daemon."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "no_locks.so"]
    subprocess.run(command, input=NO_LOCKS, text=True, check=True)
    write_file(tmp_path, "h5", EVENTS).rename(tmp_path / "events.h5")
    return {"LD_PRELOAD": str(tmp_path / "no_locks.so"), "PYTHONPATH": str(ROOT)}


def test_hdf5_needs_no_locks(without_locks, tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = noise_frames()
    with h5py.File(tmp_path / "linked.h5", "w") as file:
        file["events"] = h5py.ExternalLink("events.h5", "events")
    command = [sys.executable, "-c", USES_HDF5]
    subprocess.run(command, cwd=tmp_path, env=os.environ | without_locks, check=True)


def test_locks_that_the_user_demands_are_named(without_locks, tmp_path):
    env = without_locks | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    result = fracevent("info", "events.h5", cwd=tmp_path, env=env)
    assert "unset HDF5_USE_FILE_LOCKING" in result.stderr
    assert "damaged" not in result.stderr


def test_no_module_opens_hdf5_with_locks():
    for source in (ROOT / "fracevent_cli").rglob("*.py"):
        calls = [line for line in source.read_text().splitlines() if "h5py.File(" in line]
        assert all("locking=False" in call or "h5f.create" in call for call in calls), source


def test_hdf5_that_the_caller_has_open_is_read(tmp_path):
    path = write_file(tmp_path, "h5", EVENTS)
    with h5py.File(path):
        assert_equal(read_file(path), EVENTS)


def test_frames_load_the_plugin_of_their_compression(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", data=np.zeros((3, 64, 64), "u1"), **hdf5plugin.Zstd())
    code = (
        "from pathlib import Path; from tests.support import read_frames; import sys;"
        "assert 'hdf5plugin' not in sys.modules; assert len(read_frames(Path('a.h5'), fps=1)) == 3"
    )
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, check=True)


@pytest.mark.parametrize(
    ("error", "way_out"),
    [
        (OSError(errno.EIO, ""), "the disk"),
        (OSError(errno.ESTALE, ""), "network mount"),
        (OSError(errno.EMFILE, ""), "ulimit -n"),
        (PermissionError(errno.EACCES, ""), "permissions"),
        (ImportError("libz.so.1: cannot open shared object file"), "libz.* reinstall"),
    ],
)
def test_errors_of_the_system_are_not_damage(tmp_path, monkeypatch, error, way_out):
    events = write_file(tmp_path, "npz", EVENTS)
    np.savez(tmp_path / "frames.npz", noise_frames())
    for number, frame in enumerate(noise_frames()):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")

    def fail(*_, **__):
        raise error

    monkeypatch.setattr("zipfile.ZipFile.open", fail)
    monkeypatch.setattr("PIL.ImageFile.ImageFile.load", fail)
    for read in (
        lambda: open_reader(events),
        lambda: read_frames(tmp_path / "frames.npz", fps=10),
        lambda: read_frames(tmp_path, fps=10),
    ):
        with pytest.raises(FraceventError, match=way_out) as raised:
            read()
        assert not isinstance(raised.value, DamagedInput)  # which --allow-truncated would excuse
        assert "damaged" not in str(raised.value)


@pytest.fixture
def read_with(tmp_path, monkeypatch):
    """Read a sound video with an ffmpeg that first runs some lines of shell."""
    ffmpeg("-f", "lavfi", "-i", "testsrc=s=32x32:r=10:d=0.3", "-c:v", "ffv1", tmp_path / "a.mkv")
    real, program = imageio_ffmpeg.get_ffmpeg_exe(), tmp_path / "ffmpeg"

    def read(lines):
        program.write_text(f'#!/bin/sh\n{lines}\nexec "{real}" "$@"\n')
        program.chmod(0o755)
        monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(program))
        return read_frames(tmp_path / "a.mkv")

    return read


def stating(version, libavformat):
    report = f"ffmpeg version {version} Copyright\\nlibavformat    {libavformat}. 7.100\\n"
    return f'[ "$1" = -version ] && printf "{report}" && exit'


@pytest.mark.parametrize(
    ("version", "libavformat"), [("4.4.2-0ubuntu0.22.04.1", 58), ("n6.1.1", 60), ("N-109421", 59)]
)
def test_an_old_ffmpeg_is_named(read_with, version, libavformat):
    with pytest.raises(FraceventError, match=f"ffmpeg {version} at .* too old.*ffmpeg 7 or newer"):
        read_with(stating(version, libavformat))


@pytest.mark.parametrize(("version", "libavformat"), [("7.0", 61), ("2025-01-08-git", 61)])
def test_a_recent_ffmpeg_is_used(read_with, version, libavformat):
    assert len(read_with(stating(version, libavformat))) == 3


WHILE_DECODING = 'case "$*" in *rawvideo*) {};; esac'


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("echo libx264.so is missing >&2; exit 127", "not a working ffmpeg .libx264.so"),
        ('[ "$1" = -version ] || kill -9 $$', "ffmpeg was killed"),
        (WHILE_DECODING.format("kill -9 $$"), "ffmpeg was killed"),
        (
            WHILE_DECODING.format("echo [error] Resource temporarily unavailable >&2; exit 1"),
            "ffmpeg lacks memory, threads",
        ),
        (
            WHILE_DECODING.format("echo [error] Unrecognized option fps_mode >&2; exit 1"),
            "ffmpeg at .* is too old or incomplete",
        ),
    ],
)
def test_an_ffmpeg_that_cannot_work_is_named(read_with, lines, message):
    with pytest.raises(FraceventError, match=message):
        read_with(lines)
