"""`--represent`, read back with h5py, NumPy and Pillow."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from typer.testing import CliRunner

import fracevent_cli as fe
from fracevent_cli.cli.main import _build_app
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.intervals import window_edges
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats import tensor_writer
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import output_settings
from fracevent_cli.pipeline.targets import targets_for
from fracevent_cli.representations.kinds import TENSOR_KINDS, Representation
from tests.batch.support import batch, rows
from tests.event_samples import EPOCH, events_at, random_events
from tests.support import noise_frames, open_outputs

SIZE = Size(7, 5)
TIMES = EPOCH + np.array([0, 0.03, 0.07, 0.1, 0.14, 0.2, 0.23])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Frames whose first interval is still, and their events."""
    folder, frames = tmp_path_factory.mktemp("tensors"), noise_frames(7)
    frames[1] = frames[0]
    np.savez(folder / "frames.npz", frames=frames, timestamps=TIMES)
    for name in ("events.h5", "events.txt"):
        fe.convert(folder / "frames.npz", folder / name, scene_cuts="ignore", threads=1)
    return folder


def command(*words):
    words = [*map(str, words)]
    return CliRunner().invoke(_build_app(words), words, catch_exceptions=False).stdout


def stored(path):
    with h5py.File(path) as file:
        return file["tensors"][:], file["spans"][:]


def write(path, steps, size=SIZE, notices=None, **options):
    """Each step is a frame's time or a chunk of events."""
    with open_outputs(
        targets_for(path, [path], output_settings(ConvertOptions(**options))), overwrite=True
    ) as out:
        out.start(Header(size))
        for step in steps:
            (out.write if isinstance(step, Events) else out.add_frame_time)(step)
        out.finish(FrameIndex())
    if notices is not None:
        notices += out.notices
    return path


@pytest.mark.parametrize("kind", TENSOR_KINDS)
def test_each_interval_has_the_tensor_of_the_python_api(made, tmp_path, kind):
    outputs = [tmp_path / name for name in ("a.h5", "a.npy")]
    fe.convert(made / "frames.npz", outputs, represent=kind, scene_cuts="ignore", compress=True)
    command("recode", made / "events.h5", tmp_path / "b.h5", "--represent", kind)
    tensors, spans = stored(tmp_path / "a.h5")
    np.testing.assert_array_equal(spans, np.column_stack([TIMES[:-1], TIMES[1:]]))
    file, expected = fe.open_events(made / "events.h5"), []
    for number, (start, end) in enumerate(spans):
        events = file.interval(number)
        events.t.clip(start, np.nextafter(end, 0), out=events.t)  # the methods leave `end` out
        expected.append(
            {
                "voxel": events.voxel_grid(start=start, end=end),
                "histogram": events.stacked_histogram(start=start, end=end),
                "count": events.count_image(),
                "time-surface": events.time_surface(end=end),
            }[kind]
        )
    assert [bool(tensor.any()) for tensor in expected] == [False] + [True] * 5
    for actual in (tensors, np.load(tmp_path / "a.npy"), stored(tmp_path / "b.h5")[0]):
        np.testing.assert_array_equal(actual, np.stack(expected), strict=True)


def test_windows_and_metadata(made, tmp_path):
    options = {"represent": "histogram", "bins": 3, "window": 0.1, "time_origin": "zero"}
    summary = fe.convert(made / "frames.npz", tmp_path / "a.h5", scene_cuts="ignore", **options)
    tensors, spans = stored(tmp_path / "a.h5")
    np.testing.assert_allclose(spans, [[0, 0.1], [0.1, 0.2], [0.2, 0.23]], atol=1e-6)
    assert (tensors.shape, tensors.sum()) == ((3, 6, 12, 16), summary.events)
    with h5py.File(tmp_path / "a.h5") as file:
        metadata = {name: value[()] for name, value in file["metadata"].items()}
        assert len(file["frames/t"]) == 7
    assert options.items() <= json.loads(metadata["options"]).items()
    assert (metadata["format_version"], metadata["time_offset"]) == (1, EPOCH)
    assert (summary.format, metadata["event_count"]) == ("tensors-h5", summary.events)


