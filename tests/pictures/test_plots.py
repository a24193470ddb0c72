import subprocess
import sys
import tracemalloc

import matplotlib
import numpy as np
import pytest
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.pictures.plots import draw_space_time, line_chart
from tests.event_samples import EPOCH, events_at, in_chunks, random_events
from tests.pictures.support import bluish, chart_lines, reddish
from tests.support import fracevent

SIZE = Size(240, 180)
BELOW_THE_KEY = slice(125, None)


def dots(events, size=SIZE, end=1, **arguments):
    """The x and y at which a plot is red, and at which it is blue."""
    plot = np.asarray(draw_space_time([events], size, 0, end, **arguments))[BELOW_THE_KEY]
    assert plot.mean() > 225
    return [np.argwhere(hue(plot))[:, ::-1] for hue in (reddish, bluish)]


def test_x_runs_right_y_down_and_time_away():
    def shift(x, y, t):
        red, blue = dots(events_at((0, 0, 0, 1), (x, y, t, -1)))
        return blue.mean(0) - red.mean(0)

    along_x, along_y, along_t = shift(180, 0, 0), shift(0, 90, 0), shift(0, 0, 1)
    assert along_x[0] > 300 and along_x[0] > 4 * abs(along_x[1])
    assert along_y[1] > 150 and abs(along_y[0]) < 1
    assert along_t[0] > 200 and along_t[1] < -100
    np.testing.assert_allclose(shift(90, 90, 0.25), along_x / 2 + along_y + along_t / 4, atol=1.5)


def test_events_outside_the_window_are_left_out():
    red, blue = dots(events_at((9, 9, -0.001, 1), (9, 9, 0.5, -1), (9, 9, 1.001, 1)))
    assert not len(red)
    assert len(blue)


def test_a_crowd_is_thinned_evenly_over_time():
    events = random_events(SIZE, 50_000)
    events.p[:] = np.where(events.t < 0.25, 1, -1)
    red, blue = dots(events, max_dots=400)
    assert 400 < len(red) + len(blue) < 400 * 25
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
def test_any_sensor_and_span_shows_its_corners_and_all_its_labels(size, span):
    corners = events_at((0, 0, 0, -1), (size.width - 1, size.height - 1, span, 1))
    assert len(dots(corners[:1], size, span)[1]) and len(dots(corners[1:], size, span)[0])
    plot = np.asarray(draw_space_time([], size, 0, span))
    assert (plot[[0, -1]] == 255).all() and (plot[:, [0, -1]] == 255).all()


def test_an_event_beyond_the_sensor_is_refused():
    with pytest.raises(FraceventError, match="y = 180 lies outside"):
        draw_space_time([events_at((0, 180, 0, 1))], SIZE, 0, 1)


def test_memory_does_not_grow_with_the_recording():
    def peak(seconds):
        chunks = (random_events(SIZE, 50_000, start) for start in range(seconds))
        tracemalloc.start()
        try:
            draw_space_time(chunks, SIZE, 0, seconds, max_dots=500)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    draw_space_time([], SIZE, 0, 1)  # loads the library and its fonts
    assert peak(50) < 1.2 * peak(5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("title", [r"$\frac{$.h5", "$x$", "事件 घटना.h5", "two\nlines\udcff"])
def test_a_title_is_drawn_as_plain_text(title):
    plot, untitled = (np.asarray(draw_space_time([], SIZE, 0, 1, title=t)) for t in (title, ""))
    rows, columns = np.nonzero((plot != untitled).any(axis=2))
    assert np.ptp(rows) < 35  # one line
    assert np.ptp(columns) > 10 * len(title)  # as a formula, $x$ would be a single letter


def test_the_users_style_neither_changes_a_plot_nor_is_changed():
    def both():
        chart = line_chart(np.arange(3), [("#ff0000", np.arange(3))], "x", "y")
        return draw_space_time([], SIZE, 0, 1), chart

    plain = both()
    style = {"savefig.facecolor": "black", "savefig.bbox": "tight", "text.usetex": True}
    with matplotlib.rc_context(style):
        assert both() == plain
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["text.parse_math"]


def test_the_command_draws_under_a_notebooks_backend(tmp_path):
    (tmp_path / "a.txt").write_text("0.0 1 1 1\n0.01 5 4 0\n0.02 3 3 1\n")
    words = "preview", "a.txt", "--space-time", "-o", "a.png"
    result = fracevent(*words, cwd=tmp_path, env={"MPLBACKEND": "inline"})
    assert result.returncode == 0, result.stderr
    assert reddish(Image.open(tmp_path / "a.png"))[BELOW_THE_KEY].any()


def test_the_libraries_are_imported_only_to_draw():
    code = (
        "import sys, fracevent_cli.pictures.pages, fracevent_cli.pictures.plots as plots\n"
        "assert not {'jinja2', 'matplotlib'} & {*sys.modules}\n"
        "plots.draw_space_time([], (4, 4), 0, 1)\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("log_seconds", "x"), [(False, [0, 1, 2]), (True, [1e-6, 1e-4, 1e-2])])
def test_a_chart_places_its_points_and_keeps_its_labels_as_text(log_seconds, x):
    lines = [("#ff0000", np.array([0, 4, 1]))]
    svg = line_chart(np.array(x), lines, "<b>$x$", "y", log_seconds=log_seconds)
    (points,) = chart_lines(svg, "#ff0000")
    shares = (points - points[0]) / np.ptp(points, axis=0)
    np.testing.assert_allclose(shares, [[0, 0], [0.5, -1], [1, -0.25]], atol=1e-3)
    assert ">&lt;b&gt;$x$<" in svg
    assert (">1 ms<" in svg) == log_seconds


@pytest.mark.filterwarnings("error")
def test_a_chart_of_a_single_zero_has_a_dot():
    svg = line_chart(np.array([0.025]), [("#ff0000", np.zeros(1))], "x", "y")
    assert "fill: #ff0000" in svg
