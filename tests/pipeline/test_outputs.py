import dataclasses
import os
import threading
from pathlib import Path

import pytest

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import FrameIndex
from fracevent_cli.formats.npz import NpzWriter
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.targets import plan_targets
from tests.formats.samples import HEADER, assert_equal, dense_events, frames_at, read, read_file
from tests.support import open_outputs

EVENTS = dense_events(1000)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan(names, *arguments, **settings):
    paths = [STANDARD_OUTPUT if name == "-" else Path(name) for name in names.split()]
    return plan_targets(paths, *arguments, **settings)


def write(targets, events=EVENTS, **settings):
    with open_outputs(targets, **settings) as outputs:
        outputs.start(HEADER)
        outputs.write(events)
        index = FrameIndex()
        index.add_events(events)
        outputs.finish(index)


@pytest.mark.parametrize(
    ("names", "format", "compress", "expected"),
    [
        ("", None, False, "clip.h5:h5"),
        ("", "EVT2", False, "clip.raw:evt2"),
        ("", "vid2e", True, "clip_events:vid2e!"),
        ("a.RAW a.aedat a.bag", None, False, "a.RAW:evt3 a.aedat:aedat2 a.bag:rosbag"),
        ("a.bin a.csv a.npy", None, False, "a.bin:nmnist a.csv:csv a.npy:npy"),
        ("a.h5 a.csv", "rvt", False, "a.h5:rvt a.csv:csv"),
        ("a.h5 a.csv", "ecd", False, "a.h5:h5 a.csv:ecd"),
        ("- a.txt.gz", None, False, "-:txt a.txt.gz:txt!"),
        ("a.dat", "ecd", False, "a.dat:ecd"),
        ("a.h5 a.dat a.bin", "dsec", True, "a.h5:dsec! a.dat:dat a.bin:dsec!"),
    ],
)
def test_formats_and_names(names, format, compress, expected):
    targets = plan(names, format, "clip", compress)
    assert " ".join(f"{t.name}:{t.format.name}{'!' * t.compress}" for t in targets) == expected


@pytest.mark.parametrize(
    ("names", "format", "compress", "message"),
    [
        ("a.mp4", None, False, "names no format"),
        ("a.h5", "dsek", False, "Did you mean dsec"),
        ("a.h5 b.npz", "evt2", False, "fits the suffix of no output"),
        ("a.raw", None, True, "--compress does not apply to evt3"),
        ("a.h5 x/../a.h5", None, False, "named twice"),
        ("-", "h5", False, "cannot go to standard output"),
    ],
)
def test_bad_plans(names, format, compress, message):
    with pytest.raises(UsageError, match=message):
        plan(names, format, compress=compress)


@pytest.mark.parametrize(
    ("name", "size", "span", "message"),
    [
        ("a.aedat", Size(16, 12), None, "only the sizes 240x180, 346x260, 640x480"),
        ("a.dat", HEADER.size, (1.6e9, None), "Add --time-origin zero"),
        ("a.dat", HEADER.size, (0, 5000), "Choose another format"),
    ],
)
def test_what_does_not_fit_is_refused_at_the_start(name, size, span, message):
    with pytest.raises(FraceventError, match=message), open_outputs(plan(f"a.h5 {name}")) as out:
        out.start(dataclasses.replace(HEADER, size=size), span)
    assert os.listdir() == []


@pytest.mark.parametrize("names", ["a.h5 b.npz c.raw", "b.npz a.h5 c.raw", "a.h5 c.raw b.npz"])
def test_one_failure_leaves_every_old_output(names, monkeypatch):
    def fail(*_):
        raise OSError(28, "")

    monkeypatch.setattr(NpzWriter, "finish", fail)
    for name in names.split():
        Path(name).write_text("old")
    with pytest.raises(FraceventError, match=r"cannot write b\.npz: No space"):
        write(plan(names), overwrite=True)
    assert {p.name: p.read_text() for p in Path().iterdir()} == dict.fromkeys(names.split(), "old")


def test_a_dry_run_leaves_nothing(capfd):
    write([*plan("a.h5 a.bag -"), *plan("folder", "vid2e")], dry_run=True)
    assert (os.listdir(), capfd.readouterr().out) == ([], "")


def test_a_folder_is_replaced_only_if_it_is_ours():
    targets = plan("folder", "vid2e")
    Path("folder").mkdir()
    write(targets)
    with pytest.raises(FraceventError, match="--overwrite"):
        write(targets)
    with pytest.raises(FraceventError, match="holds the input"):
        write(targets, overwrite=True, inputs=[Path("folder/0000000001.npz")])
    write(targets, EVENTS[:5], overwrite=True)
    assert (os.listdir(), os.listdir("folder")) == (["folder"], ["0000000000.npz"])
    Path("folder/notes.txt").write_text("mine")
    with pytest.raises(FraceventError, match=r"other things, such as notes\.txt"):
        write(targets, overwrite=True)
    assert_equal(read_file("folder"), EVENTS[:5])
    with pytest.raises(FraceventError, match="the current folder"):
        write(plan(".", "vid2e"), overwrite=True)


def test_frames_may_come_from_another_thread():
    frames, index = frames_at([n / 20 for n in range(21)]), FrameIndex()
    added = threading.Semaphore(0)

    def add_frames():
        for frame in frames:
            index.add_frame(frame.t, frame.number)
            outputs.add_frame(frame)
            added.release()

    with open_outputs([*plan("a.h5", "event-utils"), *plan("folder", "vid2e")]) as outputs:
        outputs.start(HEADER, (0, 1))
        threading.Thread(target=add_frames).start()
        before = -1
        for frame in frames:
            assert added.acquire(timeout=60)
            events = EVENTS[(before < EVENTS.t) & (frame.t >= EVENTS.t)]
            outputs.write(events)
            index.add_events(events)
            before = frame.t
        outputs.finish(index)
    assert (len(list(open_reader("a.h5").pictures())), len(os.listdir("folder"))) == (21, 20)
    for name in ("a.h5", "folder"):
        assert_equal(read(open_reader(name)), EVENTS)
