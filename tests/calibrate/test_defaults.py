"""What a fit starts from, what its profile keeps, and when there is none."""

import dataclasses
import json

import numpy as np
import pytest
import yaml

import fracevent_cli as fe
from fracevent_cli.sensors.loading import load_profile
from tests.compare.camera import film, write_folder, write_text
from tests.support import PAPER, assert_same_events, fracevent


def calibrate(folder, *flags):
    arguments = "camera", "-o", "fit.yaml", "--evaluations", 4, "--json", *flags
    return fracevent("calibrate", *arguments, cwd=folder)


def test_a_fit_interpolates_and_has_no_flaw_that_it_did_not_measure(tmp_path):
    pictures, *rest = film()
    write_folder(tmp_path / "camera", pictures, *rest)
    result = json.loads(calibrate(tmp_path, "--set", "effects.jitter=0.0001").stdout)
    fit = load_profile(tmp_path / "fit.yaml")
    assert result["sensor"] == "realistic" and fit.input.interpolate == "auto"
    assert "extends" not in yaml.safe_load((tmp_path / "fit.yaml").read_text())
    assert fit.sensor.size == pictures.shape[:0:-1]
    for name in ("mismatch", "leak_hz", "shot_hz"):
        assert getattr(fit.effects, name) == result["parameters"].get(f"effects.{name}", 0)
    assert fit.effects.jitter == 0.0001


@pytest.mark.parametrize("gamma", ["2.2", "srgb"])
def test_a_fit_keeps_its_gamma(tmp_path, gamma):
    pictures, times, events = film()
    write_folder(tmp_path / "camera", pictures, times, events)
    assert calibrate(tmp_path, "--gamma", gamma).returncode == 0
    plain, given, off = (
        fe.simulate(pictures, times, sensor=tmp_path / "fit.yaml", gamma=flag)
        for flag in (None, gamma, 1)
    )
    assert_same_events(plain, given)
    assert len(off) != len(plain)


@pytest.mark.parametrize(("flags", "tone"), [((), "display"), (("--tone", "linear"), "linear")])
def test_a_fit_records_the_tone_that_it_saw(tmp_path, flags, tone):
    write_folder(tmp_path / "camera", *film())
    assert calibrate(tmp_path, *flags).returncode == 0
    assert load_profile(tmp_path / "fit.yaml").input.fitted_tone == tone


def test_a_failed_fit_leaves_its_report_and_no_profile(tmp_path):
    pictures, times, events = film()
    pictures = pictures.copy()
    pictures[:, :, :20] = 90  # where all the camera's events will be
    elsewhere = dataclasses.replace(events, x=events.x % 6)
    write_folder(tmp_path / "camera", pictures, times, elsewhere)
    result = calibrate(tmp_path, "--report", "fit.html", "--no-judge", "--set", "effects.shot_hz=0")
    assert result.returncode == 1 and "fit.yaml is not written" in result.stderr
    assert json.loads(result.stdout)["output"] is None
    assert "The fit failed" in (tmp_path / "fit.html").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["camera", "fit.html"]


@pytest.mark.parametrize("first", [0.13, 1000.13])
def test_a_stored_time_offset_is_added(tmp_path, first):
    pictures, times, events = film(first=first)
    write_folder(tmp_path / "camera", pictures, times, events)
    for origin in ("input", "zero"):
        fe.convert(tmp_path / "camera", tmp_path / f"{origin}.h5", time_origin=origin, **PAPER)
    write_text(tmp_path / "real.txt", events)
    with_size = "--size", "{}x{}".format(*pictures.shape[:0:-1])
    flags = "--time-origin", "zero", *with_size
    fracevent("recode", "real.txt", "real.h5", *flags, cwd=tmp_path, check=True)

    def errors(*files):
        result = fracevent("compare", *files, "--json", cwd=tmp_path, check=True)
        return [*json.loads(result.stdout)["metrics"].values()]

    expected = errors("input.h5", "camera")
    for files in (["zero.h5", "camera"], ["input.h5", "real.h5"], ["zero.h5", "real.h5"]):
        np.testing.assert_allclose(errors(*files), expected, atol=0.01)

    def start(*flags):
        result = calibrate(tmp_path, "--sensor", "davis346", "--overwrite", *flags)
        return json.loads(result.stdout)["fit"]["start"]["objective"]

    assert start("--events", "real.h5") == pytest.approx(start(), abs=0.02)
