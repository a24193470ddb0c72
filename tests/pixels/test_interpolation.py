import numpy as np
import pytest
from fracevent_cli.frames.interpolation import MOST_AUTO_STEPS, frames_between

import fracevent_cli as fe
from fracevent_cli.analysis.scores import score
from fracevent_cli.analysis.summary import summarise
from fracevent_cli.analysis.windows import Window
from fracevent_cli.core.types import Events, Frame, Size
from tests.support import assert_same_events, clip_frames, events_in, noise_frames, read_frames

SCENE = clip_frames("bigbuckbunny.mp4")[20, ::2, ::2]


def view(shift):
    return SCENE[100:260, 200 + shift : 440 + shift]


def between(earlier, later, steps):
    return list(frames_between(Frame(1, 0, earlier, 0), Frame(2, 1, later, 1), steps, threads=1))


def test_a_pan_passes_through_the_true_frames():
    frames = between(view(0), view(8), 4)
    assert [(frame.t, frame.elapsed) for frame in frames] == [
        (1.25, 0.25),
        (1.5, 0.5),
        (1.75, 0.75),
    ]
    for frame, shift in zip(frames, (2, 4, 6), strict=True):
        assert frame.pixels.dtype == np.float32
        assert np.abs(frame.pixels * 255 - view(shift))[:, 8:-8].mean() < 0.5


@pytest.mark.parametrize(("shift", "steps"), [(0, 1), (2, 4), (6, 12), (24, MOST_AUTO_STEPS)])
def test_auto_follows_the_motion(shift, steps):
    assert steps <= len(between(view(0), view(shift), None)) + 1 <= min(steps + 2, MOST_AUTO_STEPS)


def test_where_no_motion_explains_the_change_it_is_blended():
    earlier, later = view(0), view(0) // 2
    (middle,) = between(earlier, later, 2)
    assert np.abs(middle.pixels * 255 - (earlier / 2 + later / 2)).mean() < 0.05


@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (200, 3), (12, 16), (33, 700)])
def test_any_size(shape):
    (middle,) = between(*noise_frames(2, *shape), 2)
    assert middle.pixels.shape == shape
    assert middle.pixels.min() >= 0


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


@pytest.mark.parametrize("name", ["car", "turbine"])
def test_every_eighth_frame_of_real_footage_against_all_of_them(recordings, name):
    path = recordings / "video" / f"x4k_1000fps_{name}.mp4"
    frames = [frame.pixels for frame in read_frames(path, fps=1000, resize=Size(512, 270))]

    def summaries(step, **options):
        made = fe.simulate(frames[::step], fps=1000 / step, **options)
        chunks = [Events(made.x, made.y, made.t, made.p)]
        return list(summarise(chunks, [Window(0, 0.016), Window(0.016, 0.016)], Size(512, 270)))

    truth = summaries(1)
    off, auto = (score(summaries(8, interpolate=mode), truth).means() for mode in ("off", "auto"))
    for metric in ("voxel", "time_surface"):
        print(f"\n{name} {metric}: off {off[metric]:.3f}, auto {auto[metric]:.3f}")
        assert auto[metric] < off[metric]
