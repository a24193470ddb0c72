import math

import numpy as np
import pytest

from fracevent_cli.calibrate.parameters import Parameter, free_parameters, paper_grid
from fracevent_cli.calibrate.search import CandidateScore, search
from fracevent_cli.sensors.loading import built_in_profiles, load_profile
from fracevent_cli.sensors.schema import with_values

PARAMETERS = [
    Parameter("on", 0.02, 3, lowers_counts=(0, 1)),
    Parameter("off", 0.02, 3, lowers_counts=(1, 0)),
    Parameter("offset", 1e-4, 3),
    Parameter("delay", 0, 0.01, log=False),
]


def run_search(evaluations, seed=0):
    """On a curved valley whose lowest point is on 0.2, off 0.1, offset 0.3 and delay 0.003."""
    tried = []

    def judge(v):
        excess = -np.log(np.array([v["off"] / 0.1, v["on"] / 0.2]) * (v["offset"] + 0.1) / 0.4)
        along = 0.5 * abs(math.log(v["offset"] / 0.3)) + 200 * abs(v["delay"] - 0.003)
        tried.append((2.5 * np.abs(excess).sum() + along, tuple(v.values())))
        return CandidateScore(tried[-1][0], excess)

    start = {"on": 0.45, "off": 0.5, "offset": 0.001, "delay": 0}
    search(lambda batch: [*map(judge, batch)], PARAMETERS, start, evaluations, seed)
    return tried


def test_it_follows_a_curved_valley_in_log_and_linear_keys():
    assert min(run_search(400))[1] == pytest.approx((0.2, 0.1, 0.3, 0.003), rel=0.03)


def search_a_flat_valley(seed, evaluations=200):
    """Above 0.3 the offset hardly matters, and the speed never does."""
    keys = [*PARAMETERS[:2], PARAMETERS[2]._replace(preferred=0.01), PARAMETERS[3]]

    def judge(v):
        excess = -np.log(np.array([v["off"] / 0.1, v["on"] / 0.2]) * (v["offset"] + 0.1) / 0.4)
        along = max(0.2 * math.log(0.3 / v["offset"]), 0) + 200 * abs(v["delay"] - 0.003)
        counts = np.hypot(excess, 0.1).sum()  # rounded, as windows err to either side
        return CandidateScore(2 + 2.5 * counts + along, excess)

    start = {"on": 0.45, "off": 0.5, "offset": 0.001, "delay": 0, "speed": 1}
    keys.append(Parameter("speed", 0.1, 10))
    return search(lambda batch: [*map(judge, batch)], keys, start, evaluations, seed)


@pytest.mark.parametrize("seed", range(3))
def test_of_equally_good_fits_it_takes_the_most_logarithmic_and_names_the_loose_keys(seed):
    values, undetermined = search_a_flat_valley(seed, 400)
    assert values["offset"] == pytest.approx(0.3 * math.exp(-0.06 / 0.2), rel=0.2)
    assert values["on"] == pytest.approx(0.2 * 0.4 / (values["offset"] + 0.1), rel=0.03)
    assert {"speed", "offset"} <= undetermined.keys() and "delay" not in undetermined


def test_too_few_candidates_cannot_tell_what_is_determined():
    assert search_a_flat_valley(0, 12).undetermined is None


@pytest.mark.parametrize("evaluations", [1, 2, 9, 50])
def test_it_begins_at_the_start_and_spends_exactly_its_budget(evaluations):
    tried = run_search(evaluations)
    assert len(tried) == evaluations
    assert tried[0][1] == (0.45, 0.5, 0.001, 0)


def test_the_seed_decides_the_candidates():
    assert run_search(40) == run_search(40) != run_search(40, seed=1)


@pytest.mark.parametrize("name", built_in_profiles())
def test_every_profile_accepts_both_ends_of_its_ranges(name):
    profile = load_profile(name)
    low, high = (
        with_values(profile, {p.key: p.value_at(end) for p in free_parameters(profile)}, name)
        for end in (0, 1)
    )
    assert low != high


@pytest.mark.parametrize(
    ("name", "sensor", "selected"),
    [
        ("davis240", "davis240", [0.76, 4, 0.0025, 0.5625, 0.4]),
        ("davis346", "davis346", [0.72, 6, 0.0025, 0.45, 0.5]),
        ("esim", "davis240", [1.2, 1.128, 0, 0, 0]),
        ("v2e", "davis240", [0.66, 0.48, 0, 0, 0, 0, 0]),
        ("v2e", "davis346", [0.444, 0.84, 0, 0, 0, 0, 0]),
        ("voltmeter240", "davis240", [4.42411, 23 * 0.65, 2e-4 * 0.25, 0, 0, 0]),
    ],
)
def test_a_grid_has_the_papers_size_and_holds_what_the_paper_selected(name, sensor, selected):
    grid = [tuple(values.values()) for values in paper_grid(load_profile(name), sensor)]
    assert len(set(grid)) == len(grid) == {"davis240": 240, "davis346": 588}[sensor]
    assert pytest.approx(tuple(selected)) in grid
