import math

import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from fracevent_cli.compare.metrics import METRICS, REPORTED, score
from fracevent_cli.compare.summary import summarise
from fracevent_cli.compare.windows import Window, even_windows
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.sensors.loading import load_profile
from tests.compare.streams import EPOCH, SIZE, random_events, summary_of
from tests.paired import held_out_scores

# Gaps of 1 and 10 ms against one of 20 ms. The last real event is past the window's end.
SIMULATED = [(0, 0, 0, 1), (1, 0, 0, 1), (11, 0, 0, -1), (25, 7, 1, 1)]
REAL = [(5, 0, 0, 1), (25, 0, 0, -1), (25, 6, 0, 1), (50, 3, 1, 1)]


def errors(simulated, real):
    return {name: metric(simulated, real) for name, metric in METRICS.items()}


@pytest.mark.parametrize("origin", [0.0, EPOCH])
def test_a_case_worked_out_on_paper(origin):
    # Both OFF surfaces are one spike at the same pixel. The ON surfaces share one of two spikes.
    a, b, c = math.exp(-49 / 50), math.exp(-45 / 50), math.exp(-25 / 50)
    variances = [first**2 + c**2 - (first + c) ** 2 / 16 for first in (a, b)]
    on = (a * b - (a + c) * (b + c) / 16) / math.sqrt(variances[0] * variances[1])
    expected = {
        "count": math.log(5 / 4),
        "iei": (math.log10(20 / 1) + math.log10(20 / 10)) / 2,
        "polarity": 3 / 4 - 2 / 3,
        "time_surface": 1 - (1 + on) / 2,
        "spatial": (3 / 4 - 2 / 3) + 1 / 4 + 1 / 3,
        "voxel": 2 - 2 * (1 / 4),  # only the ON voxel of the partial cell at 25 ms is shared
        "repeated_iei": 1 - 0,
        "temporal": 2 / 4 + 1 / 3 + 1 / 4 + (2 / 3 - 1 / 4),  # bins 0, 1, 2 and 5
    }
    found = errors(summary_of(*SIMULATED, origin=origin), summary_of(*REAL, origin=origin))
    assert found == pytest.approx(expected, abs=1e-4 if origin else 1e-6)


def test_gaps_of_zero_are_dropped_and_tiny_ones_raised_to_a_microsecond():
    tiny = summary_of((1, 0, 0, 1), (1, 0, 0, 1), (1.00001, 0, 0, 1))
    assert METRICS["iei"](tiny, summary_of((1, 0, 0, 1), (2, 0, 0, 1))) == pytest.approx(3)


def test_an_opposite_time_surface_counts_as_no_correlation():
    assert METRICS["time_surface"](summary_of((1, 0, 0, 1)), summary_of((1, 1, 0, 1))) == 1


def dense_forms(events, size):
    surfaces, gaps = np.zeros((2, size.height, size.width)), []
    for x, y, t, p in zip(events.x, events.y, events.t, events.p, strict=True):
        surfaces[int(p > 0), y, x] = np.exp((t - 0.05) / 0.05)
    for y, x in np.ndindex(size[::-1]):
        gaps += np.diff(np.unique(events.t[(events.x == x) & (events.y == y)])).tolist()
    edges = np.arange(11) * 0.005 - 1e-9, range(0, 24, 6), range(0, 24, 6), (-2, 0, 2)
    voxels = np.histogramdd((events.t, events.x, events.y, events.p), edges)[0]
    counts = np.histogram2d(events.x, events.y, (range(20), range(20)))[0]
    return surfaces.reshape(2, -1), np.array(gaps), voxels / len(events), counts / len(events)


@pytest.mark.parametrize("counts", [(300, 300), (150, 4000), (900, 451)])
def test_random_streams_agree_with_numpy_and_scipy(counts):
    size = Size(13, 8)
    streams = [random_events(count, 0.05, size, seed) for seed, count in enumerate(counts)]
    surfaces, gaps, voxels, maps = zip(*(dense_forms(s, size) for s in streams), strict=True)
    correlation = np.mean([np.corrcoef(*pair)[0, 1] for pair in zip(*surfaces, strict=True)])
    expected = {
        "iei": wasserstein_distance(*map(np.log10, gaps)),
        "time_surface": 1 - max(correlation, 0),
        "spatial": np.abs(maps[0] - maps[1]).sum(),
        "voxel": np.abs(voxels[0] - voxels[1]).sum(),
        "repeated_iei": abs(np.mean(gaps[0] < 0.01001) - np.mean(gaps[1] < 0.01001)),
    }
    summaries = (summarise([events], [Window(0.0, 0.05)], size) for events in streams)
    assert score(*summaries, expected).means() == pytest.approx(expected, abs=1e-6)


def test_a_stream_against_itself_scores_zero_even_with_empty_windows():
    events, windows = random_events(3000, 0.5, SIZE, seed=0), even_windows(0.0, 0.7)
    scores = score(*(summarise([events], windows, SIZE) for _ in range(2)), METRICS)
    assert 0 in scores.real_counts
    assert scores.means() == dict.fromkeys(METRICS, 0.0)
    assert scores.estimates()["iei"].windows == 10


def test_an_empty_window_against_a_busy_one():
    expected = dict.fromkeys(METRICS, 1.0) | {"count": math.log(5), "polarity": 0.25}
    expected |= {"iei": math.nan, "repeated_iei": math.nan}
    empty, busy = summary_of(), summary_of(*SIMULATED)
    assert errors(empty, busy) == pytest.approx(expected, nan_ok=True)
    assert errors(busy, empty) == pytest.approx(expected, nan_ok=True)


def test_only_the_forms_that_are_asked_for_are_computed():
    simulated = summary_of(*SIMULATED)
    score([simulated], [summary_of(*REAL)], ["count", "time_surface"])
    assert "surfaces" in vars(simulated)
    assert not {"gaps", "voxels"} & set(vars(simulated))


def test_sizes_that_disagree_are_refused():
    with pytest.raises(FraceventError, match="outside a sensor of 8x2"):
        summary_of((0, 8, 0, 1))
    with pytest.raises(FraceventError, match="--resize 8x2"):
        score([summary_of(size=Size(4, 4))], [summary_of()])


@pytest.mark.parametrize(
    ("name", "sensor", "windows", "row"),
    [
        ("ecd_slider_depth", "davis240", 45, (0.489, 0.052, 0.056, 0.472, 0.951, 0.998, 0.034)),
        ("aedat_davis346", "davis346", 29, (0.350, 0.366, 0.042, 0.568, 1.213, 1.290, 0.579)),
    ],
)
def test_the_errors_measured_with_the_papers_code(recordings, name, sensor, windows, row):
    scores = held_out_scores(recordings, name, load_profile(sensor))
    print(np.round(list(scores.means().values()), 3))
    assert len(scores.real_counts) == windows
    assert scores.means() == pytest.approx(dict(zip(REPORTED, row, strict=True)), abs=0.01)
