"""Whole datasets, whose layouts need no flags."""

import json
import shutil

import cv2
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.core.types import Size
from fracevent_cli.frames.geometry import Box
from tests.batch.support import batch, hidden, rows
from tests.labels import scene
from tests.labels.scene import geometry_of, load_dsec
from tests.support import encode, noise_frames, read_frames, save_frames


@pytest.fixture
def mot(tmp_path):
    for name in "ab":
        scene.make_sequence(tmp_path / "mot" / name, 4)
    return tmp_path / "mot"


def names(folder):
    of_every_batch = ("manifest", "README", "SHA256SUMS")
    return sorted(p.name for p in folder.iterdir() if not p.name.startswith(of_every_batch))


def test_only_the_clip_whose_labels_changed_is_made_again(mot, tmp_path):
    out = tmp_path / "out"
    assert batch(mot, out, boxes="auto").converted == 2
    again = batch(mot, out, boxes="auto")
    assert (again.converted, again.labels["boxes"], again.labels["dropped"]) == (0, 8, 0)
    (mot / "a" / "gt" / "gt.txt").write_text("2,1,5,5,9,9,1,1,1\n")
    assert batch(mot, out, boxes="auto").converted == 1
    assert geometry_of(np.load(out / "a_bbox.npy")).tolist() == [[4, 4, 9, 9]]
    (out / "b_bbox.npy").unlink()
    assert batch(mot, out, boxes="auto").converted == 1
    labels = rows(out)["b.h5"]["labels"]
    assert (labels["files"], labels["boxes"]) == (["b_bbox.npy", "b_labels.json"], 4)

    before = (out / "a_bbox.npy").read_bytes(), (out / "a.h5").read_bytes()
    (mot / "a" / "gt" / "gt.txt").write_text("2,1,5,5,9,oops,1,1,1\n")
    assert "gt.txt, line 1" in batch(mot, out, boxes="auto").failures[0]["error"]
    assert before == ((out / "a_bbox.npy").read_bytes(), (out / "a.h5").read_bytes())
    batch(mot, out, overwrite=True)  # labels that no longer belong to the events go
    assert names(out) == ["a.h5", "b.h5"] and not hidden(out)


def test_each_copy_has_its_labels_and_a_users_file_is_in_the_way(mot, tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "a.copy1_bbox.npy").touch()
    settings = {"boxes": "auto", "flow": "auto", "copies": 2, "vary": ["model.theta_on=0.2:0.3"]}
    with pytest.raises(fe.FraceventError, match=r"a\.copy1_bbox\.npy: it already exists"):
        batch(mot / "a", out, overwrite=True, **settings)
    (out / "a.copy1_bbox.npy").unlink()
    batch(mot / "a", out, **settings)
    assert len(np.load(out / "a.copy1_bbox.npy")) == 4
    assert len(load_dsec(out / "a.copy1_flow")[0]) == 3


def test_a_list_names_each_clips_labels(mot, tmp_path):
    (mot / "list.csv").write_text("path,boxes,label_rate\na/img1,b/gt/gt.txt,50\nb,AUTO,\n")
    batch(mot / "list.csv", tmp_path / "out")
    assert [len(np.load(tmp_path / "out" / f"{name}_bbox.npy")) for name in "ab"] == [7, 4]


def test_yolo_pictures(tmp_path):
    root, out = tmp_path / "yolo", tmp_path / "out"
    save_frames(root / "images" / "train", scene.pictures(range(2)))
    (root / "labels" / "train").mkdir(parents=True)
    (root / "labels" / "train" / "1.txt").write_text("1 0.5 0.5 0.25 0.5\n")
    (root / "data.yaml").write_text("names:\n  0: cat\n  1: dog\n")
    assert batch(root, out, boxes="auto").converted == 2
    empty, boxes = (np.load(out / "images" / "train" / f"{n}_bbox.npy") for n in range(2))
    assert not len(empty) and geometry_of(boxes)[0].tolist() == [24, 12, 16, 24]
    row = rows(out)["images/train/1.h5"]
    assert (row["labels"]["classes"]["1"], row["columns"]) == ("dog", {"split": "train"})


