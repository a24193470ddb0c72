import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import fracevent_cli as fe
from fracevent_cli.compare.metrics import score
from fracevent_cli.compare.summary import summarise
from fracevent_cli.compare.windows import Window, frame_windows
from fracevent_cli.core.types import Events, Frame, Size
from fracevent_cli.pixels.interpolation.cells import CELL, MOST_AUTO_STEPS
from fracevent_cli.pixels.interpolation.flow import estimate_flow
from fracevent_cli.pixels.interpolation.whole_frames import frames_between
from fracevent_cli.sensors.loading import load_profile
from tests.paired import read_recording
from tests.support import (
    PAPER,
    assert_same_events,
    clip_frames,
    events_in,
    noise_frames,
    read_frames,
    run_engine,
)

SCENE = clip_frames("bigbuckbunny.mp4")[20, ::2, ::2]
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(400, 400)), 2)
TEXTURE = np.float32(np.exp(0.3 * TEXTURE / TEXTURE.std()) / 4)


def view(shift):
    return SCENE[100:260, 200 + shift : 440 + shift]


def between(earlier, later, steps):
    ends = Frame(1, 0, earlier, 0), Frame(2, 1, later, 1)
    return list(frames_between(*ends, estimate_flow(earlier, later), steps))


def plain(events):
    return Events(events.x, events.y, events.t, events.p)


def test_a_pan_passes_through_the_true_frames():
    frames = between(view(0), view(8), 4)
    times = [(frame.t, frame.elapsed) for frame in frames]
    assert times == [(1.25, 0.25), (1.5, 0.5), (1.75, 0.75)]
    for frame, shift in zip(frames, (2, 4, 6), strict=True):
        assert frame.pixels.dtype == np.float32
        assert np.abs(frame.pixels * 255 - view(shift))[:, 8:-8].mean() < 0.5


@pytest.mark.parametrize(("shift", "steps"), [(2, 4), (6, 12), (24, MOST_AUTO_STEPS)])
def test_auto_follows_the_motion(shift, steps):
    count = len(between(view(0), view(shift), None)) + 1
    assert steps <= count <= min(steps + 2, MOST_AUTO_STEPS)


def test_equal_frames_have_no_flow():
    assert estimate_flow(view(0), view(0)) is None


def test_where_no_motion_explains_the_change_it_is_blended():
    earlier, later = view(0), view(0) // 2
    (middle,) = between(earlier, later, 2)
    assert np.abs(middle.pixels * 255 - (earlier / 2 + later / 2)).mean() < 0.05


@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (200, 3), (12, 16), (33, 700), (20, 40_000)])
def test_any_size(shape):
    (middle,) = between(*noise_frames(2, *shape), 2)
    assert middle.pixels.shape == shape
    assert middle.pixels.min() >= 0


