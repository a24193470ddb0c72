import json

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.calibrate import events_alone
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.jobs import plan_job
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import load_profile
from tests.compare.camera import half_still_scene, texture, write_folder, write_text
from tests.support import PAPER, clip_frames, fracevent

PICTURES, TIMES = half_still_scene()


def recorded(path, pictures=PICTURES, **effects):
    """The events alone, in a file that states its size."""
    overrides = {f"effects.{key}": value for key, value in ({"shot_at_white": 1} | effects).items()}
    np.save(frames := path.with_suffix(".npy"), pictures)
    fe.convert(frames, path, fps=25, overrides=overrides, threshold=0.2, seed=3, threads=1, **PAPER)
    return path


def calibrated(*paths, reading=None, **options):
    options = ConvertOptions(**options)
    job = plan_job(paths, [], None, FitSettings(), options, reading or ReadOptions(), align=False)
    return job.run(print)


@pytest.mark.parametrize(
    "hidden",
    [
        {"shot_hz": 2, "leak_hz": 0.5, "hot_share": 0.002, "hot_hz": 80, "hot_on_share": 1},
        {"shot_hz": 1, "shot_on_share": 0.14, "hot_share": 0.003, "hot_on_share": 0.4},
        {"shot_hz": 3, "shot_on_share": 0.8, "leak_hz": 0, "hot_share": 0},
        {"shot_hz": 0.2, "shot_on_share": 0.5, "hot_share": 0, "refractory": 0.02},
    ],
)
def test_hidden_noise_is_recovered_from_a_moving_scene(tmp_path, hidden):
    found = calibrated(recorded(tmp_path / "a.h5", **hidden)).json["parameters"]
    assert {key: found[f"effects.{key}"] for key in hidden} == pytest.approx(hidden, rel=0.15)


def test_hidden_noise_is_recovered_from_real_footage_with_a_moving_camera(tmp_path):
    pictures = clip_frames("bikes.mp4")[140:185, ::3, ::3]
    done = calibrated(recorded(tmp_path / "a.h5", pictures, shot_hz=1, leak_hz=0.4)).json
    off, on = done["noise"]["off_hz"], done["noise"]["on_hz"]
    assert (off + on, on / (off + on)) == pytest.approx((1.4, 0.9 / 1.4), rel=0.15)
    assert "effects.refractory" in done["undetermined"]


def test_a_scene_without_noise_gets_next_to_none(tmp_path):
    noise = calibrated(recorded(tmp_path / "a.h5")).json["noise"]
    assert noise["on_hz"] + noise["off_hz"] < 0.005 and not noise["hot_pixels"]


def test_a_still_dvxplorer_is_simulated_with_its_rate_and_polarity(recordings, tmp_path):
    path = recordings / "native" / "dvxplorer_still.aedat4"
    (tmp_path / "fit.yaml").write_text(calibrated(path).yaml)
    still = np.full((2, 480, 640), 128, np.uint8)
    events = fe.simulate(still, [0, 0.72], sensor=str(tmp_path / "fit.yaml"))
    assert (len(events), (events.p > 0).mean()) == pytest.approx((72_630, 0.634), rel=0.1)


def test_a_long_recording_is_measured_where_it_is_calmest(tmp_path, monkeypatch):
    monkeypatch.setattr(events_alone, "_MOST_SECONDS", 1)
    pattern = texture(120).astype(np.uint8)
    shifts = [*range(50), *[50] * 40]
    pictures = np.stack([pattern[n : n + 60, n : n + 60] for n in shifts])
    noise = calibrated(recorded(tmp_path / "a.h5", pictures, shot_hz=2)).json["noise"]
    assert noise["on_hz"] + noise["off_hz"] == pytest.approx(2, rel=0.1)


def test_motion_everywhere_is_not_taken_for_noise(tmp_path):
    pattern = texture(160).astype(np.uint8)
    pictures = np.stack([pattern[n : n + 80, 2 * n : 2 * n + 80] for n in range(40)])
    with pytest.raises(FraceventError, match="no quiet part"):
        calibrated(recorded(tmp_path / "a.h5", pictures, random_start=True))


def test_a_key_that_is_set_stays_and_two_files_are_pooled(tmp_path):
    paths = [recorded(tmp_path / f"{hz}.h5", PICTURES[[0] * 20], shot_hz=hz) for hz in (1, 3)]
    found = calibrated(*paths, overrides={"effects.leak_hz": 7}).json["parameters"]
    assert found["effects.shot_hz"] == pytest.approx(2, rel=0.1)
    assert "effects.leak_hz" not in found


def test_what_cannot_be_measured(tmp_path):
    one = Events(*(np.array([value]) for value in (1, 1, 0.5, 1)))
    with pytest.raises(FraceventError, match="span only 0 s"):
        calibrated(write_text(tmp_path / "one.txt", one))
    folder = write_folder(tmp_path / "camera", PICTURES[:3], TIMES[:3], one)
    with pytest.raises(FraceventError, match="holds no frames, unlike"):
        calibrated(folder, tmp_path / "one.txt")


def test_the_command_says_that_thresholds_need_frames(tmp_path):
    recorded(tmp_path / "a.h5", shot_hz=2)
    flags = ["-o", "fit.yaml", "--report", "fit.html", "--json"]
    result = fracevent("calibrate", "a.h5", *flags, cwd=tmp_path)
    assert result.returncode == 0 and "Thresholds need frames" in result.stderr
    assert "thresholds need frames" in (tmp_path / "fit.html").read_text()
    assert "model.theta_on" in json.loads(result.stdout)["undetermined"]
    profile = load_profile(str(tmp_path / "fit.yaml"))
    assert (profile.model, profile.sensor.size) == (load_profile("realistic").model, (100, 100))