def test_coco_pictures(tmp_path):
    root, out = tmp_path / "coco", tmp_path / "out"
    save_frames(root / "val2017", scene.pictures(range(2)))
    (root / "annotations").mkdir()
    images = [{"id": n, "file_name": f"{n}.png", "width": 64, "height": 48} for n in range(2)]
    notes = [{"image_id": n, "bbox": [10 + n, 9, 8, 7], "category_id": 1} for n in range(2)]

    def convert():
        for name, kept in (("instances_val2017", notes), ("instances_train2017", [])):
            content = {"images": images, "annotations": kept}
            (root / "annotations" / f"{name}.json").write_text(json.dumps(content))
        return batch(root, out, boxes="auto").converted

    assert convert() == 2
    notes[1]["bbox"][0] = 20
    assert convert() == 1
    assert geometry_of(np.load(out / "val2017" / "1_bbox.npy"))[0].tolist() == [20, 9, 8, 7]


def test_folders_of_classes(tmp_path):
    for name in ("train/cat", "train/mask"):
        (tmp_path / "in" / name).mkdir(parents=True)
        encode(tmp_path / "in" / name / "1.mkv", scene.pictures(range(2)))
    batch(tmp_path / "in", tmp_path / "out")
    columns = [row["columns"] for row in rows(tmp_path / "out").values()]
    assert columns == [{"class": name, "split": "train"} for name in ("cat", "mask")]


def test_auto_says_what_it_looked_for(clip, tmp_path):
    for kind in ("boxes", "masks"):
        with pytest.raises(fe.FraceventError, match=f"--{kind} auto found none for .*clip.mkv"):
            fe.convert(clip, tmp_path / "a.h5", **{kind: "auto"})


def test_real_mot(recordings, tmp_path):
    source = recordings / "labelled" / "mot17_mini" / "MOT17-05-FRCNN"
    options = {"resize": "304x240", "fit": "crop", "boxes": "auto", "format": "rvt"}
    batch(source, tmp_path, sensor="realistic", **options)
    assert names(tmp_path) == [
        f"{source.name}_{n}" for n in ("bbox.npy", "labels.json", "td.dat.h5")
    ]
    truth = np.loadtxt(source / "gt" / "gt.txt", delimiter=",")
    truth = truth[truth[:, 6] == 1]
    boxes = np.load(tmp_path / f"{source.name}_bbox.npy")
    assert sorted(boxes[["t", "track_id"]].tolist()) == sorted(
        (round((frame - 1) / 14 * 1e6), track) for frame, track in truth[:, :2]
    )
    assert geometry_of(boxes)[0].tolist() == [
        0,
        74.5,
        38.5,
        95.5,
    ]  # 17, 150, 77, 191 from 1, halved


def test_real_davis(recordings, tmp_path):
    source = recordings / "labelled" / "davis2016_car_shadow"
    assert batch(source, tmp_path, masks="auto", max_frames=3, resize="427x240").clips == 1
    [row] = rows(tmp_path).values()
    assert row["duration"] == pytest.approx(2 / 24) and row["columns"] == {}
    truth = np.array(Image.open(source / "Annotations/480p/car-shadow/00002.png"))
    stored = np.array(Image.open(tmp_path / row["labels"]["files"][0] / "000002.png"))
    np.testing.assert_array_equal(stored, truth[1::2, 1::2])


def test_real_kitti_flow_explains_the_frames(recordings, tmp_path):
    source = shutil.copytree(recordings / "labelled" / "kitti_flow", tmp_path / "pair")
    fe.convert(
        source, tmp_path / "a.h5", fps=10, flow="auto", resize="620x200", crop="200,0,900,375"
    )
    [flow], [valid], _ = load_dsec(tmp_path / "a_flow")
    size, crop = Size(620, 200), Box(200, 0, 900, 375)
    first, second = (frame.pixels for frame in read_frames(source, fps=10, resize=size, crop=crop))
    places = (np.dstack(np.meshgrid(range(620), range(200))) + flow).astype(np.float32)
    warped = cv2.remap(second, places, None, cv2.INTER_LINEAR, borderValue=np.nan)
    seen = valid & np.isfinite(warped)
    assert 0.1 < valid.mean() < 0.25
    assert np.abs(warped - first)[seen].mean() < 0.6 * np.abs(second - first)[seen].mean()


def test_rvt_is_named_by_the_size_that_a_clip_has(tmp_path, monkeypatch):
    for name, width in (("gen1", 304), ("other", 300)):
        save_frames(tmp_path / "in" / name, noise_frames(2, 240, width) // 16 + 100)
    for converted in (2, 0):
        assert batch(tmp_path / "in", tmp_path / "out", fps=10, format="rvt").converted == converted
    assert names(tmp_path / "out") == ["gen1_td.dat.h5", "other_td.h5"]
    monkeypatch.chdir(tmp_path)
    assert fe.convert("in/gen1", fps=10, format="rvt").output == "gen1_td.dat.h5"
