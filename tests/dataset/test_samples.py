"""What the keywords put into a sample, from simulated and from stored events."""

import itertools
import pickle
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import fracevent_cli as fe
from fracevent_cli.dataset import frame_reader
from tests.batch.support import batch
from tests.labels import scene
from tests.support import assert_same_events, clip_frames, encode, noise_frames

AUGMENTED = {"random_crop": (30, 24), "flip": True, "speed": (0.5, 2), "windows_per_clip": 8}
# With equal thresholds, a pixel that returns to its first value would just touch a level.
IDEAL = {"sensor": "ideal", "threshold": (0.31, 0.27)}
LABELS = {"boxes": "auto", "masks": "masks", "flow": "flow"}


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """A block that slides, with all its labels, and a batch of it in `out`."""
    folder = tmp_path_factory.mktemp("labelled")
    scene.make_sequence(folder / "clip", 12)
    scene.save_masks(folder / "masks", [scene.block(n, 0, scene.OBJECT) for n in range(12)])
    for number in range(11):
        scene.save_flo(folder / f"flow/{number}.flo", scene.true_flow(number, number + 1))
    batch(folder / "clip/img1", folder / "out", **IDEAL)
    return folder


@pytest.fixture(params=["from_videos", "from_batch"])
def make(request, labelled, monkeypatch):
    monkeypatch.chdir(labelled)
    if request.param == "from_batch":
        return lambda **keywords: fe.EventDataset.from_batch("out", **keywords)
    return lambda **keywords: fe.EventDataset.from_videos("clip/img1", **IDEAL, **keywords)


def test_a_sequence_is_its_windows(make):
    single, sequence = make(window=2, **LABELS), make(window=2, sequence=2, **LABELS)
    assert (len(single), len(sequence)) == (5, 2)
    sample, parts = sequence[1], [single[2], single[3]]
    for events, part in zip(sample["events"], parts, strict=True):
        assert_same_events(events, part["events"])
    for key in ("flow", "flow_valid", "cut"):
        np.testing.assert_array_equal(sample[key], [part[key] for part in parts])
    for key in ("frames", "times", "masks"):
        np.testing.assert_array_equal(sample[key], [*parts[0][key], *parts[1][key][1:]])
    grids = make(window=2, sequence=2, bins=3)[1]["voxels"]
    np.testing.assert_array_equal(grids, [make(window=2, bins=3)[n]["voxels"] for n in (2, 3)])


def test_all_four_representations(make):
    sample = make(window=3)[1]
    events, (start, *_, end) = sample["events"], sample["times"]
    span = {"start": start, "end": end + 1e-12}
    for kind, bins, expected in (
        ("voxel", None, events.voxel_grid(5, **span)),
        ("histogram", 3, events.stacked_histogram(3, **span)),
        ("count", None, events.count_image()),
        ("time-surface", None, events.time_surface(end=span["end"])),
    ):
        tensor = make(window=3, represent=kind, bins=bins)[1]["tensor"]
        np.testing.assert_allclose(tensor, expected, atol=1e-5, strict=True)


def test_crop_flip_and_speed_change_frames_and_events_alike(make):
    whole, draws = make(window=None)[0], []
    for sample in make(window=3, **AUGMENTED):
        x, y, flip, speed = (sample["draw"][key] for key in ("crop_x", "crop_y", "flip", "speed"))
        first = round(sample["times"][0] * speed * 25)
        np.testing.assert_allclose(sample["times"] * speed, whole["times"][first : first + 4])
        frames = whole["frames"][first : first + 4, y : y + 24, x : x + 30]
        np.testing.assert_array_equal(sample["frames"], frames[..., ::-1] if flip else frames)
        # An ideal pixel is as quick at any speed.
        start, end = whole["times"][[first, first + 3]] + 1e-6
        counts = whole["events"].between(start, end).count_image()[:, y : y + 24, x : x + 30]
        events = sample["events"]
        np.testing.assert_array_equal(events.count_image(), counts[..., ::-1] if flip else counts)
        assert (events.t > sample["times"][0]).all()
        assert (events.t <= sample["times"][-1] + 1e-6).all()
        draws.append((x, y, flip, speed))
    assert all(len({*column}) > 1 for column in zip(*draws, strict=True))


