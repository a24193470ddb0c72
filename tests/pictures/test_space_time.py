import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.pictures.plots import draw_space_time
from tests.event_samples import EPOCH, events_at, in_chunks, random_events
from tests.pictures.support import bluish, reddish

SIZE = Size(240, 180)


@pytest.fixture(scope="module")
def dots():
    """Where a plot of the first second is red and blue, apart from its key."""
    empty = draw_space_time([], SIZE, 0, 1)

    def dots(events, **arguments):
        plot = draw_space_time([events], SIZE, 0, 1, **arguments)
        return [np.argwhere(hue(plot) & ~hue(empty))[:, ::-1] for hue in (reddish, bluish)]

    return dots


def test_x_runs_right_y_down_and_time_away(dots):
    def shift(x, y, t):
        red, blue = dots(events_at((0, 0, 0, 1), (x, y, t, -1)))
        return blue.mean(0) - red.mean(0)

    np.testing.assert_allclose(shift(180, 90, 0), (480, 240), atol=1)
    np.testing.assert_allclose(shift(0, 0, 1), (330, -200), atol=1)


def test_events_outside_the_window_are_left_out(dots):
    red, blue = dots(events_at((9, 9, -0.001, 1), (9, 9, 0.5, -1), (9, 9, 1.001, 1)))
    assert not len(red)
    assert len(blue)


def test_a_crowd_is_thinned_evenly_over_time(dots):
    events = random_events(SIZE, 50_000)
    events.p[:] = np.where(events.t < 0.25, 1, -1)
    red, blue = dots(events, max_dots=400)
    assert 400 < len(red) + len(blue) < 400 * 9
    assert 0.2 < len(red) / (len(red) + len(blue)) < 0.4


def test_the_plot_depends_on_neither_chunks_nor_clock():
    events, late = (random_events(SIZE, 5000, start) for start in (0, EPOCH))
    events.t[:] = late.t - EPOCH
    whole = draw_space_time([events], SIZE, 0, 0.5, max_dots=300)
    parts = in_chunks(late, 70)
    assert draw_space_time(parts, SIZE, EPOCH, EPOCH + 0.5, origin=EPOCH, max_dots=300) == whole


@pytest.mark.parametrize(
    ("size", "span"), [(Size(1, 1), 0), (Size(3840, 2160), 1e-6), (Size(1, 65535), 86_400)]
)
def test_any_sensor_and_span_shows_its_far_corner(size, span):
    corner = events_at((size.width - 1, size.height - 1, span, 1))
    plot = draw_space_time([corner], size, 0, span, title="A title")
    assert max(plot.size) < 1200
    assert reddish(plot)[:, 200:].any()  # right of the key


def test_an_event_beyond_the_sensor_is_refused():
    with pytest.raises(FraceventError, match="y = 180 lies outside"):
        draw_space_time([events_at((0, 180, 0, 1))], SIZE, 0, 1)
