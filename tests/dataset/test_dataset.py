import inspect
import json
import os
import pickle
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.core.types import Events
from tests.batch.support import batch
from tests.support import PAPER, assert_same_events, noise_frames, read_events

VARY = {"model.theta_on": (0.2, 0.6)}
NOISY = {"effects.shot_hz": 5, "effects.delay": 0.002, "effects.jitter": 0.002}


def test_windows_add_up_to_the_clip(videos, out):
    batch(videos / "list.csv", out, crop=(2, 0, 8, 6))
    stored = fe.EventDataset.from_batch(out, window=2, where={"split": "test"})
    samples = list(stored)
    assert len(samples) == len(stored) == 3
    parts = [Events(*(getattr(s["events"], name) for name in "xytp")) for s in samples]
    assert_same_events(Events.join(parts), read_events(out / "a/one.h5"))
    last = stored[-1]
    assert (last["clip"], last["columns"]) == ("a/one.mkv", {"class": "a", "split": "test"})
    np.testing.assert_allclose(last["frames"], noise_frames(7)[4:, :6, 2:10] / 255, rtol=1e-6)
    np.testing.assert_allclose(last["times"], [0.16, 0.2, 0.24])
    grid = fe.EventDataset.from_batch(out, window=2, bins=3, frames=False)[2]
    assert grid.keys() == {"clip", "columns", "draw", "times", "voxels", "cut", "label"}
    assert grid["voxels"].shape == (3, 6, 8)
    assert grid["voxels"].sum() == pytest.approx(last["events"].p.sum(), abs=1e-3)


@pytest.mark.parametrize("windows_per_clip", [None, 2])
def test_no_window_is_the_whole_clip(videos, out, windows_per_clip):
    batch(videos / "a", out)
    shape = {"window": None, "windows_per_clip": windows_per_clip}
    for dataset in (
        fe.EventDataset.from_batch(out, **shape),
        fe.EventDataset.from_videos(videos / "a", **PAPER | shape),
    ):
        assert len(dataset) == 2 * (windows_per_clip or 1)
        assert_same_events(dataset[-1]["events"], read_events(out / "two.h5"))
        assert len(dataset[-1]["frames"]) == len(dataset[-1]["times"]) == 7


@pytest.mark.parametrize(
    "options", [{}, {"overrides": NOISY, "interpolate": 2, "label_noise": True}]
)
def test_an_epoch_on_demand_is_a_copy_of_a_batch(videos, out, options):
    clip = videos / "a/one.mkv"
    batch(clip, out, vary=["model.theta_on=0.2:0.6"], copies=2, seed=4, **options)
    stored = fe.EventDataset.from_batch(out, window=3)
    fresh = fe.EventDataset.from_videos(clip, vary=VARY, seed=4, window=3, **PAPER | options)
    for epoch in (0, 1):
        fresh.set_epoch(epoch)
        for place, sample in enumerate(pickle.loads(pickle.dumps(fresh))):
            expected = stored[2 * epoch + place]
            assert_same_events(sample["events"], expected["events"])
            np.testing.assert_array_equal(sample["frames"], expected["frames"])
            np.testing.assert_array_equal(sample["events"].noise, expected["events"].noise)
            assert sample["draw"] == expected["draw"]
    assert stored[0]["draw"] != stored[2]["draw"]


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_loaders_give_the_same_samples(videos, out, method):
    from torch.utils.data import ConcatDataset, DataLoader

    batch(videos / "list.csv", out, vary=["model.theta_on=0.2:0.6"])
    shape = {"window": 2, "bins": 3, "windows_per_clip": 1, "seed": 1}
    parts = [
        fe.EventDataset.from_videos(videos / "list.csv", vary=VARY, **shape),
        fe.EventDataset.from_batch(out, **shape),
        fe.EventDataset.from_videos(
            videos / "list.csv", vary=VARY, warm_up=1, flip=True, speed=(1, 2), **shape
        ),
    ]
    both, epochs = ConcatDataset(parts), []
    loader = DataLoader(
        both, 2, num_workers=2, multiprocessing_context=method, persistent_workers=True, timeout=120
    )
    for epoch in (0, 1):
        for part in parts:
            part.set_epoch(epoch)
        batches = list(loader)
        expected = [both[n] for n in range(12)]
        for key in ("voxels", "frames", "times", "cut", "label"):
            loaded = np.concatenate([items[key].numpy() for items in batches])
            np.testing.assert_array_equal(loaded, [sample[key] for sample in expected])
        assert list(batches[0]["columns"]["split"]) == ["test", "train"]
        epochs.append(batches[0]["voxels"])
    assert not epochs[0].equal(epochs[1])


