"""Label files as editors, file managers and broken exporters leave them."""

import json
import os
import resource
import subprocess
import sys

import cv2
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.labels.boxes import read_boxes
from fracevent_cli.labels.clip import LabelledClip
from tests.labels import scene
from tests.labels.test_reading import COUNT, coco, write, yolo, youtube_vis
from tests.support import save_frames

IDS = np.stack([scene.block(n, 0, scene.OBJECT) for n in range(COUNT)])


@pytest.fixture
def clip(tmp_path):
    return save_frames(tmp_path / "walk", scene.pictures(range(COUNT)), "f{}.png")


def sample(clip, **labels):
    return fe.EventDataset.from_videos(clip, fps=25, window=None, **labels)[0]


@pytest.mark.parametrize("odd", [[0], [2], [1, 3]])
@pytest.mark.parametrize(
    ("usual", "mode"),
    [("L", "LA"), ("L", "RGBA"), ("L", "RGB"), ("P", "RGBA"), ("RGB", "RGBA"), ("RGB", "L")],
)
def test_a_mask_that_was_saved_anew_keeps_its_ids(usual, mode, odd, clip, tmp_path):
    masks = scene.save_masks(tmp_path / "m", IDS, "f{}.png")
    for n, ids in enumerate(IDS):
        path = masks / f"f{n}.png"
        image = Image.open(path).copy() if usual == "P" else Image.fromarray(ids).convert(usual)
        image.convert(mode if n in odd else usual).save(path)
    expected = np.stack([IDS] * 3, -1) if usual == "RGB" else IDS
    np.testing.assert_array_equal(sample(clip, masks=masks)["masks"], expected, strict=True)


