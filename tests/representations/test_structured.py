import numpy as np
import pytest
from tonic.io import make_structured_array

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events, Size
from fracevent_cli.representations.grids import to_tonic
from tests.event_samples import EPOCH, random_events

SIZE = Size(2**15, 260)


@pytest.mark.parametrize("count", [0, 5000])
@pytest.mark.parametrize("clock", [0, -1, EPOCH])
def test_the_array_is_tonics_own_to_the_microsecond(clock, count):
    sample = random_events(SIZE, count)
    ticks = clock * 10**6 + np.arange(count) * 199
    events = Events(sample.x, sample.y, ticks / 1e6, sample.p)
    expected = make_structured_array(events.x, events.y, ticks, events.p == 1)
    signed = [(name, np.int8 if name == "p" else kind) for name, kind in expected.dtype.descr]
    np.testing.assert_array_equal(to_tonic(events, SIZE), expected.astype(signed), strict=True)


def test_a_sensor_beyond_int16_is_refused():
    with pytest.raises(FraceventError, match="at most 32768 a side"):
        to_tonic(Events.allocate(0), Size(2**15 + 1, 1))
