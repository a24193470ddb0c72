"""`batch --report`."""

import dataclasses
import html
import json
import re

import numpy as np
import pytest

from fracevent_cli.batch import contact_sheet
from fracevent_cli.batch.contact_sheet import check_sheet, write_sheet
from fracevent_cli.batch.run import report_of
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.pictures.colours import BOX_INK, MASK_INK, OFF, ON, rgb_table
from tests.batch.support import batch, plan_for
from tests.browser import run_chromium
from tests.pictures.support import pictures_in
from tests.support import fracevent, noise_frames, save_frames

ODD = "<img src=x onerror=f()>&amp; \"b' <!--<script>é"

# Opens the sheet in a frame, uses its table, and writes down what the browser made of it.
INSPECTOR = """<pre></pre><iframe src="sheet.html" width="1200" onload="
const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((element) => element.textContent);
const names = () => texts('td:first-child'), search = page.getElementById('search');
const seen = {
  headings: texts('h2'), failures: texts('.failures b'), cards: texts('figure b'),
  text: page.body.innerText, elements: all('*').length, first: names(),
  widths: all('img').map((image) => image.naturalWidth),
  foreign: all('[onerror], link').length + all('script').length - 2,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
};
page.getElementById('next').click(); seen.second = names();
all('th')[1].click(); all('th')[1].click(); seen.busiest = names()[0];
search.value = 'SCRIPT>'; search.dispatchEvent(new Event('input')); seen.found = names();
document.querySelector('pre').textContent = JSON.stringify(seen)"></iframe>"""


def inspect(folder):
    (folder / "inspector.html").write_text(INSPECTOR)
    dom = run_chromium(folder / "profile", "--dump-dom", (folder / "inspector.html").as_uri())
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom, re.DOTALL)[1]))


def sheet_of(source, outdir, **options):
    """From a second run, which converts nothing."""
    batch(source, outdir, **options)
    plan = plan_for(source, outdir, **options)
    assert not plan.jobs
    write_sheet(outdir / "sheet.html", plan, report_of(plan, [], 0), overwrite=False)
    return outdir / "sheet.html"


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    """The left half brightens, and the right half darkens."""
    ramp = np.uint8([10, 40, 160, 255])[:, None, None] * np.ones((30, 20), np.uint8)
    path = tmp_path_factory.mktemp("halves") / "halves.npz"
    np.savez(path, frames=np.dstack([ramp, ramp[::-1]]), timestamps=5 + np.arange(4) / 25)
    return path


def test_the_command_and_its_sheet_in_a_browser(tmp_path):
    clips = {name: noise_frames(seed=seed) for seed, name in enumerate(["a", "b", "c", ODD])}
    clips["still"], clips["quiet"] = np.full((2, 6, 12, 16), 99, np.uint8)
    clips["quiet"][2:, 0, 0] = 255
    for name, frames in clips.items():
        np.save(tmp_path / f"{name}.npy", frames)
    (tmp_path / f"bad {ODD}.npy").write_text("no frames")
    words = "batch", "*.npy", "-o", "out", "-j1", "--fps", 25, "--report", "out/sheet.html"
    result = fracevent(*words, "--scene-cuts", "ignore", "--sensor", "ideal", cwd=tmp_path)
    assert (result.returncode, "Wrote out/sheet.html." in result.stderr) == (1, True)
    seen = inspect(tmp_path / "out")
    assert seen["headings"] == [
        *("Failures (1)", "Outliers (1)", "Without events (1)"),
        *("Ordinary outputs (4)", "All outputs (7)"),
    ]
    assert seen["failures"] == [f"bad {ODD}.npy"]
    assert seen["cards"] == [f"{name}.h5" for name in ("quiet", "still", ODD, "a", "b", "c")]
    assert seen["first"] == [f"bad {ODD}.h5", *seen["cards"]]
    assert sorted(seen["found"]) == [f"{ODD}.h5", f"bad {ODD}.h5"]
    assert (len(seen["widths"]), min(seen["widths"]) > 300) == (5, True)
    assert (seen["foreign"], seen["overflow"]) == (0, 0)


