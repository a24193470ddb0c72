"""The label files: as other programs load them, and made with the events or not at all."""

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.core import atomic
from fracevent_cli.labels.sidecars import sidecar_paths
from fracevent_cli.pipeline.preview import View, preview
from tests.labels import scene
from tests.labels.scene import OBJECT, geometry_of, load_dsec
from tests.support import clip_frames, save_frames

ALL = {"boxes": "auto", "masks": "auto", "flow": "auto"}


@pytest.fixture(scope="module")
def sequence(tmp_path_factory):
    folder = scene.make_sequence(tmp_path_factory.mktemp("mot") / "walk", 16)
    scene.save_masks(folder / "masks", [scene.block(n, 0, OBJECT) for n in range(16)], "{:06d}.png")
    for n in range(15):
        scene.save_flo(folder / "flow" / f"{n:06d}.flo", scene.true_flow(n, n + 1))
    return folder


@pytest.mark.parametrize(
    ("output", "stem"),
    [("a_td.dat.h5", "a"), ("a_td.h5", "a"), ("a.v2.txt.gz", "a.v2"), ("a_td_b.dat", "a_td_b")],
)
def test_names(output, stem, tmp_path):
    assert sidecar_paths(tmp_path / output)["boxes"] == tmp_path / f"{stem}_bbox.npy"


@pytest.mark.parametrize(
    ("size", "rate", "ending"), [((304, 240), 4, ".dat"), ((320, 180), 30, "")]
)
def test_rvt_and_prophesee_load_it(size, rate, ending, sequence, tmp_path, monkeypatch):
    """By the rules of RVT's preprocess_dataset.py, and of OpenEB's npy_tools.py."""
    monkeypatch.chdir(tmp_path)
    fe.convert(
        sequence / "img1", format="rvt", resize=size, boxes="auto", label_rate=rate, sensor="ideal"
    )
    [labels] = tmp_path.glob("*.npy")
    with labels.open("rb") as file:
        assert npy.read_magic(file) == (1, 0)
        _, is_fortran, dtype = npy.read_array_header_1_0(file)
        boxes = np.fromfile(file, dtype)
    assert not is_fortran and dtype.itemsize == 40
    assert {name: (kind.str, offset) for name, (kind, offset) in dtype.fields.items()} == {
        **{name: ("<f4", 8 + 4 * n) for n, name in enumerate("xywh")},
        **{"t": ("<i8", 0), "class_id": ("<u4", 24), "track_id": ("<u4", 28)},
        "class_confidence": ("<f4", 32),
    }
    np.testing.assert_array_equal(boxes, np.load(labels))
    steps = np.diff(np.unique(boxes["t"]))
    assert (np.diff(boxes["t"]) >= 0).all() and np.abs(steps - 1e6 / rate).max() <= 1

    with h5py.File(labels.name.split("bbox")[0] + f"td{ending}.h5") as file:
        assert labels.name == "walk_bbox.npy"
        assert tuple(file["events"][side][()].item() for side in ("width", "height")) == size
        x, y, t, p = (np.asarray(file["events"][name], "int64") for name in "xytp")
    assert t[0] >= 0 and (np.diff(t) >= 0).all() and {*p.clip(0)} == {0, 1}
    for places, low, side in ((x, "x", "w"), (y, "y", "h")):
        beyond = np.abs(places - np.interp(t, boxes["t"], boxes[low] + boxes[side] / 2))
        assert beyond[t <= boxes["t"][-1]].max() < boxes[side][0] / 2 + 11  # a frame's motion


def test_event_utils_holds_the_flow_as_a_velocity(sequence, tmp_path, caplog):
    fe.convert(sequence, tmp_path / "a.h5", format="event-utils", flow="auto", max_frames=4)
    assert not caplog.records and not (tmp_path / "a_flow").exists()
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["num_flow"] == file["flow"].attrs["num_images"] == len(file["flow"]) == 4
        assert file["flow"].attrs["source"] == "given"
        for n in range(1, 4):
            flow, image = file[f"flow/flow{n:09d}"], file[f"images/image{n:09d}"]
            moved = flow[:].transpose(1, 2, 0) * 0.04
            np.testing.assert_allclose(moved, scene.true_flow(n, n + 1), atol=1e-5)  # where it is
            is_uncovered = scene.block(n - 1, 0, 1) > scene.block(n, 0, 1)
            np.testing.assert_array_equal(file[f"flow_valid/flow{n:09d}"], ~is_uncovered)
            assert all(flow.attrs[key] == image.attrs[key] for key in ("timestamp", "event_idx"))
    fe.convert(sequence, tmp_path / "b.h5", format="event-utils", flow="none", max_frames=4)
    with h5py.File(tmp_path / "b.h5") as file:
        assert file.attrs["num_flow"] == 0