@settings(max_examples=40)
@given(
    frames=st.sets(st.integers(0, 100), max_size=8).filter(lambda frames: len(frames) != 1),
    window=st.sampled_from([None, 0.02, 0.07, 0.25, 5.0]),
    origin=st.sampled_from([0, -3, EPOCH]),
    chunk=st.integers(3, 300),
    is_live=st.booleans(),
)
def test_every_event_is_in_its_span_however_it_arrives(
    tmp_path_factory, frames, window, origin, chunk, is_live
):
    events = random_events(SIZE, 300)
    ticks = np.rint(events.t * 100).astype(int) * 10**4 + np.arange(300) % 3 - 1  # around edges
    ticks.sort()
    events = Events(events.x, events.y, origin + ticks / 1e6, events.p)
    window = window or (None if frames else 0.1)
    times = [origin + frame / 100 for frame in sorted(frames)]
    steps, coming = times[:2], times[2:]
    for first in range(0, 300, chunk):  # live, a frame comes only just before its own events
        part = events[first : first + chunk]
        while coming and (not is_live or coming[0] <= part.t[-1]):
            steps.append(coming.pop(0))
        steps.append(part)
    path = tmp_path_factory.getbasetemp() / "arriving.h5"
    tensors, spans = stored(write(path, steps + coming, represent="voxel", window=window))

    reach = times or events.t
    edges = window_edges(reach[0], reach[-1], window) if window else times
    assert spans.tolist() == np.column_stack([edges[:-1], edges[1:]]).tolist()
    for number, (start, end) in enumerate(spans):
        low, high = round((start - origin) * 1e6) - (number == 0), round((end - origin) * 1e6)
        inside = events[(low < ticks) & (ticks <= high)]
        expected = Representation("voxel").of(inside, SIZE, start, end)
        np.testing.assert_array_equal(tensors[number], expected)