def test_a_large_batch_has_a_small_document_and_a_whole_table(halves, tmp_path, monkeypatch):
    batch(halves, tmp_path)
    plan = plan_for(halves, tmp_path)
    (model,), drawn = plan.finished, []
    thumbnail = contact_sheet.thumbnail_of(tmp_path / model.output, model)
    monkeypatch.setattr(
        contact_sheet, "thumbnail_of", lambda path, _: drawn.append(path) or thumbnail
    )
    plan.finished = [
        dataclasses.replace(
            model,
            output=f"{number // 1000:02d}/{number:05d}.h5",
            events=1000 + number % 500 + 10**6 * (number == 2345),
            columns={"class": "</script>"} if number == 7 else {},
            warnings=[],
        )
        for number in range(5000)
    ]
    write_sheet(tmp_path / "sheet.html", plan, report_of(plan, [], 0), overwrite=False)
    assert len(drawn) == contact_sheet.MOST_PICTURES
    assert len({path.parent for path in drawn}) == 5
    seen = inspect(tmp_path)
    assert seen["cards"][0] == seen["first"][0] == seen["busiest"] == "02/02345.h5"
    assert (len(seen["first"]), seen["second"][0]) == (100, "00/00099.h5")
    assert seen["found"] == ["00/00007.h5"]
    assert "1 to 100 of 5,000" in seen["text"]
    assert seen["elements"] < 4000


@pytest.mark.parametrize(
    "options",
    [
        *({"format": name} for name in ("h5", "evt3", "csv", "vid2e")),
        {"represent": "voxel"},
        {"represent": "histogram", "format": "npy"},
        {"represent": "time-surface", "format": "png", "window": 0.05},
    ],
    ids=str,
)
def test_any_output_is_drawn_with_on_in_red_and_off_in_blue(halves, tmp_path, options):
    (picture,) = pictures_in(sheet_of(halves, tmp_path, sensor="ideal", **options).read_text())
    left, right = picture[100, [50, 350]].astype(int)
    assert (left.argmax(), right.argmax()) == (np.argmax(ON), np.argmax(OFF))
    assert min(np.ptp(left), np.ptp(right)) > 50


@pytest.mark.parametrize(
    "options",
    [{}, {"format": "csv"}, {"represent": "count"}, {"represent": "count", "format": "png"}],
    ids=str,
)
def test_boxes_and_masks_are_drawn_where_they_are(halves, tmp_path, options):
    """The box moves 4 pixels a frame. The picture is of frame 2, and ten times the size."""
    boxes, masks = tmp_path / "gt.txt", np.zeros((4, 30, 40), np.uint8)
    boxes.write_text("".join(f"{k + 1},1,{4 * k + 1},3,10,8,1,1,1\n" for k in range(4)))
    masks[2, 20:25, 22:30] = 1
    labels = {"boxes": boxes, "masks": save_frames(tmp_path / "masks", masks)}
    sheet = sheet_of(halves, tmp_path / "out", sensor="ideal", **labels, **options)
    (picture,) = pictures_in(sheet.read_text())
    for ink, corners in ((BOX_INK, [20, 80, 100, 180]), (MASK_INK, [200, 220, 250, 300])):
        drawn = np.argwhere((picture == rgb_table()[ink, 0]).all(2))
        np.testing.assert_allclose([*drawn.min(0), *drawn.max(0)], corners, atol=1)
    assert "4 boxes, 0 clipped, 0 dropped, 4 masks" in sheet.read_text()


def test_an_output_that_cannot_be_read_costs_only_its_picture(halves, tmp_path):
    report = batch(halves, tmp_path, represent="count")
    plan = plan_for(halves, tmp_path, represent="count")
    (tmp_path / "halves.h5").write_text("damaged")
    write_sheet(tmp_path / "sheet.html", plan, report, overwrite=False)
    page = (tmp_path / "sheet.html").read_text()
    assert "halves.h5: it is damaged" in page
    assert str(tmp_path.parent) not in page


def test_only_an_earlier_sheet_is_replaced_unasked(halves, tmp_path):
    sheet = sheet_of(halves, tmp_path)
    assert sheet_of(halves, tmp_path) == check_sheet(str(sheet), tmp_path, overwrite=False)
    sheet.write_text("mine")
    with pytest.raises(FraceventError, match="already exists"):
        check_sheet(str(sheet), tmp_path, overwrite=False)
    check_sheet(str(sheet), tmp_path, overwrite=True)
    assert sheet.read_text() == "mine"
    with pytest.raises(FraceventError, match="there is no folder"):
        check_sheet(str(tmp_path / "other" / "a.html"), tmp_path / "out", overwrite=False)
    with pytest.raises(UsageError, match=r"Name an \.html file"):
        check_sheet(str(tmp_path / "manifest.json"), tmp_path, overwrite=True)
