"""A layout is taken only when the file shows it. Look-alikes give the right boxes or a refusal."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fracevent_cli as fe
from fracevent_cli.labels.boxes import BOX_LAYOUTS, read_boxes
from fracevent_cli.labels.clip import LabelledClip
from tests.batch.support import batch
from tests.labels import scene
from tests.labels.scene import geometry_of
from tests.labels.test_reading import write
from tests.support import encode, save_frames

SIZE = np.array([64, 48, 64, 48])
TRUTH = [(n, 8 + 2 * n, 12, 12, 10) for n in range(6)]  # frame, x, y, w, h
BOXES = [list(row[1:]) for row in TRUTH]


def lines(path, template, truth, head=""):
    """`n` counts from 0, and `n1`, `x1` and `y1` from 1. `shares` are YOLO's."""
    return write(path, head + "".join(template.format(**cells(*row)) + "\n" for row in truth))


def cells(n, x, y, w, h):
    shares = " ".join(f"{value:.6f}" for value in np.array([x + w / 2, y + h / 2, w, h]) / SIZE)
    corners = np.array([x, y, x + w, y + h]) / SIZE
    named = {"n": n, "x": x, "y": y, "w": w, "h": h, "r": x + w, "b": y + h, "shares": shares}
    named |= dict(zip(("left", "top", "right", "bottom"), corners, strict=True))
    return named | {"n1": n + 1, "x1": x + 1, "y1": y + 1}


def each_frame(folder, template, truth, name="{n:06d}.txt"):
    for row in truth:
        lines(folder / name.format(**cells(*row)), template, [row])
    return folder


def coco(path, truth, name="{:06d}.png", **extra):
    images = [{"id": n, "file_name": name.format(n)} for n, *_ in truth]
    notes = [{"image_id": n, "category_id": 1, "bbox": box} | extra for n, *box in truth]
    return write(path, {"images": images, "annotations": notes})


def cvat(path, truth, meta="", shape='box xtl="{x}" ytl="{y}" xbr="{r}" ybr="{b}"'):
    shapes = "".join(f'<{shape} frame="{{n}}" outside="0"/>'.format(**cells(*row)) for row in truth)
    track = f'<track id="0" label="car">{shapes}</track>'
    return write(path, f'<?xml version="1.0"?>\n<annotations>{meta}{track}</annotations>')


KITTI = "{n} 0 Car 0 1 -1.5 {x} {y} {r} {b} 1.5 1.6 3.9 1.0 1.7 12.0 -1.5"
POSE = "0 {shares} 0.2 0.3 2 0.25 0.4 2 0.0 0.0 0"
OUTLINE = "0 {left} {top} {right} {top} {right} {bottom} {left} {bottom}"
WRITERS = {  # by the layout's name, and what tells its variants apart
    "coco": lambda at, truth: coco(at / "c.json", truth),
    "csv": lambda at, truth: lines(at / "b.csv", "{n},{x},{y},{w},{h}", truth, "frame,x,y,w,h\n"),
    "csv in MOT's order": lambda at, truth: lines(
        at / "b.txt", "{n},1,{x},{y},{w},{h}", truth, "frame,id,x,y,w,h\n"
    ),
    "csv of shares": lambda at, truth: lines(
        at / "b.csv",
        "{n:06d}.png,0,{left},{right},{top},{bottom}",
        truth,
        "filename,class_id,XMin,XMax,YMin,YMax\n",
    ),
    "cvat": lambda at, truth: cvat(at / "annotations.xml", truth),
    "fairmot": lambda at, truth: each_frame(at / "l", "0 1 {shares}", truth),
    "kitti": lambda at, truth: lines(at / "0000.txt", KITTI, truth),
    "mot 17": lambda at, truth: lines(at / "gt.txt", "{n1},1,{x1},{y1},{w},{h},1,1,1", truth),
    "mot 15": lambda at, truth: lines(at / "gt.txt", "{n1},1,{x1},{y1},{w},{h},1,-1,-1,-1", truth),
    "mot short": lambda at, truth: lines(at / "gt.txt", "{n1} 1 {x1} {y1} {w} {h}", truth),
    "single-object": lambda at, truth: lines(at / "groundtruth.txt", "{x1},{y1},{w},{h}", truth),
    "visdrone": lambda at, truth: lines(at / "a.txt", "{n1},0,{x},{y},{w},{h},1,4,0,1", truth),
    "yolo": lambda at, truth: each_frame(at / "l", "0 {shares}", truth),
    "yolo tracked": lambda at, truth: each_frame(at / "l", "0 {shares} 1", truth),
    "yolo scored": lambda at, truth: each_frame(at / "l", "0 {shares} 0.9 3", truth),
    "yolo outlines": lambda at, truth: each_frame(at / "l", OUTLINE, truth),
    "yolo-pose": lambda at, truth: each_frame(at / "l", POSE, truth),
}
boxes = st.tuples(*(st.integers(*limits) for limits in [(0, 30), (0, 20), (2, 33), (2, 27)]))


