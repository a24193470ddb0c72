import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fracevent_cli.core.types import Size
from fracevent_cli.frames.resize import AreaResizer
from tests.support import noise_frames

sizes = st.builds(Size, st.integers(1, 23), st.integers(1, 23))


@given(sizes, sizes, st.sampled_from([(np.uint8, 1), (np.uint16, 257), (np.float32, 1 / 255)]))
def test_each_pixel_is_the_mean_of_its_area(source, output, depth):
    gray = noise_frames(1, source.height, source.width)[0]
    # On a grid that both sizes divide, the area mean is a plain mean of blocks.
    fine = np.kron(gray / 255, np.ones(output[::-1]))
    exact = fine.reshape(output.height, source.height, output.width, source.width).mean((1, 3))
    resized = AreaResizer(source, output)(gray.astype(depth[0]) * depth[1])
    np.testing.assert_allclose(resized, exact, rtol=3e-7)
