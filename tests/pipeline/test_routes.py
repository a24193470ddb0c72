"""However frames come in, they give the same events."""

import h5py
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.types import Events
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from tests.batch.support import batch
from tests.compare.camera import film, write_mvsec
from tests.support import assert_same_events, encode, noise_frames, read_events, save_frames

PICTURES, TIMES, EVENTS = film(count=9, step=6)


def joined(parts):
    return Events.join([Events(part.x, part.y, part.t, part.p) for part in parts])


def converted(source, folder, **options):
    fe.convert(source, folder / "made.h5", overwrite=True, **options)
    return read_events(folder / "made.h5")


def scored(path, **options):
    """The events that `calibrate` holds against the camera's."""
    options = ConvertOptions.parse(options)
    recording = Recording(path, footage=resolve(options).footage)
    excerpt = Excerpt.from_start(recording, len(recording.times), recording.windows(slice(None)))
    return joined(excerpt.simulate(options.profile()))


@pytest.mark.parametrize(
    "options",
    [
        {"sensor": "davis346"},
        {"sensor": "realistic"},
        {"sensor": "video", "interpolate": "auto", "gamma": "srgb"},
        {"sensor": "v2e", "interpolate": 3},
    ],
)
def test_every_route(tmp_path, options):
    video = encode(tmp_path / "clip.mkv", PICTURES)
    mvsec = write_mvsec(tmp_path / "camera.hdf5", PICTURES, TIMES, EVENTS)
    fe.convert(video, tmp_path / "utils.h5", format="event-utils", flow="none")
    batch(video, tmp_path / "out", **options)
    sensor = fe.Simulator(**options)
    routes = {
        "folder": converted(
            save_frames(tmp_path / "frames", PICTURES), tmp_path, fps=25, **options
        ),
        "array": fe.simulate(PICTURES, TIMES, **options),
        "step": joined([*map(sensor.step, PICTURES, TIMES), sensor.finish()]),
        "MVSEC": converted(mvsec, tmp_path, **options),
        "event-utils": converted(tmp_path / "utils.h5", tmp_path, **options),
        "batch": read_events(tmp_path / "out" / "clip.h5"),
        "from_batch": joined(s["events"] for s in fe.EventDataset.from_batch(tmp_path / "out")),
        "from_videos": joined(s["events"] for s in fe.EventDataset.from_videos(video, **options)),
        "calibrate": scored(mvsec, **options),
    }
    expected = converted(video, tmp_path, **options)
    for name, events in routes.items():
        assert len(events) == len(expected), name
        assert_same_events(events, expected)


def test_a_batch_copy_has_the_events_of_its_draw(tmp_path):
    video = encode(tmp_path / "clip.mkv", PICTURES)
    batch(video, tmp_path / "out", copies=2, sensor="video")
    for copy in (0, 1):
        file = fe.open_events(tmp_path / "out" / f"clip.copy{copy}.h5")
        seed = file.metadata["profile"]["noise"]["seed"]
        assert_same_events(file.read(), fe.simulate(PICTURES, TIMES, sensor="video", seed=seed))


@pytest.mark.parametrize("stored", [PICTURES / 255, np.repeat(PICTURES[..., None], 3, -1)])
def test_a_recordings_frames_are_normalised(tmp_path, stored):
    mvsec = write_mvsec(tmp_path / "camera.hdf5", stored, TIMES, EVENTS)
    with h5py.File(mvsec, "a") as file:  # as in the dataset, whose second camera is not wanted
        file["davis/right/image_raw"] = 255 - PICTURES
    expected = fe.simulate(PICTURES, TIMES, sensor="davis346")
    assert_same_events(scored(mvsec, sensor="davis346"), expected)
    assert_same_events(converted(mvsec, tmp_path, sensor="davis346"), expected)


def test_a_cameras_own_file_converts_like_its_export(recordings, tmp_path):
    options = {"start": 0.5, "max_frames": 12}
    export = converted(recordings / "paired/aedat_davis346", tmp_path, **options)
    native = converted(recordings / "native/davis346.aedat4", tmp_path, **options)
    assert_same_events(native, export)
    with pytest.raises(fe.FraceventError, match="holds events, not frames"):
        converted(recordings / "native/dvxplorer_still.aedat4", tmp_path)


def test_simulate_follows_the_profiles_input_section():
    frames, overrides = noise_frames(), {"input.max_frames": 3, "input.fps": 50}
    assert_same_events(fe.simulate(frames, overrides=overrides), fe.simulate(frames[:3], fps=50))


def test_a_dry_run_from_python_writes_nothing(clip, tmp_path):
    summary = fe.convert(clip, tmp_path / "a.h5", dry_run=True)
    assert (summary.dry_run, summary.events, summary.frames) == (True, None, 6)
    assert [*tmp_path.iterdir()] == [clip]


def test_the_time_origin_changes_no_jitter(tmp_path):
    np.savez(tmp_path / "a.npz", frames=PICTURES, timestamps=TIMES + 1000.5)
    options = {"overrides": {"effects.jitter": 0.002, "effects.delay": 0.01}}
    both = [
        converted(tmp_path / "a.npz", tmp_path, time_origin=o, **options) for o in ("input", "zero")
    ]
    kept, zero = (events[np.lexsort((events.t, events.x, events.y))] for events in both)
    np.testing.assert_allclose(kept.t - 1000.5, zero.t, rtol=0, atol=3e-9)
