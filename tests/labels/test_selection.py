"""Which boxes are kept, which times are labelled, and reading both back from the stored files."""

import json

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.core.types import Frame
from fracevent_cli.labels.settings import DROP_REASONS
from fracevent_cli.labels.stored import StoredLabels
from tests.labels import scene
from tests.labels.scene import OBJECT, geometry_of
from tests.labels.test_reading import write
from tests.support import save_frames

# A pedestrian, a car, a small car, a hidden car, a car outside, an ignored car and a bicycle.
OBJECTS = ["9,9,8,20,1,1,1", "9,9,20,8,1,3,0.7", "9,9,20,3,1,3,1", "9,9,20,8,1,3,0.2"]
OBJECTS += ["99,9,20,8,1,3,1", "9,9,20,8,0,3,1", "9,9,20,8,1,4,1"]


@pytest.fixture
def frames(tmp_path):
    return save_frames(tmp_path / "v1", scene.pictures(range(13)), "{:05d}.png")


@pytest.fixture
def crowd(tmp_path):
    rows = [f"{n},{track},{rest}\n" for n in range(1, 14) for track, rest in enumerate(OBJECTS)]
    return write(tmp_path / "gt.txt", "".join(rows))


@pytest.fixture
def sparse(tmp_path):
    """As TAO: frames 0, 6 and 9 are labelled, and the last of them has no objects."""
    images = [{"id": n, "file_name": f"v1/{n:05d}.png"} for n in (0, 6, 9)]
    notes = [{"image_id": n, "track_id": 5, "bbox": [8 + n, 12, 12, 10]} for n in (0, 6)]
    return write(tmp_path / "train.json", {"images": images, "annotations": notes})


def convert(frames, **options):
    output = frames.parent / "a.h5"
    labels = fe.convert(frames, output, fps=25, sensor="ideal", overwrite=True, **options).labels
    return labels, json.loads((frames.parent / "a_labels.json").read_text())


def at(*numbers):
    return [Frame(n / 25, n / 25, np.empty((0, 0)), n) for n in numbers]


@pytest.mark.parametrize("classes", ["Car=0, pedestrian=1", {"Car": 0, 1: 1}])
def test_each_filter_counts_what_it_drops(classes, frames, crowd, tmp_path):
    filters = {"classes": classes, "min_box": 4, "min_visibility": 0.7, "resize": "32x24"}
    labels, _ = convert(frames, boxes=crowd, max_frames=3, **filters)
    assert labels["classes"] == {"0": "Car", "1": "pedestrian"}
    assert (
        np.load(tmp_path / "a_bbox.npy")[["class_id", "track_id"]].tolist() == [(1, 0), (0, 1)] * 3
    )
    dropped = {"ignored": 13, "other_class": 13, "occluded": 13, "outside": 3, "small": 3}
    assert {reason: labels[reason] for reason in DROP_REASONS} == dropped | {"skipped": 40}
    assert (labels["read"], labels["interpolated"], labels["dropped"]) == (91, 0, 85)


def test_a_lower_or_higher_rate_accounts_for_every_box(frames, crowd):
    labels, _ = convert(frames, boxes=crowd, label_rate=10)  # at frames 0, 2.5, 5, 7.5 and 10
    counts = [labels[name] for name in ("read", "interpolated", "boxes", "skipped", "dropped")]
    assert counts == [91, 12, 25, 60, 78]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": "person=0,car=1"}, "'person', which is no class of .*pedestrian"),
        ({"classes": "car=0,3=1"}, "two ids"),
        ({"classes": "car"}, "--classes is 'car'"),
        ({"classes": "car=-1"}, "--classes is"),
        ({"min_visibility": 30}, "--min-visibility is 30"),
    ],
)
def test_wrong_filters_are_refused(options, message, frames, crowd):
    with pytest.raises(fe.FraceventError, match=message):
        convert(frames, boxes=crowd, **options)


def test_visibility_that_is_not_known_cannot_be_filtered(frames, sparse):
    with pytest.raises(fe.FraceventError, match="does not say how visible"):
        convert(frames, boxes=sparse, min_visibility=0.5)


def test_frames_that_are_not_labelled_differ_from_empty_ones(frames, sparse, tmp_path):
    assert convert(frames, boxes=sparse)[1]["box_times_us"] == [0, 240_000, 360_000]
    _, stored = convert(frames, boxes=sparse, label_rate=10)
    assert stored["box_times_us"] == [0, 100_000, 200_000, 300_000]
    boxes = geometry_of(np.load(tmp_path / "a_bbox.npy"))
    assert boxes.tolist() == [[x, 12, 12, 10] for x in (8, 10.5, 13)]


def test_sparse_labels_in_files_and_samples(frames, sparse, tmp_path):
    masks = scene.save_masks(tmp_path / "m", [scene.block(0, 0, OBJECT)] * 13, "{:05d}.png")
    for n in {*range(13)} - {0, 5, 10}:
        (masks / f"{n:05d}.png").unlink()
    labels, stored = convert(frames, masks=masks)
    assert labels["masks"] == 3 and stored["mask_times_us"] == [0, 200_000, 400_000]
    sample = fe.EventDataset.from_videos(frames, fps=25, window=None, boxes=sparse, masks=masks)[0]
    assert sample["box_times"].tolist() == sample["times"][[0, 6, 9]].tolist()
    assert np.flatnonzero(sample["masks_labelled"]).tolist() == [0, 5, 10]
    assert np.flatnonzero(sample["masks"].any((1, 2))).tolist() == [0, 5, 10]
    with pytest.raises(fe.FraceventError, match="no mask for any converted frame"):
        convert(frames, masks=masks, start=0.04, end=0.12)


def test_stored_labels_are_read_without_their_source(frames, sparse, tmp_path):
    masks = scene.save_masks(tmp_path / "m", [scene.block(0, 0, OBJECT)], "{:05d}.png")
    for n in range(12):
        scene.save_flo(tmp_path / "f" / f"{n:05d}.flo", scene.true_flow(n, n + 1))
    _, description = convert(frames, boxes=sparse, masks=masks, flow=tmp_path / "f")
    stored = StoredLabels(tmp_path / "a.h5", ["boxes", "masks", "flow"])
    boxes, ticks = stored.boxes_of(at(5, 10))
    assert boxes[["t", "x"]].tolist() == [(240_000, 14)] and ticks.tolist() == [240_000, 360_000]
    np.testing.assert_array_equal(stored.mask(*at(0)).ids, scene.block(0, 0, OBJECT))
    assert stored.mask(*at(1)) is None
    flow, valid = stored.flow(*at(2, 4))
    is_object = scene.block(2, 0, 1) == 1
    assert valid.all() and (flow[:, is_object].T == 2 * scene.STEP).all()

    del description["box_times_us"]  # as the first descriptions were
    write(tmp_path / "a_labels.json", description)
    boxes, ticks = StoredLabels(tmp_path / "a.h5", ["boxes"]).boxes_of(at(5, 6))
    assert len(boxes) == 1 and ticks.tolist() == [200_000, 240_000]


def test_without_tracks_only_tensors_that_end_at_a_frame_are_labelled(frames, tmp_path):
    rows = "frame,x,y,w,h\n" + "".join(f"{n},{n},5,9,9\n" for n in range(13))
    options = {"represent": "count", "window": 0.1}
    labels, stored = convert(frames, boxes=write(tmp_path / "b.csv", rows), **options)
    assert stored["box_times_us"] == [0, 200_000, 400_000, 480_000] and labels["skipped"] == 9
