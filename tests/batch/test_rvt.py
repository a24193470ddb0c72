"""The manual's recipe, held to the rules of RVT's `preprocess_dataset.py` and `evaluation.py`."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from tests.batch.support import batch, rows
from tests.labels import scene
from tests.support import ROOT, fracevent, save_frames

SIZES = {"gen1": (304, 240), "gen4": (1280, 720)}
CLASSES = {"gen1": ["car", "pedestrian"], "gen4": ["pedestrian", "two-wheeler", "car"]}
MOT_IDS = {"pedestrian": 1, "car": 3, "static person": 7}
GEN4 = {"resize": "1280x720", "label_rate": 30, "classes": "pedestrian=0,car=2"}


def make_mot(folder, frames=16, labelled=range(16), kinds=(1, 3, 7)):
    """At 20 frames a second. Each track's number is its class in MOT."""
    save_frames(folder / "img1", scene.pictures(range(frames)), "{:06d}.png")
    (folder / "gt").mkdir()
    lines = (f"{n + 1},{kind},{10 + n},15,14,10,1,{kind},1\n" for kind in kinds for n in labelled)
    (folder / "gt/gt.txt").write_text("".join(lines))
    (folder / "seqinfo.ini").write_text("[Sequence]\nframeRate=20\nimWidth=64\nimHeight=48\n")


def sequences_for_rvt(root, camera):
    """Each sequence's boxes as RVT keeps them. An assertion fails where RVT would stop."""
    found, (width, height) = {}, SIZES[camera]
    for split in ("train", "val", "test"):
        for path in (path for path in (root / split).iterdir() if path.suffix == ".npy"):
            ending = "td.dat.h5" if camera == "gen1" else "td.h5"
            with h5py.File(path.with_name(path.stem.split("bbox")[0] + ending)) as file:
                events = file["events"]
                assert (events["width"][()], events["height"][()]) == (width, height)
                assert events["t"].dtype.kind == "i" and events["t"][0] >= 0
            boxes = np.load(path)
            assert len(boxes) and boxes["class_id"].max() < len(CLASSES[camera])
            assert (np.diff(boxes["t"]) >= 0).all()
            w, h = boxes["w"], boxes["h"]
            side, diagonal = (10, 30) if camera == "gen1" else (5, 0)
            boxes = boxes[(w >= side) & (h >= side) & (np.hypot(w, h) >= diagonal)]
            times, step = np.unique(boxes["t"]), 250_000
            if camera == "gen4":
                interval = np.median(np.diff(times))
                step = int({30: 3, 60: 6}[round(1e6 / interval)] * interval)
            kept = [times[times >= 100_000][0]]
            for t in times[times > kept[0]]:
                if abs(t - kept[-1] - round((t - kept[-1]) / step) * step) <= 2000:
                    assert t - kept[-1] > 98_000
                    kept.append(t)
            assert split == "train" or kept[-1] > 500_000
            found[f"{split}/{path.name}"] = boxes[np.isin(boxes["t"], kept)]
    return found


@pytest.mark.parametrize("camera", SIZES)
def test_rvt_takes_all_that_the_manuals_recipe_writes(camera, tmp_path):
    source = tmp_path / "MOT17/train"
    for name in ("a", "deep/b", "c_bbox"):
        make_mot(source / name)
    make_mot(source / "early", 4, labelled=[0, 1])
    make_mot(source / "unwanted", 4, labelled=range(4), kinds=[7])
    manual = (ROOT / "docs/datasets.md").read_text().replace("\\\n", "")
    size = "x".join(map(str, SIZES[camera]))
    [recipe] = re.findall(rf"^fracevent (batch .*--format rvt.*{size}.*)", manual, re.MULTILINE)
    command = [*shlex.split(recipe, comments=True), "--sensor", "ideal", "--jobs", "1", "--json"]
    report = json.loads(fracevent(*command, cwd=tmp_path).stdout)
    out = tmp_path / command[command.index("-o") + 1]

    sequences = sequences_for_rvt(out, camera)
    assert len(sequences) == len([*out.rglob("*.npy")]) == len([*out.rglob("*.h5")]) == 3
    for boxes in sequences.values():
        assert len({*boxes["t"]}) >= 3
        named = {
            (CLASSES[camera][n], track) for n, track in boxes[["class_id", "track_id"]].tolist()
        }
        assert named == {(name, MOT_IDS[name]) for name in ("pedestrian", "car")}
    assert [row["reason"][:17] for row in report["unusable"]] == ["it has no box aft"] * 2
    assert json.loads(fracevent(*command, cwd=tmp_path).stdout)["skipped"] == 5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"resize": "346x260"}, "only 304x240 and 1280x720"),
        ({"resize": None}, "only 304x240 and 1280x720"),
        ({"classes": None}, "'pedestrian' as 1. Give your classes these ids with --classes"),
        ({"classes": None, "resize": "304x240"}, "'car' as 3"),
        ({"classes": "car=3"}, "an id beyond them"),
        ({"label_rate": 4}, "--label-rate 30"),
        ({"label_rate": None}, "come at 20 Hz"),
        ({"label_rate": 1000, "resize": "304x240", "classes": "car=0"}, "2 ms apart"),
        ({"split": "holdout=1"}, "reads only train, val, test"),
    ],
)
def test_what_rvt_would_misread_is_refused(changes, cause, tmp_path, out):
    make_mot(tmp_path / "in/a", 4, range(4))
    with pytest.raises(FraceventError, match=cause):
        report = batch(tmp_path / "in", out, format="rvt", boxes="auto", **GEN4 | changes)
        raise FraceventError(report.failures[0]["error"])
    assert not [*out.rglob("*.npy")]


def test_a_clip_that_evaluation_would_skip_leaves_with_its_old_files(tmp_path, out):
    make_mot(tmp_path / "in/val/a")
    options = {"format": "rvt", "boxes": "auto", "resize": "304x240", "classes": "car=0"}
    batch(tmp_path / "in", out, label_rate=4, **options)
    assert [*sequences_for_rvt(out, "gen1")] == ["val/a_bbox.npy"]
    [left_out] = batch(tmp_path / "in", out, end=0.4, overwrite=True, **options).unusable
    assert "0.5 s" in left_out["reason"] and not [*(out / "val").iterdir()]
    assert rows(out)["val/a_td.dat.h5"]["status"] == "unusable"
