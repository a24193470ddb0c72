import sys

import pytest

from tests.support import clip_path, fracevent, loop_clip, peak_megabytes


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", ["h5", "npz", "txt"])
def test_memory_is_small_and_flat_at_720p(tmp_path, clip, name):
    output = tmp_path / f"events.{name}"
    fracevent("convert", clip, "-o", output, cwd=tmp_path, check=True)  # compiles the kernels
    short, long = (
        peak_megabytes("convert", video, "-o", output, "--overwrite", "--quiet")
        for video in (
            clip_path("bigbuckbunny.mp4"),
            loop_clip("bigbuckbunny.mp4", 10, tmp_path / "long.mp4"),
        )
    )
    output.unlink()
    print(f"\n{short=:.0f} MB {long=:.0f} MB")
    assert 100 < short < 500
    assert long < min(1.1 * short, 500)