def test_a_faster_clip_is_simulated_at_its_new_speed(tmp_path):
    np.save(tmp_path / "a.npy", noise_frames())
    dataset = fe.EventDataset.from_videos(tmp_path / "a.npy", fps=25, window=None, speed=(8, 8))
    assert_same_events(dataset[0]["events"], fe.simulate(noise_frames(), fps=200), seconds=1e-9)


def test_flipped_and_cropped_labels_still_cover_their_events(make):
    seen = 0
    for sample in make(window=2, **LABELS, **AUGMENTED):
        events, boxes, masks = sample["events"], sample["boxes"], sample["masks"] == scene.OBJECT
        np.testing.assert_array_equal(masks, sample["frames"] > 0.5)
        assert masks.any(0)[events.y, events.x].all()
        ticks = np.rint(sample["times"] * 1e6)
        assert boxes["t"].tolist() == ticks[masks.any((1, 2))].tolist()
        for box in boxes:
            rows, columns = np.nonzero(masks[ticks.searchsorted(box["t"])])
            around = columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1
            assert [box[name] for name in "xywh"] == [*around]
            assert (box["track_id"], boxes.itemsize) == (7, 40)
        step = 2 * scene.STEP * (-1 if sample["draw"]["flip"] else 1, 1)
        assert (step == sample["flow"][:, masks[0]].T).all() and sample["flow_valid"].all()
        seen += len(boxes) == 3 and scene.share_inside(events, boxes) == 1
    assert seen >= 4


def test_a_stills_flow_and_boxes_follow_its_own_path(tmp_path):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((48, 64)), 2)
    ground = np.interp(texture, (texture.min(), texture.max()), (10, 120)).astype(np.uint8)
    # A sharp edge's resampling error would hide a step of a fraction of a pixel.
    picture = ndimage.gaussian_filter(np.maximum(ground, scene.block(5, 0, 250)), 1)
    Image.fromarray(picture).save(tmp_path / "a.png")
    (tmp_path / "a.csv").write_text("frame,x,y,w,h\n0,22,19,14,10\n")
    keywords = {"motion": "random", "window": 8, "flow": True, "boxes": tmp_path / "a.csv"}
    keywords |= AUGMENTED | {"random_crop": (56, 44)}
    for sample in fe.EventDataset.from_videos(tmp_path / "a.png", warm_up=1, **keywords):
        earlier, later = sample["frames"][[0, -1]]
        moved = ndimage.map_coordinates(later, np.indices(later.shape) + sample["flow"][::-1])
        inner = np.s_[5:-5, 5:-5]
        assert np.abs(moved - earlier)[inner].mean() < 0.25 * np.abs(later - earlier)[inner].mean()
        box, (rows, columns) = sample["boxes"][-1], np.nonzero(later > 0.75)
        centre = box["x"] + box["w"] / 2, box["y"] + box["h"] / 2
        assert centre == pytest.approx((columns.mean() + 0.5, rows.mean() + 0.5), abs=0.7)


def test_a_batch_gives_its_own_labels_without_decoding(labelled, tmp_path, monkeypatch):
    batch(labelled / "clip/img1", tmp_path, masks=labelled / "masks", resize=(32, 24))
    assert "masks" not in fe.EventDataset.from_batch(tmp_path)[0]
    dataset = fe.EventDataset.from_batch(tmp_path, masks=True, frames=False)
    dataset[0]
    monkeypatch.delattr(frame_reader.SourceReader, "_pictures")
    masks = pickle.loads(pickle.dumps(dataset))[6]["masks"]
    np.testing.assert_array_equal(masks[1], scene.block(7, 0, scene.OBJECT)[1::2, 1::2])


