"""Every layout of labels gives the same result, and a bad one an error that says where."""

import json

import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.labels.box_table import ROW, BoxTable
from fracevent_cli.labels.boxes import read_box_file
from tests.labels import scene
from tests.labels.scene import HEIGHT, WIDTH, corner, geometry_of, load_dsec
from tests.support import encode, save_frames

COUNT = 4
PLACES = [(n, *corner(n).tolist()) for n in range(COUNT)]
PLAIN = "frame,x,y,w,h,class_id,track_id\n" + "".join(
    f"{n},{x},{y},14,10,3,7\n" for n, x, y in PLACES
)


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("footage"), scene.pictures(range(COUNT))
    return {
        "folder": save_frames(folder / "walk", frames, "f{}.png"),
        "video": encode(folder / "walk.mkv", frames),
    }


@pytest.fixture
def convert(footage, tmp_path):
    def convert(kind="folder", **options):
        return fe.convert(footage[kind], tmp_path / "a.h5", fps=25, overwrite=True, **options)

    return convert


def write(path, content, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = content if isinstance(content, str) else json.dumps(content)
    path.write_bytes(text.encode(encoding))
    return path


def coco(video=False, first=0):
    """With a second clip whose frames have the same names."""
    images, notes = [], []
    for clip, name in enumerate(["other", "walk"]):
        for n, x, y in PLACES:
            image = {"id": f"{name}{n}", "file_name": f"data/{name}/f{n}.png"}
            image |= {"width": WIDTH, "height": HEIGHT}
            images.append(image | ({"video_id": clip, "frame_id": n + first} if video else {}))
            note = {"id": len(notes), "image_id": image["id"], "category_id": 3, "track_id": 7}
            notes.append(note | {"bbox": [x * clip, y, 14, 10], "segmentation": [[1, 2]]})
    notes.append(notes[-1] | {"id": 99, "iscrowd": 1, "track_id": 8})
    videos = {"videos": [{"id": 0, "name": "other"}, {"id": 1, "name": "walk"}]} if video else {}
    return {
        "annotations": notes,
        "images": images,
        "categories": [{"id": 3, "name": "car"}],
    } | videos


def youtube_vis():
    video = {"id": 1, "width": WIDTH, "height": HEIGHT}
    video["file_names"] = [f"walk/f{n}.png" for n in range(COUNT)]
    track = {
        "id": 7,
        "video_id": 1,
        "category_id": 3,
        "bboxes": [[x, y, 14, 10] for _, x, y in PLACES],
    }
    return {"videos": [video], "annotations": [track], "categories": [{"id": 3, "name": "car"}]}


def yolo(folder, name, row):
    for n, x, y in PLACES:
        left, top, right, bottom = x / WIDTH, y / HEIGHT, (x + 14) / WIDTH, (y + 10) / HEIGHT
        centred = f"{(left + right) / 2} {(top + bottom) / 2} {right - left} {bottom - top}"
        outline = f"{left} {top} {right} {top} {right} {bottom}"
        write(folder / name.format(n, n + 1), row.format(box=centred, outline=outline))
    write(folder.parent / "data.yaml", "names: [no, b, c, car]")
    return folder


CORNERS = "filename,width,height,class,xmin,ymin,xmax,ymax,id\n" + "".join(
    f"f{n}.png,64,48,car,{x},{y},{x + 14},{y + 10},7\n" for n, x, y in PLACES
)
MOT = "\n".join(scene.mot_rows(range(COUNT))[::-1])
LAYOUTS = {
    "mot": ("video", lambda at: write(at / "gt.txt", MOT)),
    "mot with spaces": (
        "video",
        lambda at: write(at / "gt.txt", MOT.replace(",", " ") + " \r\n\r\n"),
    ),
    "csv": ("video", lambda at: write(at / "b.csv", PLAIN)),
    "csv with a title and 3.0 for 3": (
        "video",
        lambda at: write(
            at / "b.csv", "Boxes of the walk,,,,,,\n\n" + PLAIN.replace(",3,", ",3.0,")
        ),
    ),
    "csv in UTF-16": ("video", lambda at: write(at / "b.txt", PLAIN.replace(",", "\t"), "utf-16")),
    "csv from a German spreadsheet": (
        "video",
        lambda at: write(
            at / "b.csv",
            "sep=;\n" + PLAIN.title().replace(",", ";").replace(";10;", ";10,0;") + ";;;;\n",
            "utf-8-sig",
        ),
    ),
    "csv of corners and names": (
        "folder",
        lambda at: (write(at / "classes.txt", "a\nb\nc\ncar\n"), write(at / "b.csv", CORNERS))[1],
    ),
    "coco pictures": ("folder", lambda at: write(at / "c.json", coco())),
    "coco video on frames": ("folder", lambda at: write(at / "c.json", coco(True))),
    "coco video": ("video", lambda at: write(at / "c.json", coco(True))),
    "coco video from 1": ("video", lambda at: write(at / "c.json", coco(True, 1), "utf-8-sig")),
    "youtube-vis": ("folder", lambda at: write(at / "c.json", youtube_vis())),
    "yolo": ("folder", lambda at: yolo(at / "labels", "f{0}.txt", "3 {box} 7\n")),
    "yolo outlines": (
        "video",
        lambda at: yolo(at / "labels", "frame_{0:06d}.txt", "3 {outline} 7"),
    ),
    "ultralytics tracks": ("video", lambda at: yolo(at / "l", "walk_{1}.txt", "3 {box} 1.0 7\r\n")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_boxes(layout, convert, tmp_path):
    kind, make = LAYOUTS[layout]
    summary = convert(kind, boxes=make(tmp_path / "labels-in"))
    boxes = np.load(tmp_path / "a_bbox.npy")
    np.testing.assert_allclose(
        geometry_of(boxes), [(x, y, 14, 10) for _, x, y in PLACES], atol=1e-4
    )
    rest = boxes[["t", "class_id", "track_id", "class_confidence"]].tolist()
    assert rest == [(40_000 * n, 3, 7, 1) for n in range(COUNT)]
    assert summary.labels["ignored"] == layout.startswith("coco")
    stored = json.loads((tmp_path / "a_labels.json").read_text())
    named = fe.open_events(tmp_path / "a.h5").metadata["source"]["labels"]["classes"]
    assert stored["format_version"] == 1 and stored["classes"] == named
    assert named.get("3") == (None if layout.startswith("csv") and "names" not in layout else "car")


def test_boxes_beyond_the_edge_are_clipped_or_dropped_and_counted(convert, tmp_path):
    rows = "frame,x,y,w,h,ignore\n0,-5,40,10,20,\n0,64,0,5,5,no\n1,3,3,0,5,0\n1,3,3,5,5,TRUE\n"
    labels = convert(boxes=write(tmp_path / "b.csv", rows)).labels
    assert geometry_of(np.load(tmp_path / "a_bbox.npy")).tolist() == [[0, 40, 5, 8]]
    counts = [labels[name] for name in ("boxes", "clipped", "outside", "ignored", "dropped")]
    assert counts == [1, 1, 2, 1, 3]


def test_a_point_beside_decimal_commas_groups_thousands(tmp_path):
    boxes = read_box_file(write(tmp_path / "gt.txt", "1;7;1.216;2,5;14;10"))
    assert boxes.table.between(0, 0)[["x", "y"]].tolist() == [(1215, 1.5)]


def test_one_fraction_among_whole_numbers_is_kept(tmp_path):
    rows = [f"{frame},1,{9.5 if frame == 7 else 9},5,4,4\n" for frame in range(1, 300)]
    table = read_box_file(write(tmp_path / "gt.txt", "".join(rows))).table
    assert table.between(5, 7)["x"].tolist() == [8, 8.5, 8]


def changed(content, change):
    change(content)
    return content


BAD_BOXES = [
    ("gt.txt", MOT + "\n9,7,1,1,5,5,1,1,1", r"gt.txt, line 5 \(frame 9.*does not exist"),
    ("gt.txt", "0,7,1,1,5,5,1,1,1", "line 1: its frame is 0. It must be a whole number from 1"),
    ("gt.txt", MOT + "\n\n2,7,1,abc,5,5,1,1,1", "line 6: its y is 'abc'"),
    ("gt.txt", MOT + "\n2,7,1,nan,5,5,1,1,1", "line 5: its y is nan"),
    ("gt.txt", MOT + "\n2,7,1,1,-5,5,1,1,1", "line 5: its width is -5"),
    ("gt.txt", MOT + "\n2,7,1", "line 5 has 3 cells"),
    ("gt.txt", "1 0.5 0.5 0.1 0.1", "YOLO rows without frame numbers"),
    ("gt.txt", "\x00\x01\x00\x00\x00\x00\x00\x00\x00", "cannot read .*gt.txt"),
    ("b.csv", PLAIN + "1.5,1,1,1,1,1,1", "line 6: its frame is 1.5"),
    ("b.csv", "time,x,y,w,h\n0,1,1,1,1", "name no frame column"),
    ("b.csv", CORNERS + "f9.png,64,48,car,1,1,2,2,7", "labels f9.png, which is not in"),
    ("c.json", '{"images": [', "cannot read .*c.json.*line 1"),
    ("c.json", [1, 2], "not laid out as COCO"),
    ("c.json", {"images": []}, "'annotations' is missing"),
    ("c.json", {"images": [], "annotations": []}, "does not label"),
    ("c.json", changed(coco(), lambda c: c["annotations"][2].pop("bbox")), "annotation 2 has no"),
    ("c.json", changed(coco(), lambda c: c["images"].pop(0)), "other0, which is not listed"),
    (
        "c.json",
        changed(coco(), lambda c: [image.update(width=128) for image in c["images"]]),
        "pictures of 128x48, but those of .* are 64x48",
    ),
    ("yolo/f1.txt", "\n0 320 200 50 50", "f1.txt, line 2: its numbers are no shares"),
    ("yolo/f1.txt", "car 0.5 0.5 0.1 0.1", "f1.txt, line 1: it is no row"),
    ("yolo/x7.txt", "0 0.5 0.5 0.1 0.1", "x7.txt is for a frame that does not exist"),
    ("yolo/notes.md", "", "holds no YOLO labels"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD_BOXES, ids=[c[2] for c in BAD_BOXES])
def test_bad_boxes_are_named_and_nothing_is_written(name, content, message, convert, tmp_path):
    write(tmp_path / name, content)
    with pytest.raises(fe.FraceventError, match=message):
        convert(boxes=tmp_path / name.partition("/")[0])
    assert [path.name for path in tmp_path.iterdir()] == [name.partition("/")[0]]


def test_a_video_that_ends_before_its_labels_is_refused_unless_it_was_cut(convert, tmp_path):
    path = write(tmp_path / "b.csv", PLAIN + "4,1,1,1,1,1,1")
    with pytest.raises(
        fe.FraceventError, match=r"line 6 \(frame 4; a CSV counts from 0.*\).* only 4"
    ):
        convert("video", boxes=path)
    assert convert("video", boxes=path, max_frames=3).labels["boxes"] == 3


def test_interpolation_needs_tracks(convert, tmp_path):
    with pytest.raises(fe.FraceventError, match="no track ids"):
        convert(boxes=write(tmp_path / "b.csv", "frame,x,y,w,h\n0,1,1,5,5"), label_rate=50)
    with pytest.raises(fe.FraceventError, match="track 7 has two boxes in frame 1"):
        convert(boxes=write(tmp_path / "c.csv", PLAIN + "1,1,1,5,5,3,7"), label_rate=50)


def test_a_table_too_long_to_hold_gives_the_same_rows():
    rows = np.zeros(100_000, ROW)
    rows["frame"] = np.random.default_rng(0).integers(0, 500, len(rows))
    rows["track"] = np.arange(len(rows))
    found = BoxTable(np.array_split(rows, 9)).between(7, 9)
    wanted = [rows[rows["frame"] == frame] for frame in (7, 8, 9)]
    np.testing.assert_array_equal(found, np.concatenate(wanted))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "bool", "rgb"])
def test_ids_stay_ids(dtype, convert, tmp_path):
    ids = np.random.default_rng(0).choice([0, 1, 200 if dtype != "uint16" else 60_000], (48, 64, 3))
    ids = ids.astype(np.uint8) if dtype == "rgb" else ids[..., 0].astype(dtype)
    save_frames(tmp_path / "m", [ids] * (COUNT + 1), "mask_{:03d}.png")
    (tmp_path / "m" / "mask_000.png").unlink()  # so they count from 1
    convert("video", masks=tmp_path / "m", resize=(128, 96))
    stored = np.array(Image.open(tmp_path / "a_masks" / "000003.png"))
    np.testing.assert_array_equal(stored, ids.repeat(2, 0).repeat(2, 1), strict=True)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: (m / "f2.png").write_bytes(b"no"), "cannot read .*f2.png"),
        (lambda m: Image.new("L", (32, 24)).save(m / "f2.png"), "f2.png is for pictures of 32x24"),
        (lambda m: Image.new("L", (64, 48)).save(m / "f9.png"), "f9.png labels a frame that"),
    ],
)
def test_masks_that_do_not_fit_leave_the_old_outputs(spoil, message, convert, tmp_path):
    masks = scene.save_masks(tmp_path / "m", np.zeros((COUNT, 48, 64), np.uint8), "f{}.png")
    convert(masks=masks)
    spoil(masks)
    before = {path: path.stat().st_ino for path in tmp_path.rglob("*")}
    with pytest.raises(fe.FraceventError, match=message):
        convert(masks=masks)
    assert before == {path: path.stat().st_ino for path in tmp_path.rglob("*")}


