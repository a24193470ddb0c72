"""What the figures of a report show."""

import re

import numpy as np
import pytest
from PIL import Image

from tests.browser import run_chromium
from tests.pictures.support import bluish, chart_lines, pictures_in, reddish
from tests.support import fracevent

REAL, SIMULATED = "#1a1a1a", "#e69f00"


def write_block(path, left, period, on):
    """A block of 10x10 pixels fires at every period for 0.2 s. An event at 0 starts the clock."""
    rows = [
        f"{t:.6f} {x} {y} {on}"
        for t in np.arange(period / 2, 0.21, period)
        for x in range(left, left + 10)
        for y in range(10)
    ]
    path.write_text("\n".join([f"0.000000 {left} 0 {on}", *rows]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The camera is ON at the left every 10 ms, and the simulation OFF at the right every 2 ms."""
    folder = tmp_path_factory.mktemp("report")
    write_block(folder / "real.txt", left=0, period=0.01, on=1)
    write_block(folder / "simulated.txt", left=30, period=0.002, on=0)
    paths = folder / "simulated.txt", folder / "real.txt"
    result = fracevent("compare", *paths, "--size", "40x30", "--report", "report.html", cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return (folder / "report.html").read_text("utf-8")


def test_space_time_plots_have_their_polarity_on_a_light_background(page):
    real, simulated = (plot[125:] for plot in pictures_in(page, "space-time"))  # below the key
    assert min(real.mean(), simulated.mean()) > 225
    assert (real[-1] == 255).all()
    assert reddish(real).sum() > 1000 and not bluish(real).any()
    assert bluish(simulated).sum() > 1000 and not reddish(simulated).any()


def test_count_maps_are_dark_where_pixels_fired(page):
    for picture, left in zip(pictures_in(page, "count-map"), (0, 30), strict=True):
        fired = np.zeros((30, 40), bool)
        fired[:10, left : left + 10] = True
        np.testing.assert_array_equal(picture.mean(axis=2) < 60, fired)
        assert (picture[10:] == 255).all()


def test_the_charts_have_the_streams_rates_and_intervals(page):
    real_rate, real_intervals = chart_lines(page, REAL)
    simulated_rate, simulated_intervals = chart_lines(page, SIMULATED)
    rate_chart, interval_chart = re.findall("<svg.*?</svg>", page, re.DOTALL)
    zero = max(line[:, 1].max() for line in chart_lines(rate_chart, "#e2e2e2"))
    np.testing.assert_allclose((zero - simulated_rate[:, 1]) / (zero - real_rate[:, 1]), 5, 0.01)
    assert "thousand events per second" in rate_chart and ">50<" in rate_chart

    labels = re.findall(r'<text [^>]*?x="([\d.]+)"[^>]*>(\d+) ms<', interval_chart)
    (x_of_1, _), (x_of_10, _) = labels
    for line, milliseconds in ((real_intervals, 10), (simulated_intervals, 2)):
        peak = line[line[:, 1] == line[:, 1].min(), 0]
        decades = (peak - float(x_of_1)) / (float(x_of_10) - float(x_of_1))
        assert decades.min() - 0.01 <= np.log10(milliseconds) <= decades.max() + 0.01


def test_the_page_names_files_without_their_folders(folder, page):
    assert "real: real.txt" in page and "<th>simulated.txt</th>" in page
    assert str(folder.parent) not in page


def test_files_of_one_name_keep_the_folder_that_tells_them_apart(folder, tmp_path):
    paths = [tmp_path / name / "events.txt" for name in ("ours", "camera")]
    for path in paths:
        path.parent.mkdir()
        path.write_bytes((folder / "real.txt").read_bytes())
    assert fracevent("compare", *paths, "--report", "a.html", cwd=tmp_path).returncode == 0
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "real: camera/events.txt" in page and "<th>ours/events.txt</th>" in page
    assert str(tmp_path.parent) not in page


def test_a_browser_paints_the_charts_and_the_plots(folder, tmp_path):
    flags = "--window-size=1000,2200", f"--screenshot={tmp_path / 'page.png'}"
    run_chromium(tmp_path, *flags, (folder / "report.html").as_uri())
    painted = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), int)
    is_orange = np.abs(painted - (0xE6, 0x9F, 0)).max(axis=2) < 40
    assert is_orange.any(axis=0).mean() > 0.7  # its lines cross both charts
    assert bluish(painted)[1600:].sum() > 1000  # the OFF dots, below the count maps
    assert (painted.max(axis=2) < 30).mean() < 0.02