def test_pytorch_is_not_imported(videos):
    code = "import sys, fracevent_cli as fe; fe.EventDataset.from_videos('a')[0]; "
    code += "print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=videos) == b"False\n"


def test_refusals(tree, out):
    with pytest.raises(fe.FraceventError, match="no finished batch"):
        fe.EventDataset.from_batch(out)
    with pytest.raises(fe.FraceventError, match="no clip has"):
        fe.EventDataset.from_videos(tree, where={"split": "val"})
    with pytest.raises(fe.FraceventError, match="window is 0"):
        fe.EventDataset.from_videos(tree, window=0)
    with pytest.raises(fe.FraceventError, match="only 7 frames"):
        fe.EventDataset.from_videos(tree, window=7, windows_per_clip=1)[0]
    batch(tree / "a", out)
    (tree / "a/one.mkv").unlink()
    with pytest.raises(fe.FraceventError, match="frames=False"):
        fe.EventDataset.from_batch(out)[0]


def test_a_copy_is_accepted_and_a_replacement_of_the_same_size_is_not(tmp_path):
    (home := tmp_path / "home").mkdir()
    np.save(home / "a.npy", noise_frames())
    batch(home / "a.npy", home / "out", fps=25)
    copy = shutil.copytree(home, tmp_path / "copy", copy_function=shutil.copyfile)
    expected = fe.EventDataset.from_batch(home / "out")[0]["events"]
    assert_same_events(fe.EventDataset.from_batch(copy / "out")[0]["events"], expected)

    np.save(copy / "a.npy", noise_frames(seed=1))
    with pytest.raises(fe.FraceventError, match=r"a\.npy has changed"):
        fe.EventDataset.from_batch(copy / "out")[0]
    with h5py.File(copy / "out/a.h5", "r+") as file:
        file["events/p"][0] *= -1
    with pytest.raises(fe.FraceventError, match=r"a\.h5 has changed"):
        fe.EventDataset.from_batch(copy / "out", frames=False)[0]


def test_a_copied_batch_without_checksums_opens_with_a_warning(clip, out, caplog):
    batch(clip, out)
    for journal in out.glob("manifest.d/*.jsonl"):
        entry = json.loads(journal.read_text())
        del entry["input_checksum"], entry["output_checksum"]
        journal.write_text(json.dumps(entry) + "\n")
    assert len(fe.EventDataset.from_batch(out)[0]["events"]) and "copied" not in caplog.text
    os.utime(clip, (0, 0))
    assert len(fe.EventDataset.from_batch(out)[0]["events"]) and "copied" in caplog.text


def test_each_epoch_has_new_noise_and_the_first_is_converts(clip):
    dataset = fe.EventDataset.from_videos(clip, window=5, overrides={"effects.shot_hz": 20})
    expected = fe.simulate(noise_frames(), fps=25, overrides={"effects.shot_hz": 20})
    assert_same_events(dataset[0]["events"], expected)
    dataset.set_epoch(1)
    assert not np.array_equal(dataset[0]["events"].t, expected.t)


@pytest.mark.parametrize("make", [fe.EventDataset.from_batch, fe.EventDataset.from_videos])
def test_help_explains_every_keyword(make):
    headings = (line.partition(" : ") for line in inspect.getdoc(make).splitlines())
    explained = {name for names, colon, _ in headings if colon for name in names.split(", ")}
    assert explained == inspect.signature(make).parameters.keys()
