"""A short run of scripts/signal_sweep.py."""

import runpy
import sys

import pytest

import fracevent_cli as fe
from tests.support import ROOT, clip_frames, encode

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

sweep = runpy.run_path(str(ROOT / "scripts" / "signal_sweep.py"))["sweep"]


@pytest.fixture
def inputs(tmp_path):
    video = encode(tmp_path / "demo.mp4", clip_frames("bikes.mp4")[:60], "-c:v", "mpeg4")
    fe.convert(video, tmp_path / "demo.h5", max_frames=10)
    return tmp_path


def test_signals_during_the_start(inputs):
    names = ["convert", "batch", "convert", "simulate", "preview", "recode", "dry-run"]
    outcomes = [*sweep(inputs, names, tries=14, latest=0.8, seed=0)]
    assert [outcome for outcome in outcomes if outcome.faults] == []
    assert any(outcome.code == 130 for outcome in outcomes)
    assert max(outcome.seconds for outcome in outcomes) < 10


def test_signals_during_a_compilation(inputs):
    for outcome in sweep(inputs, ["convert", "simulate"], tries=2, latest=3, seed=0, cold=True):
        assert (outcome.code, outcome.faults) == (130, [])
        assert outcome.seconds < 6  # about one, unless the machine is loaded
