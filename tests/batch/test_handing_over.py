"""A finished batch is a dataset: it describes itself, and loads without its source."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import fracevent_cli as fe
from tests.batch.support import batch, rows
from tests.labels import scene
from tests.support import ROOT, assert_same_events, fracevent, save_frames

LABELS = {"boxes": "auto", "masks": "auto", "flow": "auto"}


def make_clip(folder, classes=("car",)):
    save_frames(folder / "images", scene.pictures(range(5)))
    scene.save_masks(folder / "masks", [scene.block(n, 0, scene.OBJECT) for n in range(5)])
    for n in range(4):
        scene.save_flo(folder / "flow" / f"{n}.flo", scene.true_flow(n, n + 1))
    (folder / "fps.txt").write_text("25")
    corners = [",".join(map(str, scene.corner(n))) for n in range(5)]
    lines = [f"{n},{corners[n]},14,10,{name}\n" for n in range(5) for name in classes]
    (folder / "boxes.csv").write_text("frame,x,y,w,h,class\n" + "".join(lines))


@pytest.fixture
def source(tmp_path):
    make_clip(tmp_path / "in/train/a", ["car", "dog"])
    make_clip(tmp_path / "in/val/b", ["dog"])
    return tmp_path / "in"


def checked_files(folder):
    result = subprocess.run(
        ["sha256sum", "--strict", "-c", "SHA256SUMS"], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return {line.removesuffix(": OK") for line in result.stdout.splitlines()}


def files_in(folder):
    names = (str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
    return {name for name in names if not name.startswith(("manifest.d", "SHA256SUMS"))}


def boxes_by_name(folder):
    ids = {}
    for row in rows(folder).values():
        names = json.loads((folder / row["labels"]["files"][-1]).read_text())["classes"]
        used = np.unique(np.load(folder / row["labels"]["files"][0])["class_id"])
        ids[row["clip"]] = {names[str(number)]: number for number in used.tolist()}
    return ids


def test_labels_load_with_the_source_gone_and_the_folder_moved(source, out, tmp_path):
    batch(source, out, **LABELS)
    shutil.rmtree(source)
    shutil.rmtree(out / "manifest.d")
    moved = shutil.move(out, tmp_path / "elsewhere")
    assert checked_files(moved) == files_in(moved)
    dataset = fe.EventDataset.from_batch(moved, window=2, frames=False, **LABELS)
    sample = dataset[1]
    assert scene.geometry_of(sample["boxes"][::2]).tolist() == [
        [*scene.corner(n), 14, 10] for n in (2, 3, 4)
    ]
    assert sample["boxes"]["t"][::2].tolist() == [80_000, 120_000, 160_000]
    assert np.array_equal(sample["masks"], [scene.block(n, 0, scene.OBJECT) for n in (2, 3, 4)])
    assert (sample["flow"][:, sample["masks"][0] > 0].T == 2 * scene.STEP).all()
    assert dataset[2]["columns"]["split"] == "val"


def test_stored_labels_are_augmented_as_those_of_the_source(source, out):
    batch(source, out, **LABELS)
    view = {"window": 2, "flip": True, "random_crop": (40, 40), "speed": (0.5, 2)}
    clip = source / "train/a"
    given = {"boxes": clip / "boxes.csv", "masks": clip / "masks", "flow": clip / "flow"}
    stored, read = (fe.EventDataset.from_batch(out, **view, **where) for where in (LABELS, given))
    for epoch in range(4):
        for key in (*LABELS, "box_times", "flow_valid"):
            assert np.array_equal(stored.sample(1, epoch)[key], read.sample(1, epoch)[key])


def test_shards_and_resumes_give_the_files_of_one_run(source, out, tmp_path):
    make_clip(source / "train/c")
    batch(source, whole := tmp_path / "whole", **LABELS)
    for shard in ("2/3", "0/3", "1/3"):
        batch(source, out, shard=shard, **LABELS)
    assert (out / "README.md").read_text() == (whole / "README.md").read_text()
    assert checked_files(out) == files_in(out) == files_in(whole)

    shutil.rmtree(source / "train/c")
    (out / "train/c.h5").unlink()
    (source / "val/b/boxes.csv").write_text("frame,x,y,w,h,class\n0,1,1,5,5,dog\n")
    assert batch(source, out, **LABELS).converted == 1
    assert checked_files(out) == {name for name in files_in(out) if "train/c" not in name}
    readme = (out / "README.md").read_text()
    assert "| car | 0 | 5 | 0 |\n| dog | 1 | 5 | 1 |" in readme
    assert f"| val | 1 | 1 | 0.2 | {rows(out)['val/b.h5']['events']:,} |" in readme
    assert str(tmp_path) not in readme


def test_an_older_batch_gets_its_hashes_without_converting(source, out):
    batch(source, out, **LABELS)
    [journal] = out.glob("manifest.d/*.jsonl")
    entries = (json.loads(line) | {"sha256": None} for line in journal.read_text().splitlines())
    journal.write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    (out / "SHA256SUMS").unlink()
    assert batch(source, out, **LABELS).skipped == 2
    assert checked_files(out) == files_in(out)


@pytest.mark.parametrize("format", ["h5", "dsec", "v2e", "event-utils"])
def test_the_readmes_code_reads_the_events_with_h5py_alone(format, source, out, monkeypatch):
    batch(source, out, boxes="auto", flow="auto", format=format)
    [code] = re.findall(r"```python\n(.*)```", (out / "README.md").read_text(), re.DOTALL)
    assert "fracevent" not in code
    monkeypatch.chdir(out)
    exec(code, found := {})
    events = fe.open_events(out / "train/a.h5").read()
    assert np.array_equal(found["x"], events.x) and np.array_equal(found["p"] == 1, events.p == 1)
    assert np.allclose(found["t"] / (1e6 if "microseconds" in code else 1), events.t, atol=1e-6)
    assert len(found["boxes"]) == 10


@pytest.mark.parametrize("name", ["README.md", "SHA256SUMS"])
@pytest.mark.parametrize("is_edit", [False, True])
def test_a_users_file_is_never_replaced(name, is_edit, source, out, caplog):
    batch(source / "val", out) if is_edit else out.mkdir()
    with (out / name).open("a") as file:
        file.write("Mine.\n")
    mine = (out / name).read_bytes()
    assert batch(source / "train", out, overwrite=True).converted == 1
    assert (out / name).read_bytes() == mine
    assert f"{name} is not as fracevent wrote it" in caplog.text
    if name == "README.md":
        assert checked_files(out) == files_in(out) - {name}


def test_users_text_stays_text(tmp_path, out):
    make_clip(tmp_path / "in/<b>|[x](y)\\\n#/a", ["<img src=x>|*a*"])
    batch(tmp_path / "in", out, boxes="auto")
    assert len(checked_files(out)) == len(files_in(out))
    readme = (out / "README.md").read_text()
    assert "<" not in readme and "](" not in readme and "\n#/" not in readme
    assert "| &#60;img src=x&#62;&#124;&#42;a&#42; | 0 | 5 |" in readme


def test_class_names_have_one_numbering_that_later_clips_do_not_change(source, out):
    batch(source, out, boxes="auto")
    first = {"train/a": {"car": 0, "dog": 1}, "val/b": {"dog": 1}}
    assert boxes_by_name(out) == first
    make_clip(source / "train/0", ["ant", "dog"])
    make_clip(source / "train/1", ["dog", "car"])
    (source / "train/1/classes.txt").write_text("dog\ncar\n")
    assert batch(source, out, boxes="auto").converted == 2
    assert boxes_by_name(out) == first | {
        "train/0": {"ant": 2, "dog": 1},
        "train/1": {"car": 0, "dog": 1},
    }
    assert batch(source, out, boxes="auto").converted == 0


def test_ids_that_all_labels_agree_on_stay(source, out):
    for clip in ("train/a", "val/b"):
        (source / clip / "classes.txt").write_text("ant\ndog\ncar\n")
    batch(source, out, boxes="auto")
    assert boxes_by_name(out) == {"train/a": {"car": 2, "dog": 1}, "val/b": {"dog": 1}}


def test_a_simulated_dataset_has_one_numbering_too(source):
    dataset = fe.EventDataset.from_videos(source, window=None, boxes=True)
    assert [{*dataset[n]["boxes"]["class_id"].tolist()} for n in range(2)] == [{0, 1}, {1}]


def test_recode_copies_a_batch_with_its_labels(source, out, tmp_path):
    batch(source, out, **LABELS)
    copy = tmp_path / "deeper/copy"
    for counts in ((2, 0), (0, 2)):
        report = json.loads(
            fracevent("recode", out, copy, "--format", "npz", "--json", cwd=tmp_path).stdout
        )
        assert (report["converted"], report["skipped"]) == counts
    assert [*rows(copy)] == ["train/a.npz", "val/b.npz"]
    assert checked_files(copy) == files_in(copy)
    before, after = (fe.EventDataset.from_batch(folder, **LABELS)[5] for folder in (out, copy))
    assert_same_events(before["events"], after["events"])
    assert all(np.array_equal(before[key], after[key]) for key in (*LABELS, "frames"))
    for name in ("val/b_labels.json", "manifest.json", "README.md"):
        assert str(tmp_path) not in (copy / name).read_text()
    origin = json.loads((copy / "val/b_labels.json").read_text())["boxes_from"]
    assert (copy / "val" / origin).samefile(source / "val/b/boxes.csv")

    for arguments, cause in {
        (out,): "Name a new folder",
        ("a.npz",): "OUT is a folder",
        (copy, "--start", "0.1"): "copied whole",
        (tmp_path / "new", "--format", "event-utils", "--flow", "none"): "has flow",
        (copy, "--format", "npz", "--compress"): "Add --overwrite",
    }.items():
        result = fracevent("recode", out, *arguments, cwd=tmp_path, check=False)
        assert result.returncode and cause in result.stderr


def test_real_mot_and_davis_train_without_their_source(recordings, tmp_path):
    pytest.importorskip("torch")
    manual = (ROOT / "docs/datasets.md").read_text().replace("\\\n", "")
    here, there = tmp_path / "here", tmp_path / "there"
    shutil.copytree(recordings / "labelled/mot17_mini", here / "MOT17/train")
    shutil.copytree(recordings / "labelled/davis2016_car_shadow", here / "DAVIS")
    for name in ("gen1", "davis"):
        [command] = re.findall(rf"^fracevent (batch \S+ -o {name} .*)", manual, re.MULTILINE)
        fracevent(*shlex.split(command), cwd=here, check=True)
        shutil.copytree(here / name, there / name, copy_function=shutil.copyfile)
        assert checked_files(there / name) == files_in(there / name)
    subprocess.run(["chmod", "-R", "u+w", here], check=True)  # the recordings are read-only
    shutil.rmtree(here)

    [code] = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    (there / "train.py").write_text(code)
    printed = subprocess.check_output([sys.executable, "train.py"], cwd=there)
    losses = [*map(float, printed.split())]
    assert len(losses) >= 5 and losses[-1] < losses[0]
    cars = fe.EventDataset.from_batch(there / "davis", window=None, frames=False, masks=True)[0]
    assert len(cars["masks"]) == 40 and cars["masks"].any((1, 2)).all()
