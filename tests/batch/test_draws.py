import math
import re

import pytest

import fracevent_cli as fe
from fracevent_cli.clips.draws import RANDOM_CAMERAS, draw, parse_vary
from fracevent_cli.core.errors import UsageError
from fracevent_cli.sensors.loading import built_in_profiles, load_profile
from fracevent_cli.sensors.schema import KEYS, value_of
from tests.batch.support import batch, plan_for, rows
from tests.support import (
    PAPER,
    assert_same_events,
    events_in,
    noise_frames,
    read_events,
    save_frames,
)

VARY = ["model.theta_on=0.2:0.6"]


def test_copies_store_their_draws_and_match_convert(videos, out, run):
    batch(videos / "a", out, vary=VARY, copies=2, seed=7)
    assert batch(videos / "a", out, vary=VARY, copies=3, seed=7).converted == 2
    made = rows(out)
    assert len({row["draw"]["model.theta_on"] for row in made.values()}) == 6
    assert len({row["seed"] for row in made.values()}) == 6
    for name, row in made.items():
        stored = fe.open_events(out / name).metadata["profile"]
        assert stored["model"]["theta_on"] == row["draw"]["model.theta_on"]
        assert stored["noise"]["seed"] == row["seed"]
        overrides = tuple(f"{key}={value}" for key, value in row["draw"].items())
        alone = run(videos / "a" / row["clip"], overrides=overrides)
        assert_same_events(read_events(out / name), events_in(alone))


def test_without_draws_a_noisy_sensor_has_the_seed_of_convert(videos, out, run):
    batch(videos / "a", out, sensor="esim", seed=7)
    alone = run(videos / "a/two.mkv", sensor="esim", seed=7)
    assert_same_events(read_events(out / "two.h5"), events_in(alone))


def test_under_motion_each_picture_is_a_clip_and_each_copy_has_its_own_path(tmp_path, out, run):
    pictures = save_frames(tmp_path / "in/cats", noise_frames(2, 24, 32))
    assert batch(tmp_path / "in", out, motion="random", copies=2).converted == 2
    alone = run(pictures / "1.png", motion="random", seed=rows(out)["cats/1.copy1.h5"]["seed"])
    assert_same_events(read_events(out / "cats/1.copy1.h5"), events_in(alone))


def test_draws_are_uniform_and_independent_of_other_keys():
    both = parse_vary([*VARY, "model.modes=2:4"])
    draws = [draw(both, {}, f"{n}.mp4", 0) for n in range(2000)]
    values = sorted(values["model.theta_on"] for values in draws)
    assert values == pytest.approx([0.2 + 0.4 * n / 2000 for n in range(2000)], abs=0.02)
    assert {values["model.modes"] for values in draws} == {2, 3, 4}
    assert draw(parse_vary(VARY), {}, "0.mp4", 0).items() < draws[0].items()
    assert draw(both, {"noise.seed": 1}, "0.mp4", 0) != draws[0]


@pytest.mark.parametrize(
    "text",
    [
        "theta=1:2",
        "model.theta_on",
        "model.theta_on=0.6:0.2",
        "model.theta_on=0:1",
        "model.theta_on=nan:1",
        "model.modes=1.5:3",
        "model.kind=a:b",
        "input.fps=10:20",
        "noise.seed=0:9",
        "effects.shot_hz=0:1:log",
        "model.modes=2:4:log",
        "model.theta_on=0.1:0.2:0.3",
        "off_ratio=0:1",
    ],
)
def test_bad_ranges(text):
    with pytest.raises(UsageError, match="--vary"):
        parse_vary([text])


def test_a_logarithmic_range_gives_each_decade_the_same_share():
    ranges = parse_vary({"effects.shot_hz": (0.01, 10, "log")})
    assert ranges == parse_vary(["effects.shot_hz=0.01:10:log"])
    powers = sorted(math.log10(draw(ranges, {}, "a", n)["effects.shot_hz"]) for n in range(2000))
    assert powers == pytest.approx([-2 + 3 * n / 2000 for n in range(2000)], abs=0.15)


@pytest.mark.parametrize(
    "cameras",
    [
        {"vary": {"model.theta_on": (0.1, 0.6, "log"), "off_ratio": (1.1, 1.25)}},
        {"random_cameras": True, "vary": {"off_ratio": (1.1, 1.25)}},
    ],
)
def test_epoch_k_of_a_dataset_is_copy_k_of_a_batch(videos, out, cameras):
    batch(videos / "a", out, copies=2, **cameras)
    simulated = fe.EventDataset.from_videos(videos / "a", window=None, **PAPER, **cameras)
    stored = fe.EventDataset.from_batch(out, window=None)
    for copy in range(2):
        ours, theirs = simulated.sample(0, copy), stored[copy]
        assert ours["draw"] == theirs["draw"]
        assert 1.1 <= ours["draw"]["model.theta_off"] / ours["draw"]["model.theta_on"] <= 1.25
        assert_same_events(ours["events"], theirs["events"])


def test_what_the_user_fixes_is_not_drawn_for_a_random_camera(videos, out):
    fixed = {"threshold": 0.3, "overrides": {"effects.shot_hz": 0}}
    entry = plan_for(videos / "a", out, random_cameras=True, **fixed).jobs[0].entries[0]
    assert entry.profile["model.theta_on"] == entry.profile["model.theta_off"] == 0.3
    assert "effects.shot_hz" not in entry.profile
    assert {"effects.mismatch", "effects.leak_hz"} <= entry.draw.keys()
    with pytest.raises(UsageError, match="--random-cameras draws the FracEvent pixel"):
        plan_for(videos / "a", out, random_cameras=True, sensor="esim")


def test_random_cameras_cover_every_fitted_profile():
    is_fitted = re.compile(r"#.*\bfitted\b").match  # by its first line
    names = [name for name, path in built_in_profiles().items() if is_fitted(path.read_text())]
    assert len(names) >= 5
    for name in names:
        profile = load_profile(name, {})
        values = {key: value_of(profile, key) for key in KEYS}
        values["off_ratio"] = profile.model.theta_off / profile.model.theta_on
        for key, low, high, _ in RANDOM_CAMERAS:
            assert low <= values[key] <= high or values[key] == 0, (name, key)  # 0: not fitted
