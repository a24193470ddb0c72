"""What people share holds no absolute path, and the inputs are found all the same."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.batch.contact_sheet import write_sheet
from fracevent_cli.batch.manifest import Manifest
from fracevent_cli.core.stored_paths import find_stored_path, relative_path, without_absolute_paths
from fracevent_cli.pipeline.preview import View, preview
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import plan_targets
from tests.batch.support import batch, plan_for, rows
from tests.labels import scene
from tests.support import save_frames


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "alice smith" / "project"
    walk = scene.make_sequence(folder / "in" / "walk", 4)
    scene.save_masks(walk / "masks", [scene.block(n, 0, 3) for n in range(4)], "{:06d}.png")
    (folder / "times.txt").write_text("0\n0.1\n0.25\n0.3\n")
    (folder / "mine.yaml").write_text(f"extends: ideal\noutput:\n  path: {folder}/nowhere/a.h5\n")
    (folder / "out").mkdir()
    return folder


def absolute_options(project):
    places = {"timestamps": "times.txt", "sensor": "mine.yaml", "boxes": "in/walk/gt/gt.txt"}
    return {name: str(project / place) for name, place in places.items()} | {"masks": "auto"}


def assert_no_leak(folder, tmp_path):
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert files
    for file in files:
        assert b"alice" not in file.read_bytes(), file
        assert tmp_path.name.encode() not in file.read_bytes(), file


def moved(project, tmp_path):
    return shutil.move(project, tmp_path / "bob")


def assert_frames_are_found(events, tmp_path, caplog):
    preview(events, tmp_path / "a.png", View(layout="beside"), overwrite=True)
    assert (np.array(Image.open(tmp_path / "a.png").convert("L")) == 40).mean() > 0.2
    assert not caplog.records


def test_convert_and_recode(project, tmp_path, caplog):
    outputs = [project / "out" / name for name in ("a.h5", "a.npz", "a.txt", "a.raw")]
    fe.convert(project / "in/walk", outputs, **absolute_options(project))
    (project / "out/deep").mkdir()
    recode(outputs[0], plan_targets([project / "out/deep/b.h5"]))
    assert_no_leak(project / "out", tmp_path)
    source = fe.open_events(project / "out/deep/b.h5").metadata["source"]
    assert source["path"] == "../../in/walk" and source["times_from"].endswith("../times.txt (s)")
    project = moved(project, tmp_path)
    for name in ("a.h5", "deep/b.h5"):
        assert_frames_are_found(project / "out" / name, tmp_path, caplog)


def test_batch(project, tmp_path, caplog):
    (project / "in/broken.mp4").write_text("no video")
    save_frames(project / "in/still", scene.pictures([0] * 4))
    out, options = project / "out", absolute_options(project) | {"masks": None}
    report = batch(project / "in", out, **options)
    assert str(project) in report.failures[0]["error"]  # the user's own terminal may show it
    write_sheet(out / "sheet.html", plan_for(project / "in", out, **options), report, False)
    assert_no_leak(out, tmp_path)
    assert "../in/broken.mp4" in rows(out)["broken.h5"]["error"]
    assert rows(out)["still.h5"]["warnings"][0].startswith("../in/still gave no events")

    project = moved(project, tmp_path)
    caplog.clear()
    assert_frames_are_found(project / "out/walk.h5", tmp_path, caplog)
    sample = fe.EventDataset.from_batch(project / "out", boxes="auto")[0]
    assert len(sample["frames"]) == 2 and len(sample["boxes"])
    options = absolute_options(project) | {"masks": None}
    assert batch(project / "in", project / "out", **options).skipped == 2


def test_a_manifest_with_absolute_paths_resumes_and_is_cleaned(project, tmp_path):
    options = {"timestamps": project / "times.txt"}
    batch(project / "in/walk", project / "out", **options)
    [journal] = (project / "out/manifest.d").glob("*.jsonl")
    entry = json.loads(journal.read_text()) | {"absolute_input": str(project / "in/walk")}
    entry["options"]["timestamps"] = str(options["timestamps"])
    journal.write_text(json.dumps(entry) + "\n")
    out = shutil.move(project / "out", project / "in/out")  # alone, so its `input` is wrong
    assert Manifest(out).entries["walk.h5"].input == "../walk"
    assert len(fe.EventDataset.from_batch(out)[0]["frames"]) == 2
    assert batch(project / "in/walk", out, **options).skipped == 1
    for file in [out / "manifest.json", out / "README.md", *out.glob("manifest.d/*")]:
        assert "alice" not in file.read_text()
    assert batch(project / "in/walk", out, **options).skipped == 1


def test_a_path_into_the_home_folder_does_not_name_the_user(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home" / "alice"))
    assert relative_path(home / "a.mp4", tmp_path / "scratch") == "~/a.mp4"
    assert relative_path(home / "a.mp4", home / "out") == "../a.mp4"
    assert find_stored_path("~/a.mp4", tmp_path / "scratch") == home / "a.mp4"


def test_a_folder_behind_a_link(tmp_path):
    (tmp_path / "disk/deep/out").mkdir(parents=True)
    (tmp_path / "out").symlink_to("disk/deep/out")
    (video := tmp_path / "a.mp4").touch()
    stored = relative_path(video, tmp_path / "out")
    for folder in ("out", "disk/deep/out"):
        assert find_stored_path(stored, tmp_path / folder).samefile(video)


def test_of_another_machines_paths_only_the_names_stay(tmp_path):
    source = {"path": "/home/alice/a.mp4", "times_from": "t of /home/alice/a.mp4 (s)"}
    cleaned = without_absolute_paths(source, tmp_path)
    assert cleaned == {"path": "a.mp4", "times_from": "t of a.mp4 (s)"}


def test_texts_that_only_look_like_paths_stay(tmp_path):
    values = {"array": "/davis/left", "classes": {"1": "/m/01g317"}, "note": "1/2 of a/tmp"}
    assert without_absolute_paths(values, tmp_path) == values
