from hypothesis import example, given
from hypothesis import strategies as st

from fracevent_cli.pixels.array import Pace


@given(st.floats(0, 1, exclude_max=True))
@example(0.5 - 2**-54)  # adding the thinnest slab to it rounds up
def test_shortening_comes_to_an_end_and_always_makes_progress(within):
    pace = Pace(64)
    for _ in range(30):
        count, slab = pace.plan(64, within)
        assert count >= 1
        assert within == slab.after < slab.until <= 1
        divisible = pace.shorten()
    assert not divisible
