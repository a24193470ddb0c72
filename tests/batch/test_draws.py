import pytest

import fracevent_cli as fe
from fracevent_cli.clips.draws import draw, parse_vary
from fracevent_cli.core.errors import UsageError
from tests.batch.support import batch, rows
from tests.support import assert_same_events, events_in, noise_frames, read_events, save_frames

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
    draws = [draw(both, 0, f"{n}.mp4", 0) for n in range(2000)]
    values = sorted(values["model.theta_on"] for values in draws)
    assert values == pytest.approx([0.2 + 0.4 * n / 2000 for n in range(2000)], abs=0.02)
    assert {values["model.modes"] for values in draws} == {2, 3, 4}
    assert draw(parse_vary(VARY), 0, "0.mp4", 0).items() < draws[0].items()
    assert draw(both, 1, "0.mp4", 0) != draws[0]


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
    ],
)
def test_bad_ranges(text):
    with pytest.raises(UsageError, match="--vary"):
        parse_vary([text])
