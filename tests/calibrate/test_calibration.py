import importlib
import sys

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.calibrate.excerpts import Excerpt, TooManyEvents, compare_profiles, floor_scores
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.results import calibration_verdict
from fracevent_cli.calibrate.with_frames import calibrate
from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile
from tests.compare.camera import HIDDEN, film, half_still_scene, write_folder, write_mvsec
from tests.compare.streams import EPOCH
from tests.paired import FIT_FRAMES
from tests.support import ROOT

START = load_profile("davis346")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return Recording(write_folder(tmp_path_factory.mktemp("camera"), *film()))


@pytest.mark.parametrize(
    ("sensor", "hidden"),
    [
        ("davis346", HIDDEN),
        ("davis346", {"model.theta_on": 0.11, "model.theta_off": 0.14, "model.i_dark": 0.2}),
        ("esim", {"model.theta_on": 0.25, "model.theta_off": 0.32, "esim.eps": 0.02}),
    ],
)
def test_hidden_thresholds_are_recovered_within_five_percent(tmp_path, sensor, hidden):
    camera = Recording(write_folder(tmp_path, *film(hidden, sensor, first=EPOCH)))
    found = calibrate([camera], load_profile(sensor), FitSettings(), threads=1).fit.values
    print(sensor, hidden, found)
    for key in ("model.theta_on", "model.theta_off"):
        assert found[key] == pytest.approx(hidden[key], rel=0.05)


@pytest.mark.parametrize(
    ("name", "sensor"), [("ecd_slider_depth", "davis240"), ("aedat_davis346", "davis346")]
)
def test_a_small_fit_beats_the_papers_profile_on_held_out_frames(recordings, name, sensor):
    settings = FitSettings(evaluations=40, fit_frames=FIT_FRAMES[name])
    done = calibrate([Recording(recordings / "paired" / name)], load_profile(sensor), settings)
    start, fitted = map(done.fit.objective, done.parts["held_out"])
    assert fitted < 0.9 * start


@pytest.mark.parametrize("steps", ["off", "2"])
def test_a_distant_fit_without_interpolation_is_told_of_it(recordings, steps):
    plate = Recording(recordings / "paired" / "hsergb_plate")
    start = load_profile("davis346", [f"input.interpolate={steps}"])
    done = calibrate([plate], start, FitSettings(evaluations=4, fit_frames=12))
    assert ("--interpolate auto" in " ".join(calibration_verdict(done))) == (steps == "off")


def test_threads_do_not_change_the_fit(recording):
    one, three = (
        calibrate([recording], START, FitSettings(evaluations=40), threads=n) for n in (1, 3)
    )
    assert one.fit.profile == three.fit.profile != START


def test_the_held_out_events_do_not_reach_the_fit(recording, tmp_path):
    pictures, times, events = film()
    events.p[events.t > times[7]] = 1
    spoilt = Recording(write_folder(tmp_path, pictures, times, events))
    settings = FitSettings(evaluations=20, fit_frames=8)
    clean, other = (calibrate([r], START, settings) for r in (recording, spoilt))
    assert clean.fit.values == other.fit.values
    assert other.parts["held_out"].fitted.means()["polarity"] > 0.2


@pytest.mark.parametrize("threshold", [0.02, 3])
def test_a_start_that_floods_or_never_fires_is_left_behind(recording, threshold):
    start = load_profile("davis346", [f"model.theta_{side}={threshold}" for side in ("on", "off")])
    done = calibrate([recording], start, FitSettings(evaluations=60))
    assert done.parts["held_out"].start.means()["count"] > 2
    assert done.parts["held_out"].fitted.means()["count"] < 0.15


def test_a_flooding_candidate_is_stopped(recording):
    excerpt = Excerpt.from_start(recording, 8, recording.windows(slice(8)))
    with pytest.raises(TooManyEvents):
        excerpt.score(load_profile("davis346", ["model.theta_on=0.002"]), ["count"], strict=True)


@pytest.mark.parametrize("sensor", ["v2e", "voltmeter346"])
def test_the_other_baselines_can_be_fitted(recording, sensor):
    done = calibrate([recording], load_profile(sensor), FitSettings(evaluations=40))
    start, fitted = map(done.fit.objective, done.parts["fit"])
    assert fitted < start


def test_the_grid_finds_a_camera_that_is_on_it(tmp_path):
    hidden = {"model.alpha": 0.8, "model.modes": 4, "model.tau_ref": 0.002}
    hidden |= {"model.theta_on": 0.4875, "model.theta_off": 0.45}
    camera = Recording(write_mvsec(tmp_path / "camera.hdf5", *film(hidden)))
    fit = calibrate([camera], START, FitSettings("grid", "paper240")).fit
    assert (fit.values, fit.evaluations) == (hidden, 240)


