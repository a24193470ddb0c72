"""Every route takes `realistic` unless it is given another sensor."""

import json
import re
import shlex

import numpy as np
import pytest

import fracevent_cli as fe
from tests.support import ROOT, assert_same_events, clip_frames, clip_path, encode, fracevent


@pytest.fixture
def frames(tmp_path):
    scene = clip_frames("bigbuckbunny.mp4")[20, ::4, ::4]
    frames = np.stack([scene[60:124, 100 + shift : 196 + shift] for shift in range(0, 18, 3)])
    encode(tmp_path / "pan.mkv", frames)
    return frames


def test_every_route_takes_realistic(tmp_path, frames):
    expected = fe.simulate(frames, fps=25, sensor="realistic")
    assert len(expected) != len(fe.simulate(frames, fps=25, sensor="davis346"))
    assert_same_events(fe.simulate(frames, fps=25), expected)
    fe.convert(tmp_path / "pan.mkv", tmp_path / "python.h5")
    fracevent("convert", "pan.mkv", cwd=tmp_path, check=True)
    fracevent("batch", "pan.mkv", "-o", "out", cwd=tmp_path, check=True)
    for name in ("python.h5", "pan.h5", "out/pan.h5"):
        assert_same_events(fe.open_events(tmp_path / name).read(), expected)


def test_the_dataset_takes_realistic(tmp_path, frames):
    def sample(**sensor):
        dataset = fe.EventDataset.from_videos(tmp_path / "pan.mkv", window=2, bins=3, **sensor)
        dataset.set_epoch(0)
        return dataset[1]["voxels"]

    np.testing.assert_array_equal(sample(), sample(sensor="realistic"))
    assert not np.array_equal(sample(), sample(sensor="davis346"))


def test_the_summary_names_the_sensor(tmp_path, frames):
    result = fracevent("convert", "pan.mkv", cwd=tmp_path, check=True)
    assert result.stdout.endswith("with sensor realistic\n")
    flags = "--sensor", "davis240", "--json", "--overwrite"
    result = fracevent("convert", "pan.mkv", *flags, cwd=tmp_path, check=True)
    assert json.loads(result.stdout)["sensor"] == "davis240" and "realistic" not in result.stderr


def test_the_changelogs_command_gives_the_papers_count(tmp_path):
    changelog = (ROOT / "CHANGELOG.md").read_text()
    flags = shlex.split(
        re.search(r"fracevent convert clip.mp4 (--sensor davis346.*)", changelog)[1]
    )
    command = "convert", clip_path("bigbuckbunny.mp4"), *flags, "--max-frames", 60, "--json"
    summary = json.loads(fracevent(*command, cwd=tmp_path, check=True).stdout)
    assert summary["events"] == pytest.approx(1_923_305, rel=1e-4)
