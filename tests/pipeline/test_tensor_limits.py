"""One stray time must not fill the disk with empty tensors."""

import json
import resource
import shutil

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.pipeline.outputs import Outputs
from tests.support import encode, fracevent, noise_frames

TIMES = [0, 0.1, 0.2, 0.3, 0.4, 3e6]


def with_caps():
    for limit, most in ((resource.RLIMIT_AS, 2**32), (resource.RLIMIT_FSIZE, 2**24)):
        resource.setrlimit(limit, (most, most))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


@pytest.mark.parametrize(
    "line",
    [
        "convert frames.npz -o a.h5",
        "convert frames.npz -o a.h5 --dry-run",
        "convert late.mkv -o a.npy --flow auto",
        "recode events.npz a.h5 --size 4x4",
        "recode events.npz pictures --size 4x4 --dry-run",
    ],
)
def test_a_stray_time_is_refused(line, tmp_path):
    np.savez(tmp_path / "frames.npz", frames=noise_frames(), timestamps=TIMES)
    np.savez(tmp_path / "events.npz", x=[1] * 6, y=[2] * 6, t=TIMES, p=[1] * 6)
    late = ["-vf", "setpts='PTS+gte(N,5)*3e6/TB'", "-fps_mode", "passthrough"]
    encode(tmp_path / "late.mkv", noise_frames(), *late)
    before = {*tmp_path.iterdir()}
    flags = ["--represent", "voxel", "--window", 0.01]
    result = fracevent(*line.split(), *flags, cwd=tmp_path, preexec_fn=with_caps)
    assert result.returncode == 1 and {*tmp_path.iterdir()} == before
    assert "tensors (" in result.stderr and "FRACEVENT_MAX_TENSORS" in result.stderr


def test_a_time_that_shows_only_with_its_frame_is_refused(clip, tmp_path, monkeypatch):
    start = Outputs.start
    monkeypatch.setattr(Outputs, "start", lambda self, header, *_: start(self, header))
    monkeypatch.setenv("FRACEVENT_MAX_TENSORS", "15")
    with pytest.raises(fe.FraceventError, match=r"0\.16 s at --window 0\.01 are 16 tensors"):
        fe.convert(clip, tmp_path / "a.h5", represent="count", window=0.01)


def test_tensors_that_do_not_fit_the_disk_are_refused(clip, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(fe.FraceventError, match=r"5 tensors \(19\.2kB\).* 10\.0kB free"):
        fe.convert(clip, tmp_path / "a.npy", represent="voxel")


@pytest.mark.parametrize("window", [None, 0.03, 0.05])
def test_a_dry_run_gives_their_count_and_size(window, tmp_path):
    np.savez(tmp_path / "frames.npz", frames=noise_frames(), timestamps=np.arange(6) / 25)
    fe.convert(tmp_path / "frames.npz", tmp_path / "events.h5")
    fe.convert(tmp_path / "frames.npz", tmp_path / "b.npy", represent="voxel", window=window)
    tensors, flags = np.load(tmp_path / "b.npy"), ["--represent", "voxel", "--dry-run"]
    flags += ["--window", window] if window else []
    said = fracevent("convert", "frames.npz", "-o", "a.npy", *flags, "--json", cwd=tmp_path).stdout
    assert json.loads(said)["tensors"] == {"count": len(tensors), "bytes": tensors.nbytes}
    said = fracevent("recode", "events.h5", "a.npy", *flags, cwd=tmp_path).stdout
    assert f"That is {len(tensors)} tensors, and " in said and not (tmp_path / "a.npy").exists()
