"""The pixel's finer mechanisms and the readout, hidden in a made-up camera and found again."""

from dataclasses import replace

import numpy as np
import pytest

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.mechanisms import keys_to_search, match_randomness
from fracevent_cli.calibrate.readout import measure_readout
from fracevent_cli.calibrate.results import calibration_verdict
from fracevent_cli.calibrate.with_frames import calibrate
from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.types import Events
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.schema import with_values
from tests.compare.camera import film, texture, write_folder
from tests.compare.streams import EPOCH
from tests.support import run_engine

PIXEL = load_profile(
    "davis346", ["model.theta_on=0.12", "model.theta_off=0.12", "model.tau_ref=2e-4"]
)
PATTERN = texture(80).astype(np.uint8)
PICTURES = np.stack([PATTERN[n : n + 48, n : n + 48] for n in range(24)])
TIMES = np.arange(24) / 100


def events_with(hidden, pictures=PICTURES, first=0.0):
    profile = with_values(PIXEL, hidden | {"noise.seed": 7}, "hidden")
    return run_engine(pictures, first + TIMES, profile)


def camera(folder, hidden, pictures=PICTURES):
    return Recording(write_folder(folder, pictures, TIMES, events_with(hidden, pictures)))


def whole(recording):
    return [Excerpt(recording, recording.frames(), recording.windows(slice(None)))]


@pytest.mark.parametrize("hidden", [{}, {"effects.threshold_noise": 0.2}, {"effects.jitter": 3e-4}])
def test_the_randomness_that_a_camera_has_is_found_and_no_other(tmp_path, hidden):
    found = match_randomness(whole(camera(tmp_path, hidden)), PIXEL, FitSettings())
    effects = {key: value for key, value in found.items() if key.startswith("effects.")}
    assert effects == pytest.approx(hidden, rel=0.25)


def test_blind_time_and_highlights_are_fitted(tmp_path):
    hidden = {"effects.blind_time": 0.001, "effects.highlight_gain": 0.8}
    done = calibrate([camera(tmp_path, hidden)], PIXEL, FitSettings(), threads=1)
    assert {key: done.fit.values[key] for key in hidden} == pytest.approx(hidden, rel=0.25)


def test_keys_that_are_set_or_not_shown_are_left_alone(tmp_path):
    dim = whole(camera(tmp_path, {"effects.jitter": 3e-4}, PICTURES // 2))
    assert [key.split("=")[0] for key in keys_to_search(dim, FitSettings())] == [
        "effects.blind_time"
    ]
    settings = FitSettings(overrides=("effects.blind_time", "effects.jitter"))
    assert not keys_to_search(dim, settings)
    assert "effects.jitter" not in match_randomness(dim, PIXEL, settings)


@pytest.mark.parametrize("first", [0.0, EPOCH])
@pytest.mark.parametrize("hidden", [{}, {"effects.row_wait": 5e-5}, {"effects.scan_period": 2e-4}])
def test_a_hidden_readout_is_measured(hidden, first):
    events = events_with(hidden | {"solver.root_bisection_steps": 20}, first=first)
    assert measure_readout([events]) == pytest.approx(hidden, rel=0.2)


def test_a_hot_pixel_is_no_scan():
    zeros = np.zeros(1000, np.uint16)
    assert not measure_readout([Events(zeros, zeros, np.arange(1000) / 2000, np.ones(1000))])


def test_the_dvxplorers_scan_shows_in_its_pixels(recordings):
    found = measure_readout(open_reader(recordings / "native/dvxplorer_still.aedat4").chunks())
    assert found == pytest.approx({"effects.scan_period": 200e-6}, rel=0.02)


def test_a_fit_with_loose_thresholds_is_not_called_close(tmp_path):
    recording = Recording(write_folder(tmp_path, *film()))
    done = calibrate([recording], load_profile("davis346"), FitSettings(evaluations=60))

    def verdict(undetermined):
        return calibration_verdict(replace(done, fit=replace(done.fit, undetermined=undetermined)))

    assert "close to the best" in verdict({"effects.delay": (0, 0.002)})[0]
    loose = verdict(dict.fromkeys(done.fit.values, (0.1, 0.4)))
    assert "does not pin the camera down" in loose[0] and "close to" not in " ".join(loose)
