"""No command replaces or deletes a file that it reads, or one that is not provably its own."""

import contextlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.batch import local
from fracevent_cli.batch.jobs import run_job
from fracevent_cli.cli.app import build_app
from fracevent_cli.core.errors import FraceventError
from tests.compare.camera import film
from tests.labels import scene
from tests.support import encode, save_frames

LABELS = "--boxes auto --masks auto --flow auto"
# Each line, and the files in it that the user names, which --overwrite may replace.
COMMANDS = {
    f"convert walk {LABELS} --preview": [],
    f"convert walk -o a.h5 -o a.npz {LABELS} --preview a.gif": ["a.h5", "a.npz", "a.gif"],
    "convert walk --format csv": [],
    "convert walk --format ecd": [],
    "convert walk --format rvt --boxes auto": [],
    "convert walk --format vid2e": [],
    "convert walk --format rosbag2 -o bag": [],
    "convert walk --represent count --format npy": [],
    "convert walk --represent count -o pictures/": [],
    "recode real.h5 a.npz": ["a.npz"],
    "recode real.h5 folder --format vid2e": [],
    "preview real.h5": [],
    "preview real.h5 --space-time": [],
    "simulate --config davis240 --input frames.npz --output a.npz": [],
    "demo -o demo": [],
    f"batch walk -o out {LABELS} --report out/sheet.html": ["out/sheet.html"],
    "batch walk -o . --format vid2e --copies 2": [],
    "compare real.h5 real.h5 --report page.html": ["page.html"],
    "calibrate real.h5 --evaluations 3 -o fit.yaml --report fit.html": ["fit.yaml", "fit.html"],
    "transfer flow --train frames.npz --test real.h5 --steps 1 --threads 1 --sensor ideal": [],
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    walk = scene.make_sequence(folder / "walk", 3)
    scene.save_masks(walk / "masks", [scene.block(n, 0, 3) for n in range(3)], "{:06d}.png")
    pictures, times, _ = film(count=12, step=10)
    np.savez(folder / "frames.npz", frames=pictures, timestamps=times)
    fe.convert(folder / "frames.npz", folder / "real.h5", format="event-utils", flow="none")
    return folder


@pytest.fixture(autouse=True)
def home(inputs, tmp_path, monkeypatch):
    """The current folder. A batch does without workers, which are slow to start."""
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "home"))
    monkeypatch.setattr(local, "run_locally", lambda jobs, **_: (run_job(job, 1) for job in jobs))
    return tmp_path / "home"


def run(line):
    build_app(line.split())(line.split(), standalone_mode=False)


def contents(*places):
    found = [path for place in map(Path, places) for path in (place, *place.rglob("*"))]
    return {
        path: os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
        for path in found
        if os.path.lexists(path)
    }


def plant(name, made, kind, elsewhere):
    """A user's own version of what the command made there, or a link to one."""
    place = name if kind == "own" else elsewhere / name.name
    for path in (path for path in made if path.is_relative_to(name) and made[path] is not False):
        file = place / path.relative_to(name)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text('{"format_version": 1, "mine": true}')
    name.parent.mkdir(parents=True, exist_ok=True)
    if kind == "link":
        name.symlink_to(place)


@pytest.mark.parametrize("line", COMMANDS)
def test_a_users_file_or_link_at_any_name_is_untouched(line, inputs, home, tmp_path):
    before = contents(".")
    run(line)
    made = {path: content for path, content in contents(".").items() if path not in before}
    assert made and before.items() <= contents(".").items()
    # Journals have random names. The numbered files of a folder are tried all at once, and one.
    names = [
        path for path in made if path.suffix != ".jsonl" and not path.stem.endswith(("1", "2"))
    ]
    names += [path for path in made if path.name.endswith(".copy1_events")]
    elsewhere = tmp_path / "elsewhere"
    flags = [""] if line.startswith("simulate") else ["", "--overwrite"]
    for name in names:
        for kind, flag in ((kind, flag) for kind in ("own", "link") for flag in flags):
            if flag and name.as_posix() in COMMANDS[line]:
                continue
            for path in {*Path().iterdir(), elsewhere} - {*before}:
                is_folder = path.is_dir() and not path.is_symlink()
                shutil.rmtree(path) if is_folder else path.unlink(missing_ok=True)
            plant(name, made, kind, elsewhere)
            planted = contents(".", elsewhere)
            with contextlib.suppress(FraceventError):
                run(f"{line} {flag}")
            assert planted.items() <= contents(".", elsewhere).items(), (name, kind, flag)


