import math
from fractions import Fraction

import numpy as np
import pytest
from tonic import functional as tonic

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Events, Size
from fracevent_cli.representations.grids import (
    count_image,
    stacked_histogram,
    time_surface,
    to_tonic,
    voxel_grid,
)
from tests.event_samples import EPOCH, events_at, random_events

SIZE = Size(7, 5)
SENSOR = (*SIZE, 2)
TIMED = [voxel_grid, stacked_histogram, time_surface]
KINDS = {
    count_image: (2, np.int32),
    voxel_grid: (5, np.float32),
    stacked_histogram: (20, np.uint8),
    time_surface: (2, np.float32),
}


@pytest.mark.parametrize("function", KINDS)
def test_no_events_give_zeros_and_some_give_the_same_shape_and_type(function):
    channels, dtype = KINDS[function]
    zeros = np.zeros((channels, 5, 7), dtype)
    np.testing.assert_array_equal(function(Events.allocate(0), SIZE), zeros, strict=True)
    events = random_events(SIZE, 50)
    for column in events.columns().values():
        column.flags.writeable = False  # any write to the input now raises
    full = function(events, SIZE)
    assert (full.shape, full.dtype) == (zeros.shape, dtype)
    assert full.any()


@pytest.mark.parametrize("function", TIMED)
def test_a_window_without_events_gives_zeros(function):
    assert not function(random_events(SIZE, 50, start=1), SIZE, end=1).any()


def test_count_image_is_tonics_frame():
    events = random_events(SIZE, 2000)
    expected = tonic.to_frame_numpy(to_tonic(events, SIZE), SENSOR, event_count=len(events))
    np.testing.assert_array_equal(count_image(events, SIZE), expected[0])


def test_voxel_grid_is_tonics_with_a_bin_on_the_last_event():
    events = random_events(SIZE, 2000)
    expected = tonic.to_voxel_grid_numpy(to_tonic(events, SIZE), SENSOR, n_time_bins=4)[:, 0]
    grid = voxel_grid(events, SIZE, bins=5)
    np.testing.assert_allclose(grid[:4], expected, atol=1e-5)
    off, on = count_image(events, SIZE)
    np.testing.assert_allclose(grid.sum(0), on - off, atol=1e-5)


@pytest.mark.parametrize("clock", [0, -3, EPOCH])
@pytest.mark.parametrize("bins", [1, 2, 5])
def test_voxel_grid_is_a_triangle_around_each_bin(clock, bins):
    events, expected = random_events(SIZE, 500, start=clock), np.zeros((bins, 5, 7))
    start, end = clock + 0.25, clock + 0.75
    for x, y, t, p in zip(*events.columns().values(), strict=True):
        if start <= t < end:
            for k in range(bins):
                expected[k, y, x] += p * max(0, 1 - abs(k - (bins - 1) * (t - start) / 0.5))
    grid = voxel_grid(events, SIZE, bins=bins, start=start, end=end)
    np.testing.assert_allclose(grid, expected, atol=1e-5)


@pytest.mark.parametrize("clock", [0, 17, EPOCH])
@pytest.mark.parametrize("bounded", [False, True])
def test_stacked_histogram_agrees_with_whole_microseconds_on_every_border(clock, bounded):
    first, last = 123, 1123
    ticks = np.arange(first, last + 1)
    times = [float(clock + Fraction(int(tick), 10**6)) for tick in ticks]
    events = events_at(*((n % 7, n % 5, t, 1 if n % 3 else -1) for n, t in enumerate(times)))
    expected = np.zeros((2, 10, 5, 7), np.uint8)
    for n, tick in enumerate(ticks[:-1] if bounded else ticks):
        expected[int(n % 3 > 0), min((tick - first) // 100, 9), n % 5, n % 7] += 1
    bounds = {"start": times[0], "end": times[-1]} if bounded else {}
    stack = stacked_histogram(events, SIZE, **bounds)
    np.testing.assert_array_equal(stack, expected.reshape(20, 5, 7))


def test_a_hot_pixel_stops_at_the_cutoff_and_never_wraps():
    events = events_at(*[(1, 2, 0.5, 1)] * 70_000)
    assert stacked_histogram(events, SIZE)[10, 2, 1] == 255
    assert stacked_histogram(events, SIZE, cutoff=10)[10, 2, 1] == 10
    assert count_image(events, SIZE)[1, 2, 1] == 70_000


def test_events_of_one_instant_go_to_the_first_bin():
    events = events_at((1, 2, EPOCH, -1), (1, 2, EPOCH, -1))
    assert voxel_grid(events, SIZE, bins=3)[:, 2, 1].tolist() == [-2, 0, 0]
    assert stacked_histogram(events, SIZE, bins=2)[:, 2, 1].tolist() == [2, 0, 0, 0]


@pytest.mark.parametrize("clock", [0, EPOCH])
def test_time_surface_decays_from_each_pixels_latest_event(clock):
    rows = [(1, 2, 0, 1), (1, 2, 0.125, -1), (1, 2, 0.25, 1), (6, 4, 0.5, -1)]
    events = events_at(*((x, y, clock + t, p) for x, y, t, p in rows))
    expected = np.zeros((2, 5, 7))
    expected[:, 2, 1] = math.exp(-3), math.exp(-2)
    np.testing.assert_allclose(time_surface(events, SIZE, tau=0.125, end=clock + 0.5), expected)
    expected[0, 4, 6] = 1
    np.testing.assert_allclose(time_surface(events, SIZE, tau=0.125), expected)


def test_time_surface_is_tonics():
    events = random_events(SIZE, 200)
    expected = tonic.to_timesurface_numpy(to_tonic(events, SIZE), SENSOR, dt=400_000, tau=50_000)
    surface = time_surface(events, SIZE, end=events.t[0] + 0.4)
    np.testing.assert_allclose(surface, expected[0], rtol=1e-5)


def test_narrow_integers_do_not_overflow_on_a_large_sensor():
    size = Size(np.uint16(1280), np.uint16(720))
    stack = stacked_histogram(events_at((1279, 719, 0, 1)), size, bins=np.uint8(130))
    assert stack[130, 719, 1279] == 1


@pytest.mark.parametrize("function", KINDS)
def test_a_size_given_height_first_is_refused(function):
    with pytest.raises(FraceventError, match=r"x = 6 lies outside a sensor of 5x7.*width first"):
        function(random_events(SIZE, 200), Size(5, 7))


@pytest.mark.parametrize("function", TIMED)
@pytest.mark.parametrize("times", [(0, 2, 1), (0, math.nan, 1), (0, math.inf), (math.nan,)])
def test_disordered_times_are_refused(function, times):
    with pytest.raises(FraceventError, match="Sort the events"):
        function(events_at(*((0, 0, t, 1) for t in times)), SIZE)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (voxel_grid, {"bins": 0}, "bins must be a whole number"),
        (voxel_grid, {"bins": 2.5}, "bins must be a whole number"),
        (voxel_grid, {"start": 2, "end": 1}, "before start"),
        (stacked_histogram, {"cutoff": 256}, "cutoff must be a whole number from 1 to 255"),
        (stacked_histogram, {"start": math.nan}, "start must be a time"),
        (time_surface, {"tau": 0}, "tau must be a number above 0"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(UsageError, match=message):
        function(random_events(SIZE, 5), SIZE, **arguments)