@pytest.mark.parametrize("depth", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("sensor", ["davis346", "video"])
def test_the_fused_kernel_is_the_plain_engine_on_the_frames_in_between(sensor, depth):
    scale = {np.uint8: 1, np.uint16: 257, np.float32: 1 / 255}[depth]
    ends = [view(shift)[:75, :101] * depth(scale) for shift in (0, 5)]
    overrides = {"effects.shot_hz": 0, "effects.leak_hz": 0, "effects.random_start": True}
    options = {"sensor": sensor, "overrides": overrides}
    fused = fe.simulate(ends, fps=25, interpolate=4, **PAPER | options)
    frames = [ends[0], *(frame.pixels for frame in between(*ends, 4)), ends[1]]
    whole = fe.simulate(frames, fps=100, scene_cuts="ignore", **PAPER | options)
    fused, whole = (e[np.lexsort((e.t, e.x, e.y))] for e in (fused, whole))
    assert_same_events(fused, whole, seconds=1.01 * 0.04 / 4096)


@settings(max_examples=40)
@given(
    st.tuples(st.integers(1, 50), st.integers(1, 70)),
    st.sampled_from(["auto", "3"]),
    st.sampled_from([0.0, 1_589_163_147.365215]),
    st.sampled_from([(1, 64), (5, 1), (12, 64), (30, 2)]),
    st.tuples(st.integers(1, 4), st.integers(1, 5), st.sampled_from([300, 5000, 10**6])),
)
def test_events_are_sorted_and_blind_to_threads_and_chunks(shape, steps, start, solver, chunking):
    frames = [view(shift)[: shape[0], : shape[1]] // 32 * 32 for shift in (0, 3, 3, 10, 11)]
    frames[3] = frames[3] // 4  # many pixels then fire at one instant
    frames[0][0, 0] = 255
    keys = ("input.interpolate", "solver.root_bisection_steps", "solver.max_events_per_interval")
    overrides = [f"{key}={value}" for key, value in zip(keys, (steps, *solver), strict=True)]
    scene = frames, start + np.arange(5) / 30, load_profile("davis346", overrides)
    one = run_engine(*scene, threads=1)
    settings = dict(zip(("threads", "chunk_frames", "chunk_events"), chunking, strict=True))
    assert_same_events(run_engine(*scene, **settings), one)
    np.testing.assert_array_equal(np.lexsort((one.x, one.y, one.t)), np.arange(len(one)))
    assert one.x.max() < shape[1] and one.y.max() < shape[0]


def test_a_flash_in_which_every_pixel_fires_at_once_is_sorted():
    frames = np.uint8([20, 200])[:, None, None] * np.ones((48, 640), np.uint8)
    assert_same_events(
        fe.simulate(frames, fps=25, interpolate="auto", **PAPER),
        fe.simulate(frames, fps=25, **PAPER),
    )


def test_the_output_indexes_the_original_frames_whatever_the_threads(run, tmp_path):
    np.save(tmp_path / "a.npy", [view(shift) for shift in (0, 5, 9, 14)])
    file = run(tmp_path / "a.npy", fps=25, interpolate="4", threads=1)
    assert file["frames/number"][:].tolist() == [0, 1, 2, 3]
    first = np.searchsorted(file["events/t"], np.arange(4) / 25)
    np.testing.assert_array_equal(file["frames/first_event"], first)
    carried = run(tmp_path / "a.npy", fps=25, overrides=("input.interpolate=4",), threads=2)
    assert_same_events(events_in(carried), events_in(file))
    off = run(tmp_path / "a.npy", fps=25, overrides=("input.interpolate=4",), interpolate="off")
    assert_same_events(events_in(off), events_in(run(tmp_path / "a.npy", fps=25)))


def test_the_default_conversion_needs_no_opencv(clip, tmp_path):
    code = "import sys, fracevent_cli as fe; fe.convert(*sys.argv[1:]); print('cv2' in sys.modules)"
    assert (
        subprocess.check_output([sys.executable, "-c", code, clip, tmp_path / "a.h5"]) == b"False\n"
    )


@pytest.mark.parametrize("sensor", ["ideal", "esim"])
@pytest.mark.parametrize("upright", [True, False])
def test_a_bar_that_varies_along_one_axis_only_moves(upright, sensor):
    frames = np.full((2, 48, 96), 50, np.uint8)
    frames[0, :, 20:32] = frames[1, :, 24:36] = 200
    frames = frames if upright else frames.transpose(0, 2, 1)
    events = fe.simulate(frames, fps=1, sensor=sensor, interpolate="auto", threshold=0.1)
    places = events.x if upright else events.y
    times = [events.t[(places == place) & (events.p > 0)].mean() for place in range(32, 36)]
    np.testing.assert_allclose(times, [1 / 8, 3 / 8, 5 / 8, 7 / 8], atol=0.1)


def turned(degrees):
    return ndimage.rotate(TEXTURE, degrees, reshape=False)[72:328, 72:328]


def panned(pixels):
    return ndimage.shift(TEXTURE, (0.6 * pixels, pixels))[72:328, 72:328]


@pytest.mark.parametrize(("scene", "step"), [(panned, 3.3), (turned, 2.0)])
def test_a_count_image_shows_no_edges_of_cells_or_patches(scene, step):
    frames = [scene(step * number) for number in range(12)]
    made = fe.simulate(frames, fps=25, sensor="realistic", threshold=0.05)
    counts = made.count_image().sum(0)[16:-16, 16:-16].astype(float)
    for image in (counts, counts.T):
        jumps = np.abs(np.diff(image, axis=0)).mean(1)
        for period in (CELL, 2 * CELL):
            assert jumps[period - 1 :: period].mean() < 1.1 * jumps.mean()


@pytest.mark.parametrize("depth", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("shape", [(120, 160), (270, 350), (540, 601), (1500, 2200)])
def test_a_known_shift_is_found_at_every_size(shape, depth):
    zoom = max(shape) / 300
    texture = ndimage.zoom(TEXTURE, max(zoom, 1), order=1) / TEXTURE.max()
    shift = np.array([2.3, -3.6]) * zoom  # across and down
    ends = [texture, ndimage.shift(texture, shift[::-1], order=1, mode="nearest")]
    white = 1 if depth == np.float32 else np.iinfo(depth).max
    ends = [(end[40:, 40:][: shape[0], : shape[1]] * white).astype(depth) for end in ends]
    misses = np.linalg.norm(estimate_flow(*ends).vectors - shift, axis=2)
    assert np.median(misses) < 0.1 * max(zoom, 1)


@pytest.mark.parametrize("step", [0.8, 3.3, 9])
def test_the_rate_is_even_within_an_interval(step):
    frames = [panned(step * number) for number in range(7)]
    made = fe.simulate(frames, fps=1, sensor="realistic", threshold=0.1)
    inside = (np.minimum(made.x, made.y) > 16) & (np.maximum(made.x, made.y) < 240) & (made.t > 3)
    counts = np.histogram(made.t[inside] % 1, 8, (0, 1))[0]
    assert np.abs(counts / counts.mean() - 1).max() < 0.15


def test_auto_takes_one_step_where_log_intensity_is_straight():
    """A slope that moves by 8 pixels has the events of no interpolation, and a texture does not."""
    slope = [np.tile(np.exp((np.arange(96) - x) / 40 - 3), (48, 1)) for x in (0, 8)]
    for frames, is_straight in ((slope, True), ([panned(0), panned(8)], False)):
        given = np.broadcast_to(np.float32([8, 0])[:, None, None], (2, *frames[0].shape))
        sensor = fe.Simulator(sensor="ideal", threshold=0.07, interpolate="auto")
        auto = [sensor.step(frame, k / 8, flow=given) for k, frame in enumerate(frames)][1]
        off = fe.simulate(frames, fps=8, sensor="ideal", threshold=0.07)
        auto, off = (events.t[(events.x >= 16) & (events.x < 80)] for events in (auto, off))
        assert len(off) and np.array_equal(auto, off) == is_straight


def test_a_renderers_flow_replaces_the_estimate():
    """Stripes that move by three quarters of their period seem to go backwards."""
    stripes = [
        np.tile(0.5 + 0.3 * np.sin((np.arange(64) - x) * np.pi / 4), (32, 1)) for x in range(7)
    ]
    options = {"sensor": "ideal", "threshold": 0.05, "resize": (64, 16), "crop": (0, 0, 64, 32)}
    truth = fe.simulate(stripes, fps=6, **PAPER | options).count_image()[..., 8:-8].sum()
    flow = np.broadcast_to(np.float32([6, 0])[:, None, None], (2, 32, 64))
    counts = []
    for given_flow in (flow, flow.transpose(1, 2, 0), None):
        sensor = fe.Simulator(interpolate="auto", time_unit="s", **PAPER | options)
        sensor.step(stripes[0], 0, flow=given_flow)
        counts.append(sensor.step(stripes[6], 1, flow=given_flow).count_image()[..., 8:-8].sum())
    assert counts[0] == counts[1] == pytest.approx(truth, rel=0.1)
    assert counts[2] < 0.5 * truth


def test_a_flow_that_does_not_fit_is_refused_and_changes_nothing():
    sensor, without = fe.Simulator(sensor="realistic"), fe.Simulator(**PAPER)
    for each in (sensor, without):
        each.step(view(0), 0)
    for flow, message in ((np.zeros((2, 4, 4)), "shape"), (np.full((2, 160, 240), np.nan), "NaN")):
        with pytest.raises(fe.FraceventError, match=message):
            sensor.step(view(2), 0.04, flow=flow)
    with pytest.raises(fe.FraceventError, match="interpolate"):
        without.step(view(2), 0.04, flow=np.zeros((2, 160, 240)))
    parts = [sensor.step(view(2), 0.04)]
    sensor = pickle.loads(pickle.dumps(sensor))
    parts += [sensor.step(view(4), 0.08), sensor.finish()]
    expected = fe.simulate([view(0), view(2), view(4)], fps=25, sensor="realistic")
    assert_same_events(Events.join([*map(plain, parts)]), expected)


# The errors in time_surface, spatial and voxel with dense flow both ways and whole frames.
FINEST = {
    "car": (0.030, 0.075, 0.205),
    "turbine": (0.014, 0.028, 0.192),
    "ecd_slider_depth": (0.398, 0.760, 0.820),
    "aedat_davis346": (0.322, 0.685, 0.762),
    "hsergb_plate": (0.223, 0.369, 0.605),
    "hsergb_leg": (0.271, 0.481, 0.640),
}


@pytest.mark.parametrize("name", FINEST)
def test_it_is_as_close_to_the_truth_as_the_finest_flow(recordings, name):
    if name in ("car", "turbine"):  # every eighth frame against all of them
        path = recordings / "video" / f"x4k_1000fps_{name}.mp4"
        frames = [frame.pixels for frame in read_frames(path, fps=1000, resize=Size(1024, 540))]
        truth, windows = (
            plain(fe.simulate(frames, fps=1000, **PAPER)),
            [Window(0, 0.016), Window(0.016, 0.016)],
        )
        made = fe.simulate(frames[::8], fps=125, interpolate="auto", **PAPER)
    else:
        frames, times, truth = read_recording(recordings / "paired" / name)
        windows = frame_windows(times)
        made = fe.simulate(frames, times, sensor="video", interpolate="auto")
    size = Size(made.width, made.height)
    errors = score(*(summarise([e], windows, size) for e in (plain(made), truth))).means()
    for metric, finest in zip(("time_surface", "spatial", "voxel"), FINEST[name], strict=True):
        assert errors[metric] <= finest + 0.015, metric