@pytest.mark.parametrize(
    "line",
    [
        f"convert walk {LABELS} --preview",
        "convert walk --format txt",
        "convert walk --format csv --boxes auto",
        "convert walk --format vid2e",
        "convert walk --format rosbag2",
        "convert walk --represent count",
        "convert walk --represent count --format png",
        "preview real.h5 --space-time",
        "demo",
    ],
)
def test_our_own_outputs_are_replaced_only_with_overwrite(line):
    run(line)
    for folder in filter(Path.is_dir, Path().glob("walk_*")):
        (folder / ".DS_Store").write_text("a file browser's")
    before = contents(".")
    if line != "demo":  # which takes a new folder
        with pytest.raises(FraceventError, match="Add --overwrite"):
            run(line)
    run(f"{line} --overwrite")
    assert contents(".").keys() == before.keys()


@pytest.mark.parametrize(
    ("line", "read"),
    [
        ("convert clip.mkv --boxes auto --format csv", "clip.csv"),
        ("convert clip.mkv --boxes auto -o clip.csv", "clip.csv"),
        ("convert clip.mkv --boxes auto -o classes.txt", "classes.txt"),
        ("convert walk --boxes auto -o walk/gt/gt.txt", "walk/gt/gt.txt"),
        ("convert walk -o walk/seqinfo.ini --format txt", "walk/seqinfo.ini"),
        ("convert walk --preview walk/img1/000001.png", "walk/img1/000001.png"),
        ("convert walk --masks auto --preview walk/masks/000001.png", "walk/masks/000001.png"),
        ("convert walk --represent count -o walk/img1/", "walk/img1"),
        ("convert walk --sensor child.yaml -o base.yaml --format txt", "base.yaml"),
        ("convert still.png --motion path --set setup.path=path.csv -o path.csv", "path.csv"),
        ("convert frames.npz -o soft.npz", "frames.npz"),
        ("convert frames.npz -o hard.npz", "frames.npz"),
        ("preview real.h5 -o real.png", "real.h5"),
        ("batch clip.mkv -o . --masks clip_masks --boxes clip_labels.json", "clip_masks"),
        ("batch clip.mkv -o . --boxes clip_labels.json", "clip_labels.json"),
        ("batch clip.mkv -o . --boxes auto --format csv", "clip.csv"),
    ],
)
def test_what_a_run_reads_is_never_replaced(line, read):
    encode("clip.mkv", scene.pictures(range(3)))
    shutil.copytree("walk/masks", "clip_masks")
    shutil.copy("walk/img1/000001.png", "still.png")
    texts = {
        "clip.csv": "frame,x,y,w,h\n0,1,2,10,10\n",
        "classes.txt": "car\n",
        "clip_labels.json": '{"images": [], "annotations": []}',
        "base.yaml": "extends: ideal\n",
        "child.yaml": "extends: base.yaml\n",
        "path.csv": "t,x,y\n0,0,0\n0.1,2,0\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    os.symlink("frames.npz", "soft.npz")
    os.link("frames.npz", "hard.npz")
    os.symlink("real.h5", "real.png")
    before = contents(read)
    with pytest.raises(
        FraceventError, match=r"is also an input|holds (the input|other)|no record shows"
    ):
        run(f"{line} --overwrite")
    assert contents(read) == before


@pytest.mark.parametrize("line", ["convert walk", "batch walk -o ."])
def test_a_users_work_among_our_labels_stays(line):
    run(f"{line} {LABELS}")
    for name in ("walk_masks/000001_fixed.png", "walk_masks/.DS_Store", "walk_flow/.DS_Store"):
        Path(name).write_text("mine")
    mine = {path: text for path, text in contents(".").items() if text == b"mine"}
    run(f"{line} {LABELS} --max-frames 2 --overwrite")
    assert mine.items() <= contents(".").items()
    assert not Path("walk_masks/000002.png").exists()

    Path("walk_masks/000001.png").write_text("corrected")
    with pytest.raises(FraceventError, match=r"000001\.png has changed"):
        run(f"{line} {LABELS} --overwrite")
    run(f"{line} --overwrite")
    left = {path.as_posix() for path in Path().glob("walk_*/**/*") if path.is_file()}
    assert left == {*map(Path.as_posix, mine), "walk_masks/000001.png"}
    assert not [*Path().glob("walk_*.*")]


def test_a_batch_resumes_past_a_users_files_and_its_own_labels(capsys):
    Path("v").mkdir()
    encode("v/clip.mkv", scene.pictures(range(4)))
    line = "batch v -o v --flow auto --json"
    run(line)
    for name in (".DS_Store", "000001_fixed.png"):
        Path("v/clip_flow/forward", name).write_text("mine")
    run(line)
    Path("v/clip_labels.json").unlink()
    run(line)
    reports = [*map(json.loads, capsys.readouterr().out.splitlines())]
    assert [(r["clips"], r["converted"]) for r in reports] == [(1, 1), (1, 0), (1, 1)]
    assert Path("v/clip_flow/forward/000001_fixed.png").read_text() == "mine"


@pytest.mark.parametrize("line", ["convert walk", "batch walk -o ."])
@pytest.mark.parametrize("kind", ["link", "own"])
def test_a_folder_in_the_place_of_our_masks_is_not_ours(line, kind):
    run(f"{line} --masks auto")
    shutil.rmtree("walk_masks")
    save_frames(Path("mine"), scene.pictures(range(3)), "{:06d}.png")
    os.symlink("mine", "walk_masks") if kind == "link" else shutil.copytree("mine", "walk_masks")
    before = contents("mine", "walk_masks")
    with pytest.raises(FraceventError, match=r"cannot write .*walk_masks"):
        run(f"{line} --masks auto --overwrite")
    run(f"{line} --overwrite")
    assert contents("mine", "walk_masks") == before


def test_an_edited_record_cannot_point_at_other_files():
    run(f"batch walk -o out {LABELS}")
    before = contents("walk", "real.h5")
    names = ["../real.h5", "masks/../../real.h5", os.path.abspath("real.h5"), "../walk/masks"]
    description = json.loads(Path("out/walk_labels.json").read_text())
    description["checksums"] |= dict.fromkeys(names, "")
    Path("out/walk_labels.json").write_text(json.dumps(description))
    [journal] = Path("out/manifest.d").glob("*.jsonl")
    entry = json.loads(journal.read_text())
    entry["labels"]["files"] += names
    journal.write_text(json.dumps(entry) + "\n")
    run("batch walk -o out --overwrite")
    assert contents("walk", "real.h5") == before and not [*Path("out").glob("walk_*")]


def test_a_name_like_that_of_our_staging_proves_nothing():
    Path(".walk.h5.0.part/new").mkdir(parents=True)
    Path(".walk.h5.0.part/new/walk.h5").write_text("mine")
    Path(".walk.h5.1.part").write_text("mine")
    before = contents(".")
    run("convert walk")
    assert contents(".").items() - before.items() == contents("walk.h5").items()
    assert before.items() <= contents(".").items()