def test_a_batch_seeks_to_its_frames_and_knows_its_cuts(tmp_path, monkeypatch):
    frames = np.ascontiguousarray(clip_frames("bikes.mp4")[62:92, :256:8, ::10])
    frames = frames[np.arange(36) * 5 // 6]
    batch(encode(tmp_path / "a.mkv", frames), tmp_path / "out", repeats="drop")
    monkeypatch.delattr(frame_reader, "open_any_source")
    dataset = fe.EventDataset.from_batch(tmp_path / "out", window=6)
    assert [sample["cut"] for sample in dataset] == [False, False, True, False, False]
    numbers = np.rint(dataset[3]["times"] * 25).astype(int)
    assert numbers.tolist() == [*range(18, 25)]
    np.testing.assert_allclose(dataset[3]["frames"], frames[numbers] / 255, rtol=1e-6)


def test_classes_are_numbered_alike_in_every_split(tmp_path):
    np.savez(tmp_path / "a.npz", frames=noise_frames(2), timestamps=[0, 0.04])
    rows = [("10", "train"), ("2", "train"), ("10", "test"), ("", "test")]
    lines = [f"{shutil.copy(tmp_path / 'a.npz', tmp_path / f'{n}.npz')}" for n in range(4)]
    lines = [",".join([path, *row]) for path, row in zip(lines, rows, strict=True)]
    (tmp_path / "list.csv").write_text("\n".join(["path,class,split", *lines]))
    test = fe.EventDataset.from_videos(tmp_path / "list.csv", where={"split": "test"})
    assert (test.classes, [sample["label"] for sample in test]) == (["2", "10"], [1, -1])
    plain = fe.EventDataset.from_videos(tmp_path / "a.npz")
    assert plain.classes == [] and "label" not in plain[0]


def test_a_folder_of_classes_of_pictures_gives_pairs(tmp_path):
    for (name, number), picture in zip(
        itertools.product(("dog", "cat"), (0, 1)), noise_frames(), strict=False
    ):
        (tmp_path / name).mkdir(exist_ok=True)
        Image.fromarray(picture).save(tmp_path / name / f"{number}.png")
    keywords = {"motion": "saccade", "window": None, "represent": "count", "warm_up": 0}
    dataset = fe.EventDataset.from_videos(
        tmp_path, transform=lambda sample: (sample["tensor"], sample["label"]), **keywords
    )
    assert dataset.classes == ["cat", "dog"]
    assert [(tensor.shape, label) for tensor, label in dataset] == [
        ((2, 12, 16), label) for label in (0, 0, 1, 1)
    ]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"sequence": 2, "window": None}, "window is None"),
        ({"sequence": 0}, "sequence is 0"),
        ({"warm_up": -1}, "warm_up is -1"),
        ({"random_crop": 8}, "two numbers"),
        ({"random_crop": (65, 8)}, "64x48, so a random_crop of 65x8"),
        ({"speed": (2, 1)}, "in that order"),
        ({"speed": (0, 1)}, "from 0.001"),
        ({"represent": "voxels"}, "time-surface"),
        ({"represent": "count", "bins": 2}, "Drop bins"),
        ({"transform": 3}, "function"),
        ({"vary": {"off_ratio": (0, 1)}}, "above 0"),
        ({"vary": {"off_ratio": (1, 2), "model.theta_off": (1, 2)}}, "Keep one"),
        ({"boxes": True, "label_rate": 50}, "Drop label_rate"),
        ({"masks": ""}, "masks"),
    ],
)
def test_bad_keywords_are_explained(keywords, cause, labelled):
    with pytest.raises(fe.FraceventError, match=cause):
        fe.EventDataset.from_videos(labelled / "clip/img1", **keywords)[0]


def test_a_batch_of_tensors_is_refused(labelled, tmp_path):
    batch(labelled / "clip/img1", tmp_path, represent="count")
    with pytest.raises(fe.FraceventError, match="without --represent"):
        fe.EventDataset.from_batch(tmp_path)
