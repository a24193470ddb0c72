"""`--flow auto` finds a dataset's true flow, and estimates only where there is none."""

import cv2
import h5py
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from tests.batch.support import batch, rows
from tests.labels import scene
from tests.labels.scene import load_dsec
from tests.support import save_frames

TRUTH = [scene.true_flow(n, n + 1) for n in range(3)]


def save_npy(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, array)


def convert(frames, output, flow="auto"):
    summary = fe.convert(
        frames, output / "out.h5", fps=10, flow=flow, sensor="ideal", overwrite=True
    )
    return summary.labels["flow_source"], *load_dsec(output / "out_flow")[:2]


@pytest.fixture
def tartanair(tmp_path):
    for side in ("left", "right"):
        frames = scene.pictures(range(4))
        save_frames(tmp_path / f"P000/image_{side}", frames, f"{{:06d}}_{side}.png")
    for n, flow in enumerate(TRUTH):
        pair = tmp_path / f"P000/flow/{n:06d}_{n + 1:06d}"
        save_npy(pair.with_name(f"{pair.name}_flow"), flow)
        save_npy(pair.with_name(f"{pair.name}_mask"), np.tile(np.arange(64) // 60 * 100, (48, 1)))
    return tmp_path / "P000"


def test_tartanair(tartanair, tmp_path):
    source, flows, valid = convert(tartanair / "image_left", tmp_path)
    np.testing.assert_array_equal(flows, TRUTH)
    assert source == "given" and (valid == (np.arange(64) < 60)).all()


def test_flow_that_may_be_there_is_not_estimated(tartanair, tmp_path):
    with pytest.raises(fe.FraceventError, match=r"flow may hold the true flow.*--flow estimate"):
        convert(tartanair / "image_right", tmp_path)
    assert convert(tartanair / "image_right", tmp_path, "estimate")[0] == "estimated"
    frames = save_frames(tmp_path / "frames/rgb/Camera_0", scene.pictures(range(2)))
    (flow := tmp_path / "frames/forwardFlow/Camera_0").mkdir(parents=True)  # as in Virtual KITTI
    cv2.imwrite(str(flow / "flow_00000.png"), np.full((48, 64, 3), 2**15, np.uint16))
    with pytest.raises(fe.FraceventError, match="forwardFlow may hold"):
        convert(frames, tmp_path)
    with pytest.raises(fe.FraceventError, match="does not mark valid pixels"):
        convert(frames, tmp_path, flow)


def test_flying_things(tmp_path):
    (frames := tmp_path / "frames_cleanpass/TRAIN/A/0000/left").mkdir(parents=True)
    flows = tmp_path / "optical_flow/TRAIN/A/0000"
    for n, picture in enumerate(scene.pictures(range(4))):
        Image.fromarray(picture).save(frames / f"{n + 6:04d}.png")
        for way, later in (("Future", n + 1), ("Past", n - 1)):
            name = f"into_{way.lower()}/left/OpticalFlowInto{way}_{n + 6:04d}_L.pfm"
            scene.save_pfm(flows / name, scene.true_flow(n, later))
    np.testing.assert_array_equal(convert(frames, tmp_path)[1], TRUTH)
    with pytest.raises(fe.FraceventError, match="holds no forward flow"):
        convert(frames, tmp_path, flows / "into_past/left")


@pytest.mark.parametrize(
    ("vector", "message"), [((0, 4), "with y before x"), ((-4, 0), "in the opposite direction")]
)
def test_an_array_with_another_meaning_is_refused(vector, message, tmp_path):
    ramp = np.tile(np.arange(64, dtype=np.uint8) * 3, (48, 1))
    frames = save_frames(tmp_path / "frames", [ramp + 12, ramp])
    save_npy(tmp_path / "flow/0.npy", np.full((48, 64, 2), vector, np.float32))
    with pytest.raises(fe.FraceventError, match=message):
        convert(frames, tmp_path)


@pytest.mark.parametrize(
    ("name", "content"), [("0.npy", b""), ("0.npy", b"PK\3\4 zip"), ("0.pfm", b"PF\n64 48\n-1\n")]
)
def test_a_broken_file_is_named(name, content, tmp_path):
    frames = save_frames(tmp_path / "frames", scene.pictures(range(2)))
    (tmp_path / "flow").mkdir()
    (tmp_path / "flow" / name).write_bytes(content)
    with pytest.raises(fe.FraceventError, match=f"cannot read .*{name}"):
        convert(frames, tmp_path)


def test_sintels_masks_are_no_clips(tmp_path):
    root = tmp_path / "training"
    for name in ("clean", "final", "invalid", "occlusions", "flow_viz"):
        save_frames(root / name / "alley_1", scene.pictures(range(4)), "frame_{:04d}.png")
    for n, flow in enumerate(TRUTH):
        scene.save_flo(root / f"flow/alley_1/frame_{n:04d}.flo", flow)
    batch(root, tmp_path / "out", fps=24, flow="auto")
    assert sorted(rows(tmp_path / "out")) == ["clean/alley_1.h5", "final/alley_1.h5"]
    np.testing.assert_array_equal(load_dsec(tmp_path / "out/final/alley_1_flow")[0], TRUTH)


def test_kittis_folder_of_pairs(tmp_path):
    root, out = tmp_path / "training", tmp_path / "out"
    for pair, step in enumerate((1, 3, 2)):
        for name in ("image_2", "disp_occ_0", "obj_map"):
            save_frames(root / name, scene.pictures([0, step]), f"{pair:06d}_1{{}}.png")
        if pair < 2:
            scene.save_flow_png(root / f"flow_occ/{pair:06d}_10.png", scene.true_flow(0, step), 64)
    [failure] = batch(root, out, fps=10, flow="auto").failures
    assert "none for 000002_10.png" in failure["error"]
    for pair, step in enumerate((1, 3)):
        flows = load_dsec(out / f"image_2/{pair:06d}_flow")[0]
        np.testing.assert_array_equal(flows, [scene.true_flow(0, step)])
    scene.save_flow_png(root / "flow_occ/000002_10.png", scene.true_flow(0, 2), 64)
    assert not batch(root, out, fps=10, flow="auto").failures


def test_event_utils_has_a_motions_flow_on_each_frames_grid(tmp_path):
    Image.fromarray(scene.block(6, 0, 255)).save(tmp_path / "still.png")
    options = {"motion": "random", "fps": 10, "flow": "auto", "sensor": "ideal", "max_frames": 3}
    fe.convert(tmp_path / "still.png", tmp_path / "a.h5", format="event-utils", **options)
    with h5py.File(tmp_path / "a.h5") as file:
        earlier, later = (file[f"images/image{n:09d}"][:].astype(float) for n in (1, 2))
        moved = file["flow/flow000000002"][:] / 10
    pixels = np.indices(later.shape)[::-1]
    origin = np.average((pixels - moved).reshape(2, -1), 1, later.ravel())
    np.testing.assert_allclose(
        origin, np.average(pixels.reshape(2, -1), 1, earlier.ravel()), atol=0.1
    )
