"""A fit keeps --steady-exposure only if the camera's events did not see the change."""

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.sensors.loading import load_profile
from tests.compare.camera import half_still_scene, write_folder
from tests.support import fracevent


@pytest.mark.parametrize("is_exposure", [True, False])
def test_the_events_tell_exposure_from_light(tmp_path, is_exposure):
    steady, times = half_still_scene(count=12, side=48)
    steady[:, :, :36] = steady[0, :, :36]
    gains = 0.7 + 0.3 * np.cos(1.5 * np.arange(12))
    changing = np.uint8(steady * gains[:, None, None])
    events = fe.simulate(steady if is_exposure else changing, times, sensor="video")
    write_folder(tmp_path / "camera", changing, times, events)
    result = fracevent("calibrate", "camera", "-o", "fit.yaml", "--evaluations", 8, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert load_profile(tmp_path / "fit.yaml").input.steady_exposure == is_exposure