def test_every_layout_has_a_writer_here():
    assert {name.split()[0] for name in WRITERS} == BOX_LAYOUTS.keys()


@pytest.mark.parametrize("variant", WRITERS)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(drawn=st.lists(boxes, min_size=1, max_size=5))
def test_any_reader_gives_the_right_boxes_or_refuses(variant, drawn):
    truth = [(n, *box) for n, box in enumerate(drawn)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = WRITERS[variant](folder, truth)
        pictures = [folder / "clip" / f"{n:06d}.png" for n in range(len(truth))]
        for layout in (None, *BOX_LAYOUTS):
            try:
                found = read_boxes(
                    path, LabelledClip(folder / "clip", pictures, boxes_format=layout)
                )
            except fe.FraceventError as error:
                assert layout not in (None, variant.split()[0]) and "--boxes-format" in str(error)
                continue
            rows = found.table.between(0, 9)
            assert rows["frame"].tolist() == [*range(len(truth))]
            scale = SIZE if found.is_relative else 1
            np.testing.assert_allclose(geometry_of(rows) * scale, drawn, atol=1e-3)


@pytest.fixture
def convert(tmp_path):
    """Makes the footage if it is not there, and returns the boxes and the summary's labels."""

    def convert(name, pictures="{:06d}.png", **options):
        source, frames = tmp_path / name, scene.pictures(range(6))
        if not source.exists():
            encode(source, frames) if source.suffix else save_frames(source, frames, pictures)
        options = {"fps": 25, "sensor": "ideal", "overwrite": True} | options
        labels = fe.convert(source, tmp_path / "out.h5", **options).labels
        return np.load(tmp_path / "out_bbox.npy"), labels

    return convert


def assert_true_boxes(boxes):
    np.testing.assert_allclose(geometry_of(boxes), BOXES, atol=1e-3)
    assert boxes["t"].tolist() == [40_000 * n for n in range(6)]


@pytest.mark.parametrize("points", ["0.2 0.3 0.25 0.4 0.2 0.4", "0.2 0.3 1 0.25 0.4 1 0 0 0"])
def test_keypoints_are_known_by_the_datasets_yaml(points, tmp_path):
    save_frames(tmp_path / "set/images/train", scene.pictures(range(2)))
    each_frame(tmp_path / "set/labels/train", "0 {shares} " + points, TRUTH[:2], "{n}.txt")
    shape = [3, len(points.split()) // 3]
    write(tmp_path / "set/data.yaml", f"kpt_shape: {shape}\nnames:\n  0: person\n")
    batch(tmp_path / "set", tmp_path / "out", boxes="auto", max_frames=2)
    [path] = (tmp_path / "out").rglob("0_bbox.npy")
    np.testing.assert_allclose(geometry_of(np.load(path))[0], BOXES[0], atol=1e-3)


def test_points_that_may_be_a_pose_or_an_outline(convert, tmp_path):
    row = "0 {shares} {left} {top} {right} {bottom} {left} {bottom}"
    path = each_frame(tmp_path / "l", row, TRUTH)
    with pytest.raises(fe.FraceventError, match="yolo or yolo-pose"):
        convert("f", boxes=path)
    assert_true_boxes(convert("f", boxes=path, boxes_format="yolo-pose")[0])


def test_a_batch_sees_new_labels_of_frames_without_leading_zeros(tmp_path):
    save_frames(tmp_path / "in/a", scene.pictures(range(12)))
    for x in (5, 6):
        write(tmp_path / "in/a/gt.txt", f"12,1,{x + 1},5,9,9,1,1,1\n")
        assert batch(tmp_path / "in", tmp_path / "out", fps=25, boxes="auto").converted == 1
        assert np.load(tmp_path / "out/a_bbox.npy")["x"].tolist() == [x]


def test_fairmots_tracks(convert, tmp_path):
    each_frame(tmp_path / "labels_with_ids/seq/img1", "0 4 {shares}", TRUTH)
    boxes, _ = convert("images/seq/img1", boxes="auto")
    assert_true_boxes(boxes)
    assert {*boxes["track_id"]} == {4}


@pytest.mark.parametrize("where", ["auto", "annotations"])
def test_visdrones_classes_and_a_file_for_each_clip(where, tmp_path):
    for name, category in (("uav1", 4), ("uav2", 9)):
        save_frames(tmp_path / "sequences" / name, scene.pictures(range(6)))
        row = f"{{n1}},0,{{x}},{{y}},{{w}},{{h}},1,{category},0,0"
        lines(tmp_path / f"annotations/{name}.txt", row, TRUTH, "1,1,40,30,10,10,0,0,0,0\n")
    where = where if where == "auto" else tmp_path / where
    report = batch(tmp_path / "sequences", tmp_path / "out", fps=25, boxes=where, classes="car=7")
    assert (report.labels["ignored"], report.labels["other_class"]) == (2, 6)
    assert_true_boxes(np.load(tmp_path / "out/uav1_bbox.npy"))


def test_a_trackers_classes_do_not_get_mot17s_names(convert, tmp_path):
    path = lines(tmp_path / "r.txt", "{n1},1,{x1},{y1},{w},{h},0.9,2,-1", TRUTH)
    boxes, labels = convert("f", boxes=path)
    assert labels["classes"] == {} and {*boxes["class_id"]} == {2}


def test_kitti_tracking(convert, tmp_path):
    ignored = "{n} -1 DontCare -1 -1 -10 40 30 50 40 -1000 -1000 -1000 -10 -1 -1 -1\n"
    lines(tmp_path / "label_02/0000.txt", ignored + KITTI, TRUTH)
    boxes, labels = convert("image_02/0000", boxes="auto")
    assert_true_boxes(boxes)
    assert labels["ignored"] == 6 and labels["classes"][str(boxes["class_id"][0])] == "Car"
    assert convert("image_02/0000", boxes="auto", min_visibility=0.9)[1]["occluded"] == 6


def test_lasot(convert, tmp_path):
    home = tmp_path / "cat/cat-1"
    lines(home / "groundtruth.txt", "{x1},{y1},{w},{h}", TRUTH)
    write(home / "full_occlusion.txt", "0,0,1,0,0,0")
    write(home / "out_of_view.txt", "0,0,0,0,0,1")
    boxes, labels = convert("cat/cat-1/img", boxes="auto")
    assert geometry_of(boxes).tolist() == [BOXES[n] for n in (0, 1, 3, 4)]
    assert (labels["classes"], labels["ignored"]) == ({"0": "cat"}, 2)


def test_got_10k_and_its_test_set(convert, tmp_path):
    save_frames(home := tmp_path / "GOT-10k_Train_000001", scene.pictures(range(6)))
    lines(home / "groundtruth.txt", "{x1}.0000,{y1}.0000,{w}.0000,{h}.0000", TRUTH)
    cover = write(home / "cover.label", "8\n8\n2\n8\n8\n8\n")
    write(home / "meta_info.ini", "[METAINFO]\nobject_class: sea lion\n")
    boxes, labels = convert(home.name, boxes="auto", min_visibility=0.5)
    assert (len(boxes), labels["occluded"], labels["classes"]) == (5, 1, {"0": "sea lion"})
    cover.unlink()
    lines(home / "groundtruth.txt", "{x1},{y1},{w},{h}", TRUTH[:1])
    sample = fe.EventDataset.from_videos(home, fps=25, window=None, boxes="auto")[0]
    assert sample["box_times"].tolist() == [0]


def test_otb_with_fewer_rows_than_frames(convert, tmp_path):
    path = write(tmp_path / "David/groundtruth_rect.txt", "9\t13\t12\t10\n11 13 12 10\n")
    with pytest.raises(fe.FraceventError, match=r"not one for each frame.*--first-frame"):
        convert("David/img", boxes="auto")
    assert convert("David/img", boxes=path, first_frame=-2)[0]["t"].tolist() == [120_000, 160_000]


@pytest.mark.parametrize("layout", ["yolo", "coco", "csv", "masks"])
def test_a_counting_that_the_video_does_not_settle(layout, convert, tmp_path):
    def labels(name, truth):
        if layout == "coco":
            return {"boxes": coco(tmp_path / f"{name}.json", truth, "frame_{:06d}.PNG")}
        if layout == "csv":
            row, headings = "{n:04d}.jpg,{x},{y},{w},{h}", "filename,x,y,w,h\n"
            return {"boxes": lines(tmp_path / f"{name}.csv", row, truth, headings)}
        boxes = each_frame(tmp_path / name, "0 {shares}", truth, "frame_{n:06d}.txt")
        if layout == "yolo":
            return {"boxes": boxes}
        masks = scene.save_masks(tmp_path / f"{name}-masks", scene.pictures(range(len(truth) + 1)))
        (masks / "0.png").unlink()
        return {"masks": masks, "boxes": WRITERS["csv"](tmp_path, truth[:5])}

    late = labels("late", TRUTH[1:])
    for part in ({}, {"max_frames": 2}):
        with pytest.raises(fe.FraceventError, match=r"from 0 or 1.*--first-frame"):
            convert("clip.mkv", **late, **part)
    assert convert("clip.mkv", **late, first_frame=0)[0]["t"][0] == 40_000
    assert convert("clip.mkv", **late, first_frame=1)[0]["t"][0] == 0
    if layout != "masks":  # with a label on the last frame, only one counting fits
        assert_true_boxes(convert("clip.mkv", **labels("all", [(n + 1, *b) for n, *b in TRUTH]))[0])


def test_cvats_coco(convert, tmp_path):
    turned = [(n, 20, 20, 24, 6) for n in range(6)]
    coco(tmp_path / "annotations/instances_default.json", turned, attributes={"rotation": 90.0})
    np.testing.assert_allclose(
        geometry_of(convert("images", boxes="auto")[0]), [[29, 11, 6, 24]] * 6
    )
    mask = {"iscrowd": 1, "segmentation": {"counts": [0, 3072], "size": [48, 64]}}
    path = coco(tmp_path / "masks.json", TRUTH, **mask, attributes={"occluded": False})
    assert_true_boxes(convert("images", boxes=path)[0])
    with pytest.raises(fe.FraceventError, match="iscrowd"):
        convert("images", boxes=coco(tmp_path / "crowds.json", TRUTH, **mask))


@pytest.mark.parametrize(
    "shape",
    [
        'box xtl="{x}" ytl="{y}" xbr="{r}" ybr="{b}" rotation="180"',
        'polygon points="{x},{y};{r},{y};{x},{b}"',
        'mask rle="1" left="{x}" top="{y}" width="{w}" height="{h}"',
    ],
)
def test_cvats_tracks(shape, convert, tmp_path):
    boxes, labels = convert("clip.mkv", boxes=cvat(tmp_path / "a.xml", TRUTH, shape=shape))
    assert_true_boxes(boxes)
    assert labels["classes"] == {"0": "car"}


def test_cvat_says_which_video_and_frames_it_labels(convert, tmp_path):
    task = "<start_frame>1</start_frame><stop_frame>3</stop_frame><source>a.mkv</source>"
    path = cvat(tmp_path / "a.xml", TRUTH[1:3], f"<meta><task>{task}</task></meta>")
    convert("a.mkv", boxes="auto")
    assert '"box_times_us": [40000, 80000, 120000]' in (tmp_path / "out_labels.json").read_text()
    with pytest.raises(fe.FraceventError, match="does not label"):
        convert("b.mkv", boxes=path)


def test_cvats_images(convert, tmp_path):
    image = '<image id="{n}" name="{n:06d}.png" width="64" height="48"><tag label="day"/>'
    image += '<box label="car" xtl="{x}" ytl="{y}" xbr="{r}" ybr="{b}"/></image>'
    images = "".join(image.format(**cells(*row)) for row in TRUTH)
    write(tmp_path / "annotations.xml", f"<annotations>{images}</annotations>")
    assert_true_boxes(convert("images", boxes="auto")[0])


def test_boxes_on_every_fifth_frame_are_keyframes(convert, tmp_path):
    path = WRITERS["mot 17"](tmp_path, TRUTH[::5])
    assert_true_boxes(convert("f", boxes=path, label_rate=25)[0])


@pytest.mark.parametrize("heading", ["filename", "video", "source", "video_id"])
def test_a_table_for_two_videos(heading, convert, tmp_path):
    rows = f"{heading},frame,x,y,w,h\na.mkv,0,5,5,10,10\n"
    with pytest.raises(fe.FraceventError, match=r"does not label .*b\.mkv"):
        convert("b.mkv", boxes=write(tmp_path / "a.csv", rows))
    both = write(tmp_path / "both.csv", rows + "b.mkv,0,30,5,10,10\n")
    assert convert("b.mkv", boxes=both)[0]["x"].tolist() == [30]


def test_the_labels_of_a_neighbour_are_refused(convert, tmp_path):
    convert("a", boxes=(path := coco(tmp_path / "c.json", TRUTH, "a/{:06d}.png")))
    with pytest.raises(fe.FraceventError, match="does not label"):
        convert("b", boxes=path)
    convert("a.mkv", boxes=(path := each_frame(tmp_path / "l", "0 {shares}", TRUTH, "a_{n1}.txt")))
    with pytest.raises(fe.FraceventError, match="named after another clip"):
        convert("b.mkv", boxes=path)


def test_files_that_are_named_after_their_own_folder(convert, tmp_path):
    path = each_frame(tmp_path / "label", "0 {shares}", TRUTH, "label_{n}.txt")
    assert_true_boxes(convert("f", boxes=path)[0])


def test_text_in_a_table_changes_no_box(convert, tmp_path):
    rows = "frame\tx\ty\tw\th\tnote\n0\t5.5\t5.5\t10.250\t10.125\tseen by cameras 1,2\n"
    path = write(tmp_path / "a.tsv", rows + "1\t15.125\t5.5\t10.25\t10.5\t\n")
    assert convert("f", boxes=path)[0]["w"].tolist() == [10.25, 10.25]
    path = write(tmp_path / "b.csv", "class,frame,x,y,w,h\ncar,0,5,5,10,10\n#1 fan,1,5,5,10,10\n")
    assert len(convert("f", boxes=path)[0]) == 2


CORNERS = {"images": [{"id": 0, "file_name": "000000.png"}]}
CORNERS["annotations"] = [{"image_id": 0, "bbox": [8, 12, 20, 22], "area": 120}]
REFUSED = {
    "YOLO rows without frame numbers": "1 0.218750 0.354167 0.187500 0.208333 1\n" * 6,
    "line 3 opens a quote": 'frame,x,y,w,h,class\n0,5,5,9,9,car\n1,5,5,9,9,"12 in\n2,5,5,9,9,a\n',
    "shares of the picture": "frame,x,y,w,h\n0,0.2,0.3,0.2,0.2\n",
    "no box is larger than 1": "1 0 0.2 0.3 0.2 0.2\n",
    "mot or visdrone, say so with --boxes-format": "1,1,9,9,9,9,0.9,2,-1,-1\n",
    "is mot, say so": "1,1,9,9,9,9,3\n",
    "is single-object, say so": "8,12,20,22\n",
    "none of the layouts": "1,1,9,9,9,9,1,2,3\n",
    "in none of the layouts": "<annotation><object/></annotation>",
    "has a DOCTYPE": '<!DOCTYPE a [<!ENTITY b "c">]><annotations/>',
    "no element found": "<annotations><track>",
    "is rotated": "frame,x,y,w,h,angle\n0,5,5,9,9,30\n",
    "two corners": CORNERS,
    "lie outside the 64x48": "frame,x,y,w,h\n0,500,300,90,90\n",
    "marks every box": "1,1,9,9,9,9,0,1,1\n",
    "has no boxes": "\n",
    "may be a failed export": "frame,x,y,w,h\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_a_guess_is_refused(message, convert, tmp_path):
    with pytest.raises(fe.FraceventError, match=rf"boxes\.txt.*{message}"):
        convert("f", boxes=write(tmp_path / "boxes.txt", REFUSED[message]))


def test_a_named_layout_confirms_an_empty_file(convert, tmp_path):
    assert not len(convert("f", boxes=write(tmp_path / "gt.txt", ""), boxes_format="mot")[0])
    with pytest.raises(fe.FraceventError, match="must be one of: coco"):
        convert("f", boxes=tmp_path / "gt.txt", boxes_format="voc")


def test_numbered_frames_past_a_missing_picture_are_refused(convert, tmp_path):
    (save_frames(tmp_path / "f", scene.pictures(range(6))) / "2.png").unlink()
    path = WRITERS["mot 17"](tmp_path, TRUTH[:4])
    pictures = sorted((tmp_path / "f").iterdir())
    with pytest.raises(fe.FraceventError, match=r"after .*1\.png are missing"):
        read_boxes(path, LabelledClip(tmp_path / "f", pictures))