@pytest.mark.parametrize("frames", [[], [0, 100]])
def test_memory_is_flat_in_a_window_of_many_events(tmp_path, monkeypatch, frames):
    monkeypatch.setattr(tensor_writer, "_WAITING_BYTES", 10**5)
    chunks = (random_events(SIZE, 10_000, start=second) for second in range(100))
    tracemalloc.start()
    steps = (step for part in (frames, chunks) for step in part)
    path = write(tmp_path / "a.npy", steps, represent="count", window=1000.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.load(path).sum(axis=(1, 2, 3)).tolist() == [10**6]
    assert peak < 2e6  # the events take 13 MB
    assert [file.name for file in tmp_path.iterdir()] == ["a.npy"]


@pytest.mark.parametrize("kind", TENSOR_KINDS)
def test_pictures_show_on_in_red_and_off_in_blue(tmp_path, kind):
    events = events_at((1, 2, 1.01, 1), *[(5, 0, 1.02, -1)] * 4, *[(6, 4, 1.02, 1)] * 4)
    folder = write(tmp_path / "out", [0, 1, 1.02, events], represent=kind)
    assert sorted(file.name for file in folder.iterdir()) == ["000000.png", "000001.png"]
    assert (np.asarray(Image.open(folder / "000000.png")) == 255).all()
    with Image.open(folder / "000001.png") as picture:
        pixels = np.asarray(picture).astype(int)
        assert json.loads(picture.text["fracevent span"]) == [1, 1.02]
    assert pixels.shape == (5, 7, 3)
    assert np.argwhere(pixels.min(2) < 255).tolist() == [[0, 5], [2, 1], [4, 6]]
    assert pixels[[0, 2, 4], [5, 1, 6]].argmax(1).tolist() == [2, 0, 0]
    assert pixels[2, 1].sum() > pixels[4, 6].sum()  # fewer or older events are paler


def test_a_recording_without_frames_needs_a_window(made, tmp_path):
    words = "recode", made / "events.txt", tmp_path / "a.h5", "--represent", "count"
    with pytest.raises(FraceventError, match=r"no frame intervals.*--window"):
        command(*words)
    assert not [*tmp_path.iterdir()]
    command(*words, "--window", 0.05)
    (tensors, spans), file = stored(tmp_path / "a.h5"), fe.open_events(made / "events.txt")
    assert (spans[0, 0], spans[-1, 1], tensors.sum()) == (*file.span, len(file))
    (tmp_path / "one.txt").write_text("0.5 1 1 1\n")
    one_window = "--window", 1, "--size", "2x2"
    with pytest.raises(FraceventError, match="span no time"):
        command("recode", tmp_path / "one.txt", tmp_path / "b.h5", *words[3:], *one_window)


def test_events_outside_the_frames_are_counted(tmp_path):
    events, notices = events_at(*((0, 0, t, 1) for t in (0.5, 1, 2, 2.5, 3))), []
    path = write(tmp_path / "a.npy", [1, 2, events], notices=notices, represent="count")
    assert np.load(path).sum() == 2
    assert "are in no tensor" in notices[-1].text and notices[-1].text.endswith(": 3.")


def test_events_beside_tensors_stay_events_when_recoded(made, tmp_path):
    outputs = [tmp_path / "a.h5", tmp_path / "a.npz"]
    summary = fe.convert(made / "frames.npz", outputs, represent="voxel", window=0.1)
    assert [row["format"] for row in summary.outputs] == ["tensors-h5", "npz"]
    command("recode", tmp_path / "a.npz", tmp_path / "b.h5")
    file = fe.open_events(tmp_path / "b.h5")
    assert (len(file), file.metadata["options"]["represent"]) == (summary.events, None)


@pytest.mark.parametrize("name", ["a.h5", "a.npy", "a"])
def test_tensors_do_not_open_as_events(tmp_path, name):
    path = write(tmp_path / name, [0, 1], represent="voxel")
    for format in (None, "tensors-h5"):
        with pytest.raises(FraceventError, match=f"{name}: it holds tensors"):
            fe.open_events(path, format=format)
    others = {"recode": [tmp_path / "b.h5"], "compare": [path], "info": [], "preview": []}
    for verb, more in others.items():
        with pytest.raises(FraceventError, match="it holds tensors"):
            command(verb, path, *more, *["-o", tmp_path / "b.png"] * (verb == "preview"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--represent count -o a.raw", "a.raw cannot hold tensors"),
        ("--represent count -o -", "- cannot hold tensors"),
        ("--represent count -o a.png", "a folder for PNGs"),
        ("--represent count --format dsec", "use h5, npy or png"),
        ("--represent count --format npy -o a/", "names a folder"),
        ("--represent count --format npy -o a.h5 -o b.h5", "fits the suffix of no output"),
        ("--represent count -o a.npy --compress", "Name an .h5 file"),
        ("--represent count -o a.h5 -o ./a.h5", "named twice"),
        ("--represent count --preview", "--preview draws events"),
        ("--format png", "Add --represent"),
    ],
)
def test_flags_that_do_not_fit(made, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match=message):
        command("convert", made / "frames.npz", *flags.split())
    assert not [*tmp_path.iterdir()]


def test_a_tensor_that_is_too_large_is_refused(tmp_path):
    with pytest.raises(FraceventError, match=r"3\.4 GiB.*Lower --bins"):
        write(tmp_path / "a.h5", [], Size(1280, 720), represent="voxel", bins=1000)


@pytest.mark.parametrize(
    ("format", "name"), [(None, "frames.h5"), ("npy", "frames.npy"), ("png", "frames_tensors")]
)
def test_a_batch_resumes_and_replaces_tensors(made, tmp_path, format, name):
    def run(**options):
        return batch(made / "frames.npz", tmp_path, represent="count", format=format, **options)

    assert (run().converted, run().skipped) == (1, 1)
    assert rows(tmp_path)[name]["format"] == f"tensors-{format or 'h5'}"
    with pytest.raises(FraceventError, match=r"window was the default and is now 0\.1"):
        run(window=0.1)
    assert run(window=0.1, overwrite=True).converted == 1
    if format == "png":
        assert len([*(tmp_path / name).iterdir()]) == 3