@pytest.mark.parametrize(
    "layout", ["flo", "pfm", "npy", "npy by axis", "kitti", "dsec", "dsec without times"]
)
def test_every_layout_gives_the_same_flow(layout, convert, tmp_path):
    valid = np.arange(WIDTH) < 50
    truth = [scene.true_flow(n, n + 1) for n in range(COUNT - 1)]
    for n, flow in enumerate(truth):
        if layout == "flo":
            scene.save_flo(tmp_path / "f" / f"f{n}.flo", np.where(valid[:, None], flow, 1e10))
        elif layout == "pfm":
            scene.save_pfm(tmp_path / "f" / f"f{n}.pfm", np.where(valid[:, None], flow, np.nan))
        elif layout.startswith("npy"):
            (tmp_path / "f").mkdir(exist_ok=True)
            known = np.where(valid[:, None], flow, np.nan)
            np.save(
                tmp_path / "f" / f"f{n}", known if layout == "npy" else known.transpose(2, 0, 1)
            )
        else:
            place = tmp_path / ("f" if layout == "kitti" else "f/forward") / f"{n:06d}.png"
            scene.save_flow_png(place, flow, 64 if layout == "kitti" else 128, valid)
    if layout == "dsec":
        write(
            tmp_path / "f/forward_timestamps.txt", "# a, b\n0, 40000\n40000, 80000\n80000, 120000"
        )
    assert convert(flow=tmp_path / "f").labels["flow_source"] == "given"
    flows, kept, _ = load_dsec(tmp_path / "a_flow")
    np.testing.assert_array_equal(flows, truth)
    assert (kept == valid).all()


