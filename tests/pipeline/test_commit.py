"""A clip's files belong together: after a kill, after --overwrite, and for our readers."""

import itertools
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

import fracevent_cli as fe
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.labels.overlay import overlay_beside
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import plan_targets
from tests.batch.support import batch
from tests.labels import scene

LABELS = {"boxes": "auto", "masks": "auto", "flow": "auto"}
OLD, NEW = LABELS | {"crop": (2, 2, 60, 40)}, LABELS | {"max_frames": 3}
CHANGES_TO_FILES = ("os.rename", "os.link", "os.remove", "os.rmdir", "os.mkdir")


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = scene.make_sequence(tmp_path_factory.mktemp("mot") / "walk", 4)
    scene.save_masks(folder / "masks", [scene.block(n, 0, 3) for n in range(4)], "{:06d}.png")
    for n in range(3):
        scene.save_flo(folder / "flow" / f"{n:06d}.flo", scene.true_flow(n, n + 1))
    return folder


def by_convert(walk, out, overwrite=True, **options):
    out.mkdir(exist_ok=True)
    fe.convert(walk, out / "walk.h5", overwrite=overwrite, threads=1, **options)


def by_batch(walk, out, overwrite=True, **options):
    assert not batch(walk, out, overwrite=overwrite, **options).failed


def visible_files(out):
    files = (path for path in out.glob("walk*") for path in (path, *path.rglob("*")))
    return {path.relative_to(out): path.read_bytes() for path in files if path.is_file()}


def is_killed_at(step, action):
    """In a child, with SIGKILL before the commit's change number `step` to the files."""
    if not (child := os.fork()):
        seen = []

        def count(event, paths):
            if event not in CHANGES_TO_FILES or not os.path.isabs(paths[0]):
                return  # a relative path is one of many that rmtree deletes in a hidden folder
            is_move = event in ("os.rename", "os.link")
            if seen or (is_move and not all(".part" in str(path) for path in paths[:2])):
                seen.append(event)
                if len(seen) > step:
                    os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(count)
            action()
            os._exit(0)
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return bool(code)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("make", [by_convert, by_batch])
@pytest.mark.parametrize(("old", "new"), [(OLD, NEW), (OLD, {}), (None, NEW)])
def test_a_kill_at_any_step_leaves_no_mixed_set(make, old, new, walk, tmp_path):
    before, after, out = tmp_path / "before", tmp_path / "after", tmp_path / "out"
    before.mkdir()
    if old:
        make(walk, before, **old)
    make(walk, after, **new)
    sets = [visible_files(before), visible_files(after)]
    for step in itertools.count():
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(before, out)
        if not is_killed_at(step, lambda: make(walk, out, **new)):
            break
        found = visible_files(out)
        if (out / "walk.h5").exists():
            assert found in sets, step
        else:  # no reader can take labels without their events for a set
            assert any(found.items() <= whole.items() for whole in sets), step
        make(walk, out, overwrite=bool(old) or (out / "walk.h5").exists(), **new)
        assert visible_files(out) == sets[1] and not [*out.rglob(".*")], step
    assert step > 6 and visible_files(out) == sets[1]


@pytest.mark.parametrize("make", [by_convert, by_batch])
def test_everything_is_synced_before_the_first_rename(make, walk, tmp_path, monkeypatch):
    make(walk, tmp_path, **OLD)
    synced, at_first_rename, rename = set(), [], Path.rename

    def noting(*paths):
        at_first_rename.append({*synced})
        return rename(*paths)

    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(Path, "rename", noting)
    make(walk, tmp_path, **NEW)
    assert {(tmp_path / name).stat().st_ino for name in visible_files(tmp_path)} <= at_first_rename[
        0
    ]


def overlay(path):
    reader = open_reader(path)
    return overlay_beside(path, reader.header, None, reader)


def test_labels_of_other_events_are_refused(walk, tmp_path, caplog):
    by_convert(walk, tmp_path / "a", **OLD)
    by_convert(walk, tmp_path / "b", **NEW)
    for name in ("walk.npz", "walk.csv"):  # the same events, so they share the labels
        recode(tmp_path / "a/walk.h5", plan_targets([tmp_path / "a" / name]), overwrite=True)
        assert overlay(tmp_path / "a" / name)(0.04).boxes
    shutil.copy(tmp_path / "b/walk.h5", tmp_path / "a/walk.hdf5")
    assert overlay(tmp_path / "a/walk.hdf5") is None and "belong to other events" in caplog.text
    shutil.copy(tmp_path / "b/walk.h5", tmp_path / "a/walk.h5")
    with pytest.raises(fe.FraceventError, match="labels of other events"):
        overlay(tmp_path / "a/walk.h5")


def as_version_0_1_wrote_it(description):
    content = json.loads(description.read_text())
    for key in ("events", "checksums", "event_count", "first_event_us"):
        del content[key]
    description.write_text(json.dumps(content))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("command", ["convert", "recode", "convert with labels"])
def test_old_labels_leave_with_their_events(command, is_old, walk, tmp_path):
    by_convert(walk, out := tmp_path / "out", **OLD)
    fe.convert(walk, tmp_path / "other.npz")
    if is_old:
        as_version_0_1_wrote_it(out / "walk_labels.json")
    assert overlay(out / "walk.h5")(0.04).mask.any()
    if command == "recode":
        recode(tmp_path / "other.npz", plan_targets([out / "walk.h5"]), overwrite=True)
    else:
        by_convert(walk, out, boxes="auto" if "labels" in command else None)
    labels = ["walk_bbox.npy", "walk_labels.json"] if "labels" in command else []
    assert sorted(os.listdir(out)) == ["walk.h5", *labels]


def test_a_renamed_set_still_belongs_together(walk, tmp_path):
    by_convert(walk, tmp_path, **OLD)
    for path in [*tmp_path.iterdir()]:
        path.rename(path.with_name(path.name.replace("walk", "run")))
    assert overlay(tmp_path / "run.h5")(0.04).boxes
    fe.convert(walk, tmp_path / "run.h5", overwrite=True)
    assert os.listdir(tmp_path) == ["run.h5"]


@pytest.mark.parametrize(
    "edit",
    [
        {"classes": ["car"]},
        {"classes": {"3": 5}},
        {"mask_times_us": "0, 1"},
        {"mask_times_us": [0, None, 2, 3]},
        {"mask_times_us": [0, 1, 2, 10**400]},
        {"mask_times_us": [0]},
        {"masks": "4"},
        {"events": None},
        {"checksums": []},
        {"format_version": 2},
        "{,",
    ],
)
def test_an_edited_description_gives_one_clear_error(edit, walk, tmp_path):
    by_convert(walk, tmp_path, **OLD)
    path = tmp_path / "walk_labels.json"
    text = path.read_text()
    path.write_text(text + edit if isinstance(edit, str) else json.dumps(json.loads(text) | edit))
    before = visible_files(tmp_path)
    for action in (
        lambda: overlay(tmp_path / "walk.h5"),
        lambda: by_convert(walk, tmp_path, **NEW),
    ):
        with pytest.raises(fe.FraceventError, match=r"cannot read .*walk_labels\.json: .*Move it"):
            action()
    assert visible_files(tmp_path) == before
