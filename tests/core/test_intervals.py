import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fracevent_cli as fe
from fracevent_cli.core.intervals import interval_edges, window_edges
from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, to_ticks
from tests.support import noise_frames


@given(st.sampled_from([0, -3, 1589163147]), st.floats(0, 1))
def test_rounding_moves_no_event_across_an_edge(origin, offset):
    (edge,) = interval_edges([frame := origin + offset])
    t = np.sort([frame, edge, np.nextafter(edge, -np.inf), *(frame + np.arange(-20, 20) * 1e-7)])
    rounded = to_seconds(to_ticks(t, MICROSECONDS), MICROSECONDS)
    np.testing.assert_array_equal(t < edge, rounded < edge)
    assert frame < edge < frame + 1.3e-6


@pytest.mark.parametrize("first", [0, -3, 1589163147.3652])
@pytest.mark.parametrize(
    ("length", "expected"),
    [(0, [0]), (0.05, [0, 0.05]), (0.1 * 3, [0, 0.1, 0.2, 0.3]), (0.21, [0, 0.1, 0.2, 0.21])],
)
def test_only_the_last_window_is_short_and_rounding_adds_none(first, length, expected):
    edges = window_edges(first, first + length, 0.1)
    np.testing.assert_allclose(edges - first, expected, atol=5e-7)


@pytest.mark.parametrize("sensor", ["davis346", "v2e"])
@pytest.mark.parametrize("start", [0, 1589163147.3652])
def test_an_interval_is_the_same_in_every_format(tmp_path, sensor, start):
    times = start + np.arange(6) * 1001 / 30000
    np.savez(tmp_path / "a.npz", frames=noise_frames(6, 60, 80), timestamps=times)
    counts = []
    for name in ("h5", "dsec", "vid2e"):
        fe.convert(tmp_path / "a.npz", tmp_path / name, format=name, sensor=sensor)
        file = fe.open_events(tmp_path / name)
        counts.append([len(file.interval(number)) for number in range(5)])
        assert sum(counts[-1]) == len(file)
    assert counts[0] == counts[1] == counts[2]


def test_a_window_has_the_events_that_its_own_frames_caused(tmp_path):
    """v2e puts a lone event at the very time of the later frame."""
    np.save(tmp_path / "a.npy", np.uint8([100, 100, 130, 130])[:, None, None].repeat(4, 2))
    options = {"sensor": "v2e-clean", "fps": 30, "overrides": {"v2e.sigma": 0}}
    events = fe.EventDataset.from_videos(tmp_path / "a.npy", **options)
    assert [sample["events"].t.tolist() for sample in events] == [[], [2 / 30] * 4, []]
    grids = fe.EventDataset.from_videos(tmp_path / "a.npy", bins=2, **options)
    np.testing.assert_allclose(grids[1]["voxels"].sum(axis=(1, 2)), [0, 4], atol=1e-6)