def test_flow_that_does_not_fit(convert, tmp_path):
    for n in (0, 2):
        scene.save_flow_png(tmp_path / "forward" / f"{n}.png", scene.true_flow(n, n + 1), 128)
    with pytest.raises(fe.FraceventError, match=r"has no flow for .*f1\.png"):
        convert(flow=tmp_path / "forward")
    write(tmp_path / "forward_timestamps.txt", "0, 40000\n80000, 120000\n")
    convert(flow=tmp_path / "forward")  # DSEC has flow only for some of its intervals
    assert load_dsec(tmp_path / "a_flow")[1].all((1, 2)).tolist() == [True, False, True]
    write(tmp_path / "forward_timestamps.txt", "0, 50000\n50000, 100000\n")
    with pytest.raises(fe.FraceventError, match="are not those of the frames"):
        convert(flow=tmp_path / "forward")
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut" / "0.flo").write_bytes(b"PIEH" + bytes([64, 0, 0, 0, 48, 0, 0, 0, 0]))
    with pytest.raises(fe.FraceventError, match=r"0\.flo: it has 13 bytes"):
        convert(flow=tmp_path / "cut")


def test_dsec_flow_is_not_taken_for_kittis(tmp_path):
    ramp = np.tile(np.arange(64, dtype=np.uint8) * 3, (48, 1))
    frames = save_frames(tmp_path / "frames", [ramp + 12, ramp])
    scene.save_flow_png(tmp_path / "f.png", np.full((48, 64, 2), [4.0, 0]), 128)
    with pytest.raises(fe.FraceventError, match="far better as DSEC"):
        fe.convert(frames, tmp_path / "a.h5", fps=10, flow=tmp_path / "f.png")
