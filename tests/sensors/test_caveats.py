import logging
from contextlib import nullcontext

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.pipeline.options import ConvertOptions
from tests.batch.support import plan_for
from tests.support import assert_same_events, noise_frames

STILL = np.full((40, 12, 16), 60, np.uint8)
SILENT_VOLTMETER = {f"voltmeter.k{n}": 0 for n in (3, 4, 5, 6)}


def test_v2e_marks_its_shot_noise_and_nothing_else():
    settings = {"fps": 25, "sensor": "v2e-clean", "overrides": {"v2e.shot_noise_hz": 5}}
    still = fe.simulate(STILL, **settings, label_noise=True)
    assert len(still) > 500
    assert still.noise.all()
    moving = fe.simulate(noise_frames(40), **settings, label_noise=True)
    assert 500 < moving.noise.sum() < len(moving) / 10
    assert np.isin(moving.t[moving.noise], np.arange(40) / 25).all()
    plain = fe.simulate(noise_frames(40), **settings)
    assert plain.noise is None
    assert_same_events(moving, plain)
    assert not fe.simulate(noise_frames(), fps=25, sensor="v2e-clean", label_noise=True).noise.any()


@pytest.mark.parametrize(
    ("sensor", "overrides", "keys"),
    [
        ("v2e-noisy", {}, "v2e.leak_hz"),
        ("v2e-noisy", {"v2e.leak_hz": 0, "effects.delay": 0.001}, "v2e.shot_noise_hz"),
        ("voltmeter346", {}, "voltmeter.k3, voltmeter.k4, voltmeter.k5, voltmeter.k6"),
        ("voltmeter346", SILENT_VOLTMETER, None),
        ("v2e-clean", {"effects.shot_hz": 1}, None),
        ("esim", {}, None),
    ],
)
def test_noise_that_cannot_be_marked_is_refused(sensor, overrides, keys):
    fe.Simulator(sensor=sensor, overrides=overrides)
    with pytest.raises(fe.FraceventError, match=f"Set {keys} to 0") if keys else nullcontext():
        fe.Simulator(sensor=sensor, overrides=overrides, label_noise=True)


@pytest.mark.parametrize(
    ("cells", "flags"),
    [
        (",", {"sensor": "v2e", "label_noise": True}),
        ("v2e,", {"label_noise": True}),
        (",yes", {"sensor": "v2e"}),
        ("v2e,yes", {"sensor": "v2e", "label_noise": True}),
        (",", {"sensor": "v2e-clean", "label_noise": True, "vary": ["v2e.leak_hz=0:1"]}),
    ],
)
def test_a_batch_refuses_it_before_any_work(clip, tmp_path, cells, flags):
    rows = "".join(f"{clip.name},{output},{cells}\n" for output in "ab")
    (tmp_path / "list.csv").write_text(f"path,output,sensor,label-noise\n{rows}")
    with pytest.raises(fe.FraceventError, match="cannot mark"):
        plan_for(tmp_path / "list.csv", tmp_path / "out", **flags)


def test_another_device_gets_a_notice(caplog):
    caplog.set_level(logging.INFO)
    ConvertOptions().profile()
    assert not caplog.text
    ConvertOptions(overrides={"solver.device": "cuda"}).profile()
    assert "solver.device is cuda, which has no effect" in caplog.text
