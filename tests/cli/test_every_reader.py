"""Unusual but sound event files, through every command that reads events."""

import json

import numpy as np
import pytest

import fracevent_cli as fe
from tests.compare.camera import film
from tests.support import PAPER, fracevent

PICTURES, TIMES, _ = film(count=12, step=10)
KINDS = {
    "labelled": (PICTURES, TIMES, {"label_noise": True, "overrides": {"effects.shot_hz": 3}}),
    "empty": (PICTURES[[0] * 12], TIMES, {}),
    "epoch": (PICTURES, TIMES + 1589163147.25, {}),
}
COMMANDS = [
    "info a.h5 --stats --json",
    "recode a.h5 b.npz b.txt",
    "preview a.h5 -o video.mp4",
    "preview a.h5 -o still.png",
    "preview a.h5 -o plot.png --space-time",
    "compare a.h5 a.h5 --report page.html --json",
    "calibrate a.h5 -o fit.yaml --evaluations 3 --report fit.html",
    "transfer flow --train frames.npz --test a.h5 --steps 1 --threads 1",
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_command(tmp_path, kind):
    pictures, times, options = KINDS[kind]
    np.savez(tmp_path / "frames.npz", frames=pictures, timestamps=times)
    made = fe.convert(
        tmp_path / "frames.npz",
        tmp_path / "a.h5",
        format="event-utils",
        flow="none",
        **PAPER | options,
    )
    assert bool(made.events) == (kind != "empty")
    for line in COMMANDS:
        result = fracevent(*line.split(), cwd=tmp_path)
        if kind == "empty" and line.startswith(("compare", "calibrate", "transfer")):
            assert result.returncode == 1 and "a.h5" in result.stderr, line
            assert "no events" in result.stderr and "Traceback" not in result.stderr, line
            continue
        assert result.returncode == 0, (line, result.stderr)
        if line.startswith("info"):
            assert json.loads(result.stdout)["events"] == made.events
    copy = fe.open_events(tmp_path / "b.npz")
    assert len(copy) == made.events
    assert (copy.between(-2, -1).noise is not None) == (kind == "labelled")
