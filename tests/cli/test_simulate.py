"""Scripts written for the paper's reference code."""

import json

import h5py
import numpy as np
import pytest

from fracevent_cli import simulate
from tests.support import (
    PAPER,
    assert_same_events,
    fracevent,
    noise_frames,
    read_events,
    save_frames,
)

FRAMES, TIMES = noise_frames(), np.array([0, 2, 5, 6, 9, 10])
EARLIER = {"x": [1], "y": [2], "t": [0.5], "p": [1]}
CONFIG = """
input: {path: null}
model: {alpha: 0.76, modes: 4, tau_ref: 0.0025, theta_on: 0.5625, theta_off: 0.4}
solver: {device: cuda}
output: {path: events_davis240.npz}
"""


@pytest.fixture
def run_simulate(tmp_path):
    (tmp_path / "c.yaml").write_text(CONFIG)
    return lambda flags: fracevent("simulate", "--config", "c.yaml", *flags.split(), cwd=tmp_path)


def test_an_archive_is_in_seconds_and_the_output_is_overwritten(run_simulate, tmp_path):
    np.savez(tmp_path / "in.npz", frames=FRAMES, timestamps=TIMES)
    np.savez(tmp_path / "events_davis240.npz", **EARLIER)
    result = run_simulate("--input in.npz --fps 99")
    expected = simulate(FRAMES, TIMES, time_unit="s", sensor="davis240")
    assert json.loads(result.stdout) == {
        "events": len(expected),
        "height": 12,
        "width": 16,
        "output": "events_davis240.npz",
    }
    assert_same_events(read_events(tmp_path / "events_davis240.npz"), expected)


def test_every_flag(run_simulate, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["frames"], file["timestamps"] = FRAMES.astype(float), np.arange(6)
    np.savetxt(tmp_path / "t.txt", TIMES)
    result = run_simulate(
        "--input in.h5 --output new/out.h5 --timestamps t.txt --timestamps-scale 0.25 "
        "--device cuda:1 --max-frames 4 --alpha 0.72 --modes 6 --theta-on 0.45 --theta-off 0.5 "
        "--tau-ref 0.0025"
    )
    assert "divided by 255" in result.stderr
    assert_same_events(
        read_events(tmp_path / "new/out.h5"), simulate(FRAMES[:4], TIMES[:4] / 4, **PAPER)
    )


def test_a_folder_without_times_needs_a_rate(run_simulate, tmp_path):
    save_frames(tmp_path / "frames", FRAMES)
    result = run_simulate("--input frames --output out")
    assert result.returncode == 2 and "--fps" in result.stderr
    assert not (tmp_path / "out.npz").exists()
    run_simulate("--input frames --output out --fps 50")
    expected = simulate(FRAMES, fps=50, sensor="davis240")
    assert_same_events(read_events(tmp_path / "out.npz"), expected)


def test_without_a_config_it_is_the_papers_pixel_and_all_frames_have_one_white(tmp_path):
    frames = np.concatenate([FRAMES[:3], FRAMES[3:] // 128])  # the last ones do not exceed 1
    np.savez(tmp_path / "in.npz", frames=frames.astype(float), timestamps=TIMES)
    fracevent("simulate", "--input", "in.npz", cwd=tmp_path, check=True)
    assert_same_events(
        read_events(tmp_path / "events.npz"), simulate(frames, TIMES, time_unit="s", **PAPER)
    )


def test_frames_are_not_clipped_at_white(run_simulate, tmp_path):
    np.savez(tmp_path / "in.npz", frames=FRAMES * 4.0, timestamps=TIMES)
    result = run_simulate("--input in.npz")
    assert result.returncode == 1 and "white is 255" in result.stderr


def test_a_failure_keeps_the_earlier_output(run_simulate, tmp_path):
    np.savez(
        tmp_path / "in.npz",
        frames=FRAMES * np.array([1] * 5 + [np.nan])[:, None, None],
        timestamps=TIMES,
    )
    np.savez(tmp_path / "a.npz", **EARLIER)
    before = (tmp_path / "a.npz").read_bytes()
    result = run_simulate("--input in.npz --output a.npz")
    assert (result.returncode, (tmp_path / "a.npz").read_bytes()) == (1, before)
    assert "frame 5" in result.stderr
    assert run_simulate("").returncode == 2
