import h5py
import numpy as np
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.pipeline.preview import View, preview
from tests.labels import scene
from tests.support import save_frames

TEAL = (0, 175, 185)


@pytest.mark.parametrize("format", ["h5", "event-utils"])
def test_arrows_have_the_length_and_direction_of_known_flow(format, tmp_path):
    """Only a patch of 12x12 pixels has known flow: 8 to the right and 4 up."""
    clip = save_frames(tmp_path / "clip", scene.pictures(range(4)))
    vectors = np.full((scene.HEIGHT, scene.WIDTH, 2), 1e10)
    vectors[20:32, 20:32] = 8, -4
    for number in range(3):
        scene.save_flo(tmp_path / f"flow/{number}.flo", vectors)
    fe.convert(clip, tmp_path / "a.h5", fps=25, flow=tmp_path / "flow", format=format)
    preview(tmp_path / "a.h5", tmp_path / "a.png", View(0.03, 0.05, layout="events"))
    picture = np.asarray(Image.open(tmp_path / "a.png").convert("RGB"))
    y, x = np.array(np.nonzero((picture == TEAL).all(2))) * scene.WIDTH / picture.shape[1]
    left = top = 20
    if format == "event-utils":  # whose flow lies on another frame's grid
        with h5py.File(tmp_path / "a.h5") as file:
            top, left = np.argwhere(file["flow_valid/flow000000001"]).min(0)
    assert [x.min(), y.max()] == pytest.approx([left + 1, top + 11], abs=2)  # the tails
    assert [x.max(), y.min()] == pytest.approx([left + 11 + 8, top + 1 - 4], abs=2)  # the tips
