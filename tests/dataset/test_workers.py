"""A dataset works in a `DataLoader`'s workers, however they are started."""

import pickle
import subprocess
import sys

import h5py
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from tests.batch.support import batch
from tests.labels import scene
from tests.support import assert_same_events, encode, noise_frames

# It runs in a process of its own, so that the state of OpenCV's pool of threads is known.
TRAINING = """
import cv2
import numpy as np

import fracevent_cli as fe


def no_threads(_):
    cv2.setNumThreads(0)


if __name__ == "__main__":
    from torch.utils.data import DataLoader

    dataset = fe.EventDataset.from_videos(
        "clip.npy", fps=25, sensor="realistic", bins=2, flow=True, overrides={"setup.blur": 1}
    )
    dataset.set_epoch(0)
    expected = [dataset[index] for index in range(len(dataset))]
    cv2.setNumThreads(4)
    cv2.resize(np.zeros((1080, 1920, 3), np.uint8), (1000, 700))
    for method, start, threads in [
        ("fork", None, 4),
        ("fork", no_threads, 4),
        ("fork", None, 2),  # the pool would shrink at the next parallel call
        ("spawn", None, 4),
        ("forkserver", None, 4),
    ]:
        cv2.setNumThreads(threads)
        loader = DataLoader(
            dataset, 2, num_workers=1, multiprocessing_context=method, worker_init_fn=start,
            timeout=120,
        )
        [found] = loader
        for key in ("voxels", "flow"):
            assert found[key].any()
            np.testing.assert_array_equal(found[key], [sample[key] for sample in expected])
        print(method)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_workers_give_batches_after_the_parent_has_used_opencvs_threads(tmp_path):
    np.save(tmp_path / "clip.npy", scene.pictures(range(3)))
    (tmp_path / "train.py").write_text(TRAINING)
    done = subprocess.run(
        [sys.executable, "train.py"], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert done.stdout.split() == ["fork"] * 3 + ["spawn", "forkserver"], done.stderr


def test_a_clip_with_more_boxes_than_are_held_in_memory_is_pickled(tmp_path):
    clip = scene.make_sequence(tmp_path / "clip", 3)
    rows = (f"{n % 3 + 1},{n // 3},{n % 50 + 1},5,4,4,1,1,1\n" for n in range(69_000))
    (clip / "gt/gt.txt").write_text("".join(rows))
    dataset = fe.EventDataset.from_videos(clip / "img1", boxes=True)
    expected = dataset[1]["boxes"]
    assert expected["x"].tolist() == [n % 50 for k in (1, 2) for n in range(k, 69_000, 3)]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(dataset))[1]["boxes"], expected)


def _gif(path):
    first, *rest = map(Image.fromarray, noise_frames())
    first.save(path, save_all=True, append_images=rest, duration=40)


def _recording(path):
    with h5py.File(path, "w") as file:
        file["frames"] = noise_frames()


SOURCES = {
    "a.mkv": (lambda path: encode(path, noise_frames()), {}),
    "fields.mkv": (lambda path: encode(path, noise_frames()), {"deinterlace": True}),
    "a.gif": (_gif, {}),
    "a.npz": (lambda path: np.savez(path, noise_frames()), {"fps": 25}),
    "a.h5": (_recording, {"fps": 25, "resize": (8, 6)}),
    "a.png": (Image.fromarray(noise_frames()[0]).save, {"motion": "random", "fps": 50}),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_dataset_that_has_been_used_is_pickled(name, tmp_path):
    save, options = SOURCES[name]
    save(tmp_path / name)
    batch(tmp_path / name, tmp_path / "out", **options)
    for dataset in (
        fe.EventDataset.from_videos(tmp_path / name, flow=True, **options),
        fe.EventDataset.from_batch(tmp_path / "out", flow=True),
    ):
        dataset.set_epoch(0)
        expected = dataset[1]
        sample = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(dataset))[1]))
        assert_same_events(sample["events"], expected["events"])
        np.testing.assert_array_equal(sample["flow"], expected["flow"])