def test_events_that_the_frames_do_not_explain_fail_the_fit(tmp_path):
    pictures, times, events = film()
    events.x[:], events.y[:] = 0, 0
    done = calibrate(
        [Recording(write_folder(tmp_path, pictures, times, events))],
        START,
        FitSettings(evaluations=9),
    )
    assert done.failed


def test_too_many_frames_for_memory_are_refused(recording, monkeypatch):
    monkeypatch.setattr(recording, "frame_bytes", 10**9)
    with pytest.raises(FraceventError, match="Lower --fit-frames"):
        calibrate([recording], START, FitSettings())


def test_the_papers_splits_are_used_when_their_sequences_are_there(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from studies import (
        DAVIS240_FITTED,
        DAVIS240_HELD_OUT,
        DAVIS346_ANCHOR,
        DAVIS346_CONTEXT,
        studies,
    )

    camera = write_mvsec(tmp_path / "camera.hdf5", *film(count=60, step=24))
    names = (*DAVIS240_FITTED, *DAVIS240_HELD_OUT, DAVIS346_ANCHOR, *DAVIS346_CONTEXT, "other")
    recordings = {name: Recording(camera) for name in names}
    ecd, mvsec, other = studies(recordings)
    assert [len(excerpt.frames) for excerpt in ecd.excerpts] == [40] * 4
    assert [r for r, _ in ecd.held_out] == [recordings[name] for name in DAVIS240_HELD_OUT]
    assert (len(mvsec.excerpts), len(mvsec.context)) == (20, 8)
    for excerpt in (*mvsec.excerpts, *mvsec.context):
        assert excerpt.frames[0].t <= excerpt.windows[0].start
        assert excerpt.frames[-1].t >= excerpt.windows[0].end
    assert not {e.windows[0] for e in mvsec.context} & set(mvsec.held_out[0][1])
    assert len(other.excerpts[0].frames) == 30


def run_script(name, arguments, tmp_path, monkeypatch, capsys):
    """The titles and the rows that it prints, and its notices."""
    write_folder(tmp_path / "data" / "made-up", *film(count=10, step=24))
    write_folder(tmp_path / "data" / "too-short", *film(count=3))
    monkeypatch.syspath_prepend(ROOT / "scripts")
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "data"), *arguments])
    importlib.import_module(name).main()
    printed, notices = capsys.readouterr()
    titles = [line.split()[1] for line in printed.splitlines() if line.startswith("##")]
    return titles, {row.split(" | ")[0][2:] for row in printed.splitlines()}, notices


def test_reproduce_prints_the_three_tables(tmp_path, monkeypatch, capsys):
    arguments = ["--models", "fracevent"]
    titles, rows, notices = run_script("reproduce", arguments, tmp_path, monkeypatch, capsys)
    assert titles == ["Comparison:", "Ablations:", "Repeated"]
    assert {"fracevent, paper's grid", "interval-reset", "too-short"} <= rows
    assert "left out" in notices


def test_a_hidden_delay_and_a_freed_key_are_recovered(tmp_path):
    hidden = HIDDEN | {"effects.delay": 0.006, "effects.refractory": 0.012}
    camera = Recording(write_folder(tmp_path, *film(hidden)))
    settings = FitSettings(free=("effects.refractory=0:0.03",))
    found = calibrate([camera], START, settings, threads=1).fit.values
    assert found["effects.delay"] == pytest.approx(0.006, abs=0.001)
    assert found["effects.refractory"] == pytest.approx(0.012, abs=0.001)


def test_whole_keys_can_be_freed_and_the_interpolation_is_kept(recording):
    start = load_profile("davis346", ["input.interpolate=2"])
    fitted = calibrate(
        [recording], start, FitSettings(evaluations=20, free=("model.modes=2:3",))
    ).fit
    assert (fitted.profile.model.modes in (2, 3), fitted.profile.input.interpolate) == (True, "2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model.alpah", "Did you mean model.alpha"),
        ("model.kind", "no number"),
        ("effects.leak_hz", "needs a range"),
        ("model.alpha=0.5:2", "at most 1"),
        ("model.beta=1", "LOW:HIGH"),
    ],
)
def test_what_cannot_be_freed(recording, text, message):
    with pytest.raises(FraceventError, match=message):
        calibrate([recording], START, FitSettings(free=(text,)))


def test_hidden_noise_rates_are_recovered_from_a_still_scene(tmp_path):
    hidden = {"shot_hz": 2, "leak_hz": 0.5, "hot_share": 0.002, "hot_hz": 80}
    pictures, times = np.full((41, 100, 100), 60, np.uint8), np.arange(41) / 20
    events = fe.simulate(pictures, times, overrides={f"effects.{k}": v for k, v in hidden.items()})
    camera = Recording(write_folder(tmp_path, pictures, times, events))
    found = calibrate([camera], START, FitSettings()).fit.profile
    assert found.model == START.model
    assert found.effects.shot_hz == pytest.approx(2, rel=0.05)
    assert found.effects.leak_hz == pytest.approx(0.5, abs=0.06)
    assert (found.effects.hot_share, found.effects.hot_hz) == pytest.approx((0.002, 80), rel=0.1)