def test_a_transparent_background_is_id_0(clip, tmp_path):
    masks = save_frames(tmp_path / "m", np.stack([IDS, IDS // 3 * 255], -1), "f{}.png")
    np.testing.assert_array_equal(sample(clip, masks=masks)["masks"], IDS, strict=True)


def test_a_pgms_maximum_does_not_scale_its_ids(clip, tmp_path):
    (masks := tmp_path / "m").mkdir()
    for n, ids in enumerate(IDS):
        most, kind = (1000, ">u2") if n % 2 else (20, "u1")
        (masks / f"f{n}.pgm").write_bytes(b"P5 64 48 %d\n" % most + ids.astype(kind).tobytes())
    np.testing.assert_array_equal(sample(clip, masks=masks)["masks"], IDS)


ODD_MASKS = {
    "has colours, but": lambda p: Image.new("RGB", (64, 48), "red").save(p),
    "has ids and transparency, but": lambda p: Image.new("LA", (64, 48), (3, 100)).save(p),
    "has one bit a pixel, but": lambda p: Image.new("1", (64, 48), 1).save(p),
    "it is a JPEG": lambda p: Image.fromarray(IDS[1]).save(p, "JPEG"),
    "channels of 16 bits": lambda p: cv2.imwrite(str(p), np.ones((48, 64, 3), np.uint16)),
    "several pictures": lambda p: Image.fromarray(IDS[1]).save(
        p, save_all=True, append_images=[Image.fromarray(IDS[2])]
    ),
}


@pytest.mark.parametrize("cause", ODD_MASKS)
def test_a_mask_whose_ids_would_be_a_guess_is_refused(cause, clip, tmp_path):
    masks = save_frames(tmp_path / "m", IDS, "f{}.png")
    ODD_MASKS[cause](masks / "f1.png")
    with pytest.raises(fe.FraceventError, match=rf"f1\.png.*{cause}"):
        sample(clip, masks=masks)


def test_stray_files_change_nothing(clip, tmp_path):
    labels = {
        "boxes": yolo(tmp_path / "labels", "f{0}.txt", "3 {box}"),
        "masks": scene.save_masks(tmp_path / "m", IDS, "f{}.png"),
        "flow": tmp_path / "flow",
    }
    for n in range(COUNT - 1):
        scene.save_flo(tmp_path / f"flow/f{n}.flo", scene.true_flow(n, n + 1))
    expected = sample(clip, **labels)
    strays = [".DS_Store", "Thumbs.db", "desktop.ini", "Icon\r", "README.txt", "f1.txt~"]
    strays += ["._f1.png", "._f1.txt", "._f1.flo", "@eaDir/f1.png", "__MACOSX/._f1.png"]
    for folder in labels.values():
        for name in strays:
            write(folder / name, "\0\5\26\7")
    found = sample(clip, **labels)
    for kind in labels:
        np.testing.assert_array_equal(found[kind], expected[kind])


def places_in(content, path=()):
    """The path to each value. The last entry of a list stands for all of them."""
    if isinstance(content, dict):
        keys = list(content)
    else:
        keys = [len(content) - 1] if isinstance(content, list) else []
    for key in keys:
        yield (*path, key)
        yield from places_in(content[key], (*path, key))


WRONG = ["1e999", "-1e999", "NaN", "1e30", "9" * 400, "1.5", "-7", "null", "true", '"a"', "[[1]]"]
WRONG += ["{}", json.dumps("a" * 300), json.dumps("a/" * 50_000)]


@pytest.mark.parametrize("make", [lambda: coco(True), youtube_vis])
def test_any_wrong_value_in_coco_is_harmless_or_names_the_file(make, clip, tmp_path):
    clips = [LabelledClip(clip, sorted(clip.iterdir())), LabelledClip(tmp_path / "walk.mkv")]
    for number, (*above, key) in enumerate(places_in(make())):
        content = holder = make()
        for step in above:
            holder = holder[step]
        holder[key] = "WRONG"
        for kind, wrong in enumerate(WRONG):
            text = json.dumps(content).replace('"WRONG"', wrong)
            path = write(tmp_path / f"{number}-{kind}.json", text)
            for labelled in clips:
                try:
                    rows = read_boxes(path, labelled).table.between(0, 10**9)
                except fe.FraceventError as error:
                    assert path.name in str(error)
                else:
                    assert all(np.isfinite(rows[name]).all() for name in "xywh")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"width": 64', '"width": 1e999', "the width of image other0 is inf"),
        ('"frame_id": 1', '"frame_id": 1.5', "the frame of image other1 is 1.5"),
        ('"id": 3, "name"', '"id": NaN, "name"', "the id of a category is nan"),
        ("14, 10]", "true, 10]", "annotation 0 has true where a number belongs"),
        ("14, 10]", "1e999, 10]", "annotation 0: its width is inf"),
        ('"iscrowd": 1', '"iscrowd": "no"', "annotation 99 has an iscrowd"),
        ('"id": "other1"', '"id": "other0"', "two different images have the id other0"),
    ],
)
def test_a_wrong_value_in_coco_is_named(old, new, message, clip, tmp_path):
    path = write(tmp_path / "c.json", json.dumps(coco(True)).replace(old, new))
    with pytest.raises(fe.FraceventError, match=message):
        sample(clip, boxes=path)


@pytest.mark.parametrize("wrong", ["1e999", "-inf", "nan", "1e30", "9" * 5000], ids=lambda w: w[:5])
@pytest.mark.parametrize(
    ("name", "heading", "row"),
    [
        ("gt.txt", "1,1,5,5,4,4,1,1\n", "2,1,5,5,4,4,1,1"),
        ("b.csv", "frame,x,y,w,h,track,score\n", "1,5,5,4,4,1,1"),
        ("b.csv", "frame,xmin,ymin,xmax,ymax\n", "1,5,5,9,9"),
        ("l/f1.txt", "", "0 0.5 0.5 0.1 0.1 0.9 1"),
    ],
)
def test_a_wrong_number_in_any_cell_is_refused(name, heading, row, wrong, clip, tmp_path):
    separator = "," if "," in row else " "
    for place in range(row.count(separator) + 1):
        cells = row.split(separator)
        cells[place] = wrong
        write(tmp_path / str(place) / name, heading + separator.join(cells) + "\n")
        with pytest.raises(fe.FraceventError, match=rf"{name[-5:]}, line \d"):
            sample(clip, boxes=tmp_path / str(place) / name.partition("/")[0])


NESTED = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
BOMBS = {
    "is a list or a mapping": NESTED + "names: *a60",
    "its aliases make": f"a: &a {'x' * 100_000}\nnames: [{'*a,' * 20_000}]",
    "nested too deeply": "names: " + "[" * 100_000,
    "larger than the limit": "names:\n" + "- a\n" * 300_000,
}


@pytest.mark.parametrize("cause", BOMBS)
def test_a_data_yaml_that_would_fill_the_memory_is_refused(cause, clip, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    yolo(tmp_path / "labels", "f{0}.txt", "3 {box}")
    write(tmp_path / "data.yaml", BOMBS[cause])
    command = ["convert", "walk", "--fps", "25", "--boxes", "labels", "-o", "a.h5"]
    done = subprocess.run(
        [sys.executable, "-m", "fracevent_cli", *command],
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=cap,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "data.yaml" in done.stderr and cause in done.stderr
