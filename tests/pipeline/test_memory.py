import sys

import pytest

from tests.support import clip_path, fracevent, loop_clip, peak_megabytes


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    ("sensor", "name", "most_megabytes"),
    [
        ("davis346", "h5", 500),
        ("davis346", "npz", 500),
        ("davis346", "txt", 500),
        ("realistic", "h5", 650),
    ],
)
def test_memory_is_small_and_flat_at_720p(tmp_path, clip, sensor, name, most_megabytes):
    output = tmp_path / f"events.{name}"
    flags = ["-o", output, "--sensor", sensor, "--overwrite", "--quiet"]
    fracevent("convert", clip, *flags, cwd=tmp_path, check=True)  # compiles the kernels
    short, long = (
        peak_megabytes("convert", video, *flags)
        for video in (
            clip_path("bigbuckbunny.mp4"),
            loop_clip("bigbuckbunny.mp4", 10, tmp_path / "long.mp4"),
        )
    )
    output.unlink()
    print(f"\n{short=:.0f} MB {long=:.0f} MB")
    assert 100 < short < most_megabytes
    assert long < min(1.1 * short, most_megabytes)
