"""Stored events find their frames by number and size, however their input is read today."""

import json

import h5py
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.pipeline.preview import View, preview
from tests.batch.support import batch
from tests.support import encode, noise_frames, save_frames

FRAMES = noise_frames(8)
SLOWED = ["-metadata", "com.android.capture.fps=240"]


def with_gap(path):
    save_frames(path, [*FRAMES[:4], FRAMES[0], *FRAMES[4:]]).joinpath("4.png").unlink()
    return path


def two_series(path):
    return save_frames(save_frames(path, FRAMES[:4], "a{}.png"), FRAMES[4:], "b{}.png")


def forget(outdir, names):
    """Leave the output and manifest as a release wrote them that read so without these flags."""
    with h5py.File(next(outdir.glob("*.h5")), "r+") as file:
        stored = json.loads(file["metadata/options"][()])
        del file["metadata/options"]
        file["metadata/options"] = json.dumps({k: v for k, v in stored.items() if k not in names})
    (journal,) = (outdir / "manifest.d").glob("*.jsonl")
    entry = json.loads(journal.read_text().splitlines()[-1])
    entry["options"] = {k: v for k, v in entry["options"].items() if k not in names}
    entry |= {"output_checksum": None, "bytes": (outdir / entry["output"]).stat().st_size}
    entry["revision"] += 1
    journal.write_text(json.dumps(entry) + "\n")


@pytest.mark.parametrize(
    ("make", "flags", "always"),
    [
        (lambda path: encode(path.with_suffix(".mkv"), FRAMES, *SLOWED), {"fps": 25}, {}),
        (
            lambda path: encode(path.with_suffix(".mkv"), FRAMES, "-vf", "setsar=2"),
            {"resize": "16x12"},
            {},
        ),
        (with_gap, {"gaps": "even"}, {"fps": 25}),
        (two_series, {"series": "*"}, {"fps": 25}),
        (lambda path: save_frames(path, FRAMES * np.uint16(60)), {"bit_depth": 16}, {"fps": 25}),
    ],
)
def test_an_output_keeps_its_frames(tmp_path, make, flags, always):
    out = tmp_path / "out"
    batch(make(tmp_path / "in"), out, start=0.04, **flags, **always)
    preview(out / "in.h5", tmp_path / "before.png", View(layout="beside"))
    forget(out, flags)

    sample = fe.EventDataset.from_batch(out, frames=True)[4]
    white = 65535 / 60 if "bit_depth" in flags else 255
    np.testing.assert_allclose(np.squeeze(sample["frames"]), FRAMES[5:7] / white, atol=1e-6)
    assert np.diff(sample["times"]) == pytest.approx(0.04)
    preview(out / "in.h5", tmp_path / "after.png", View(layout="beside"))
    np.testing.assert_array_equal(*(Image.open(tmp_path / f"{n}.png") for n in ("before", "after")))
