"""What holds for every baseline."""

import json

import numpy as np
import pytest

from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.core.types import Events
from fracevent_cli.pixels.flaws import FrameSeeds
from fracevent_cli.pixels.models import baseline
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import BASELINES
from tests.paired import held_out_scores
from tests.support import as_frames, assert_same_events, events_in, noise_frames, run_engine

each_baseline = pytest.mark.parametrize("sensor", ["esim", "v2e-noisy", "voltmeter346"])
TIMES = np.arange(6) / 25


def chunks_of(pictures, times, profile, threads, **settings):
    first, *rest = map(FrameSeeds(profile.noise.seed), as_frames(pictures, times))
    model = baseline(profile.model.kind)(first, profile, threads, **settings)
    return [*model.advance(rest[:2]), *model.advance([]), *model.advance(rest[2:])]


def test_every_kind_has_its_model():
    assert [baseline(kind).__name__ for kind in BASELINES] == ["Esim", "V2e", "Voltmeter"]


@each_baseline
@pytest.mark.parametrize("origin", [0.0, -0.05, 1_589_163_147.365215])
def test_events_are_sorted_and_blind_to_threads_and_slabs(sensor, origin):
    pictures, profile = noise_frames(5, 97, 131), load_profile(sensor)
    times = origin + np.cumsum([0, 0.04, 2e-6, 1.0, 0.033367])
    plain = run_engine(pictures, times, profile, threads=1)
    varied = chunks_of(pictures, times, profile, 3, slab_events=3000)
    assert len(varied) > 4
    assert_same_events(Events.join(varied), plain)
    np.testing.assert_array_equal(np.lexsort((plain.x, plain.y, plain.t)), np.arange(len(plain)))
    assert times[0] < plain.t[0] <= plain.t[-1] <= times[-1]


@each_baseline
def test_a_dense_interval_leaves_in_bounded_slabs(sensor):
    cut = np.zeros((2, 20, 25), np.uint8)
    cut[1] = 255
    chunks = chunks_of(cut, TIMES[:2], load_profile(sensor, ["model.gain=4"]), 1, slab_events=2000)
    assert max(map(len, chunks)) <= 2000
    assert sum(map(len, chunks)) > 10_000


@each_baseline
def test_the_seed_changes_the_events(sensor):
    a, b = (
        run_engine(noise_frames(), TIMES, load_profile(sensor, [f"noise.seed={seed}"]))
        for seed in (0, 1)
    )
    assert not np.array_equal(a.t, b.t)


@each_baseline
def test_one_picture_gives_the_same_events_in_every_pixel_type(sensor):
    frames, profile = noise_frames(), load_profile(sensor)
    wide, floats = frames.astype(np.uint16) * 257, np.float32(frames / 255)
    mixed = [frames[0], floats[1], wide[2], floats[3], frames[4], wide[5]]
    assert_same_events(run_engine(mixed, TIMES, profile), run_engine(frames, TIMES, profile))


@each_baseline
def test_convert_runs_it_and_records_which(sensor, clip, run):
    file, profile = run(clip, sensor=sensor), load_profile(sensor)
    assert_same_events(events_in(file), run_engine(noise_frames(), TIMES, profile), seconds=1e-9)
    assert json.loads(file["metadata/profile"][()])["model"]["kind"] == profile.model.kind


@pytest.mark.parametrize(
    ("name", "sensor", "row"),
    [
        ("ecd_slider_depth", "v2e", (2.021, 0.831, 0.108, 0.643, 0.928, 1.280, 0.354)),
        ("ecd_slider_depth", "voltmeter240", (0.548, 0.110, 0.247, 0.488, 0.910, 1.032, 0.189)),
        ("aedat_davis346", "v2e", (2.197, 0.341, 0.052, 0.743, 1.531, 1.554, 0.071)),
        ("aedat_davis346", "voltmeter346", (0.866, 0.202, 0.262, 0.507, 1.306, 1.346, 0.249)),
    ],
)
def test_the_errors_measured_with_their_authors_programs(recordings, name, sensor, row):
    means = held_out_scores(recordings, name, load_profile(sensor)).means()
    print(np.round(list(means.values()), 3))
    assert means == pytest.approx(dict(zip(REPORTED, row, strict=True)), rel=0.1, abs=0.03)
