import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Events, Size
from fracevent_cli.pictures.previews import draw_window
from tests.event_samples import EPOCH, events_at
from tests.pictures.support import BLUE, PURPLE, RED, WHITE, bluish, colour_at, reddish
from tests.support import as_frames

SIZE = Size(7, 5)


@pytest.mark.parametrize("clock", [0, EPOCH])
def test_on_is_red_off_is_blue_and_both_ends_of_the_window_count(clock):
    rows = [(0, 0, 0.9, 1), *[(1, 4, 1, 1)] * 2, (3, 2, 1.5, 1), (3, 2, 1.5, -1)]
    rows += [*[(6, 0, 2, -1)] * 2, (5, 3, 2.1, 1)]
    events = events_at(*((x, y, clock + t, p) for x, y, t, p in rows))
    picture = draw_window([events], SIZE, clock + 1, clock + 2)
    inked = {(1, 4): RED, (3, 2): PURPLE, (6, 0): BLUE}
    for x, y in np.ndindex(SIZE):
        assert tuple(colour_at(picture, SIZE, x, y)) == inked.get((x, y), WHITE)


def test_fewer_events_are_paler_and_a_hot_pixel_pales_nothing():
    usual = [(x, 0, 0, 1) for x in range(7)] * 8
    picture = draw_window([events_at(*usual, (0, 1, 0, 1), *[(0, 2, 0, 1)] * 999)], SIZE, 0, 1)
    assert tuple(colour_at(picture, SIZE, 0, 0)) == RED
    assert RED[1] + 50 < colour_at(picture, SIZE, 0, 1)[1] < 255 - 50


@pytest.mark.parametrize("gray", [np.uint8(51), np.uint16(13107), np.float32(0.2)])
def test_frames_of_every_depth_lie_beside_or_paled_under_the_events(gray):
    frames = list(as_frames([np.full((5, 7), gray)], [0]))
    events = [events_at((2, 1, 0, -1))]
    beside = draw_window(events, SIZE, 0, 1, frames=frames)
    assert colour_at(beside, SIZE, 2, 1, panels=2) == [51] * 3
    assert tuple(colour_at(beside, SIZE, 2, 1, panels=2, panel=1)) == BLUE
    over = draw_window(events, SIZE, 0, 1, frames=frames, layout="over")
    assert colour_at(over, SIZE, 3, 1) == [155] * 3
    assert tuple(colour_at(over, SIZE, 2, 1)) == BLUE


def test_the_caption_counts_from_the_origin():
    plain = draw_window([], SIZE, 1, 2)
    assert draw_window([], SIZE, EPOCH + 1, EPOCH + 2, origin=EPOCH) == plain
    assert draw_window([], SIZE, 2, 3) != plain


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"layout": "besides"}, UsageError, "Did you mean beside"),
        ({"layout": "over"}, UsageError, "needs frames"),
        ({"end": -1}, UsageError, "before start"),
        ({"size": Size(0, 5)}, UsageError, "width must be"),
        ({"size": Size(6, 5)}, FraceventError, "x = 6 lies outside"),
        ({"frames": list(as_frames([np.zeros((7, 5))], [0]))}, FraceventError, "frames are 5x7"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        draw_window([events_at((6, 0, 0, 1))], **{"size": SIZE, "start": 0, "end": 1} | arguments)


def test_a_real_camera_is_red_where_its_frames_brighten(recordings):
    folder, size = recordings / "paired" / "ecd_slider_depth", Size(240, 180)
    (start, before), (end, after) = (
        (float(t), np.asarray(Image.open(folder / name), int))
        for t, name in np.loadtxt(folder / "images.txt", str)[[2, 4]]
    )
    t, x, y, on = np.loadtxt(folder / "events.txt.gz", "f8,u2,u2,i1", max_rows=80_000, unpack=True)
    picture = draw_window([Events(x, y, t, 2 * on - 1)], size, start, end)
    zoom = picture.width // size.width
    scene = np.asarray(picture)[: zoom * size.height : zoom, ::zoom]
    assert np.mean((after > before)[reddish(scene)]) > 0.75
    assert np.mean((after < before)[bluish(scene)]) > 0.75