def test_estimated_flow_says_so(tmp_path):
    frames = [clip_frames("bikes.mp4")[50, 60:156, 200 - 2 * n : 328 - 2 * n] for n in range(3)]
    summary = fe.convert(
        save_frames(tmp_path / "f", frames), tmp_path / "a.h5", fps=10, flow="auto"
    )
    flows, valid, _ = load_dsec(tmp_path / "a_flow")
    assert summary.labels["flow_source"] == "estimated" and valid.mean() > 0.9
    assert "estimated" in (tmp_path / "a_labels.json").read_text()
    np.testing.assert_allclose(np.median(flows[valid], 0), [2, 0], atol=0.1)


@pytest.mark.parametrize("window", [None, 0.07, 0.025])
def test_labels_line_up_with_the_tensors(window, sequence, tmp_path):
    fe.convert(sequence, tmp_path / "a.h5", represent="count", window=window, **ALL)
    with h5py.File(tmp_path / "a.h5") as file:
        spans = np.rint(file["spans"][:] * 1e6)
    edges = np.append(spans[:, 0], spans[-1, 1])
    boxes, (flows, _, flow_spans) = np.load(tmp_path / "a_bbox.npy"), load_dsec(tmp_path / "a_flow")
    np.testing.assert_array_equal(boxes["t"], edges)
    np.testing.assert_array_equal(flow_spans, spans)
    np.testing.assert_allclose(boxes["x"], 12 + 2 * edges / 40_000, atol=1e-3)
    masks = [np.array(Image.open(path)) for path in sorted((tmp_path / "a_masks").iterdir())]
    lefts = [mask.any(0).argmax() for mask in masks]
    np.testing.assert_allclose(lefts, boxes["x"], atol=1)  # those of the nearest frame
    for flow, box, (start, end) in zip(flows, geometry_of(boxes), spans, strict=False):
        x, y = (box[:2] + box[2:] / 2).astype(int)
        np.testing.assert_allclose(flow[y, x], scene.STEP * (end - start) / 40_000, atol=0.01)


def test_labels_are_taken_back_if_the_events_fail(sequence, tmp_path, monkeypatch):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def fail(partial, place):
        if place.suffix == ".h5":
            raise OSError(28, "full")
        move(partial, place)

    fe.convert(sequence, tmp_path / "a.h5", max_frames=3, **ALL)
    before = contents()
    move = atomic._move_to_free_name
    monkeypatch.setattr(atomic, "_move_to_free_name", fail)
    for name in ("a.h5", "b.h5"):
        with pytest.raises(fe.FraceventError, match="No space left"):
            fe.convert(sequence, tmp_path / name, overwrite=True, **ALL)
        assert contents() == before


def test_nothing_of_the_users_is_replaced(sequence, tmp_path):
    fe.convert(sequence, tmp_path / "a.h5", **ALL)
    with pytest.raises(fe.FraceventError, match=r"a_bbox\.npy already exists"):
        fe.convert(sequence, tmp_path / "a.npz", boxes="auto")
    with pytest.raises(fe.FraceventError, match="a_masks is also an input"):
        fe.convert(sequence, tmp_path / "a.h5", masks=tmp_path / "a_masks", overwrite=True)
    (notes := tmp_path / "a_flow" / "forward" / "notes.txt").touch()
    fe.convert(sequence, tmp_path / "a.h5", flow="auto", max_frames=3, overwrite=True)
    assert sorted(file.name for file in notes.parent.iterdir())[1:] == ["000001.png", "notes.txt"]
    fe.convert(sequence, tmp_path / "a.h5", masks="auto", max_frames=2, overwrite=True)
    assert len([*(tmp_path / "a_masks").iterdir()]) == 2
    assert [*notes.parent.iterdir()] == [notes] and not (tmp_path / "a_bbox.npy").exists()


def test_a_dry_run_checks_the_labels_and_writes_none(sequence, tmp_path):
    summary = fe.convert(sequence, tmp_path / "a.h5", dry_run=True, **ALL)
    assert len(summary.labels["files"]) == 4 and not [*tmp_path.iterdir()]


@pytest.mark.parametrize("kind", ["png", "gif"])
def test_a_preview_draws_them(kind, sequence, tmp_path):
    fe.convert(sequence, tmp_path / "a.h5", boxes="auto", masks="auto")
    preview(tmp_path / "a.h5", tmp_path / f"a.{kind}", View(0.19, 0.21, layout="events"))
    picture = np.array(Image.open(tmp_path / f"a.{kind}").convert("RGB"))
    zoom = picture.shape[1] / scene.WIDTH
    for colour in ((0, 170, 40), (255, 150, 0)):
        rows, columns = np.nonzero((picture == colour).all(2))
        found = np.array([[columns.min(), rows.min()], [columns.max(), rows.max()]]) / zoom
        np.testing.assert_allclose(
            found, [scene.corner(5), scene.corner(5) + scene.SIDES], atol=0.5
        )