def test_noise_and_mismatch_are_measured_in_a_moving_scene_unless_they_are_set(tmp_path):
    hidden = {"effects.mismatch": 0.15, "effects.shot_hz": 2, "effects.shot_on_share": 0.2}
    pictures, times = half_still_scene(count=40, side=80)
    events = fe.simulate(pictures, times, overrides=hidden, threshold=0.15, seed=5)
    camera = Recording(write_folder(tmp_path, pictures, times, events))
    found = calibrate([camera], START, FitSettings(evaluations=60), threads=1).fit.values
    assert {key: found[key] for key in hidden} == pytest.approx(hidden, rel=0.2)
    settings = FitSettings(evaluations=2, overrides=("effects.mismatch=0", "effects.shot_hz=0"))
    assert not hidden.keys() & calibrate([camera], START, settings).fit.values.keys()


@pytest.mark.parametrize("sensor", ["davis346", "esim"])
def test_the_floor_is_what_the_true_profile_scores_when_the_start_is_unknown(tmp_path, sensor):
    """The camera has watched other footage before the recording begins."""
    hidden = {"model.theta_on": 0.2, "model.theta_off": 0.23}
    pictures, times, events = film(hidden, sensor, count=30, step=6)
    camera = Recording(write_folder(tmp_path, pictures[14:], times[14:], events))
    profile = load_profile(sensor, [f"{key}={value}" for key, value in hidden.items()])
    windows = camera.windows(slice(4, None))
    [scores] = compare_profiles([("true", profile)], camera, windows).scores
    floor = floor_scores(profile, camera, windows, 1).means()
    for name in ("time_surface", "spatial", "voxel"):
        assert floor[name] == pytest.approx(scores.means()[name], rel=0.3)


def test_prophesee_gen4_beats_video_on_the_plates_later_half(recordings):
    camera = Recording(recordings / "paired" / "hsergb_plate")
    profiles = [
        (n, load_profile(n, ["input.interpolate=auto"])) for n in ("prophesee-gen4", "video")
    ]
    held_out = camera.windows(slice(45, None), count=16)
    ours, video = (scores.means() for scores in compare_profiles(profiles, camera, held_out).scores)
    assert all(ours[name] < video[name] for name in ("count", "iei", "voxel"))


def test_the_fidelity_table_has_its_five_rows_and_keeps_its_fits(tmp_path, monkeypatch, capsys):
    write_folder(tmp_path / "made-up", *film(count=10, step=24))
    monkeypatch.syspath_prepend(ROOT / "scripts")
    flags = [
        "--evaluations",
        "4",
        "--baselines",
        "esim",
        "--no-judge",
        "--keep",
        str(tmp_path / "fits"),
    ]
    monkeypatch.setattr(sys, "argv", ["fidelity", str(tmp_path / "made-up"), *flags])
    tables = []
    for _ in range(2):
        importlib.import_module("fidelity").main()
        tables.append(capsys.readouterr())
    names = [row.split(" | ")[0][2:] for row in tables[0].out.splitlines()[4:9]]
    assert names == ["`davis346`", "`realistic`", "our fit", "`esim`, fitted", "floor"]
    assert tables[0].out == tables[1].out
    assert "theta_on" in tables[0].err and "theta_on" not in tables[1].err


def test_a_real_noise_floor_is_matched_on_held_out_frames(recordings):
    done = calibrate([Recording(recordings / "paired" / "davis346_static")], START, FitSettings())
    errors = done.parts["held_out"].fitted.means()
    assert errors["count"] < 0.2
    assert errors["polarity"] < 0.05


@pytest.mark.parametrize(
    ("name", "sensor", "to_beat"),
    [
        ("ecd_slider_depth", "davis240-fitted", [0.121, 0.031, 0.037, 0.388, 0.712, 0.796, 0.040]),
        ("aedat_davis346", "davis346-fitted", [0.045, 0.028, 0.010, 0.254, 0.565, 0.637, 0.023]),
    ],
)
def test_the_fitted_profiles_are_as_close_as_the_prototype(recordings, name, sensor, to_beat):
    camera = Recording(recordings / "paired" / name)
    held_out = camera.windows(slice(FIT_FRAMES[name], None))
    [scores] = compare_profiles([(sensor, load_profile(sensor))], camera, held_out).scores
    assert (
        np.array([scores.means()[metric] for metric in REPORTED]) < np.array(to_beat) + 0.03
    ).all()


def test_the_video_profile_keeps_grain_in_the_shadows_from_firing():
    grain = np.random.default_rng(0).integers(0, 5, (20, 50, 50), np.uint8)
    paper, video = (
        fe.simulate(grain, fps=25, sensor=s, label_noise=True) for s in ("davis346", "video")
    )
    assert len(paper) > grain[1:].size / 2
    assert len(video) > 0 and video.noise.all()
