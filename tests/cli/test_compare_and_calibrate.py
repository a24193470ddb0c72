import html
import json
import re
import shutil

import pytest
import yaml

from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.compare.results import MEANINGS
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import load_profile
from tests.browser import run_chromium
from tests.compare.camera import film, write_folder, write_text
from tests.compare.streams import events_of
from tests.support import convert, encode, fracevent

ODD_NAME = "<img src=x onerror=f()>&amp; \"b'\nmodel: #é" + " long" * 20

# Opens the report in a frame, and writes down what the browser made of it.
INSPECTOR = """<pre></pre><iframe src="report.html" width="1200" onload="
const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
document.querySelector('pre').textContent = JSON.stringify({
  text: page.body.innerText,
  images: all('img').map((image) => [image.className, image.naturalWidth, image.src.slice(0, 5)]),
  lines: all('svg path').filter((path) => path.style.strokeWidth === '1.5')
    .map((line) => line.getBBox().width),
  tops: all('img').map((image) => image.getBoundingClientRect().top),
  outside: all('script, link, a, [onerror]').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
})"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysis")
    pictures, times, events = film()
    write_folder(folder / "camera", pictures, times, events)
    shutil.copytree(folder / "camera", folder / ODD_NAME)
    encode(folder / "frames.mkv", pictures)
    write_text(folder / "later.txt", film(first=100)[2])
    convert(folder / "camera", folder / "sim.h5", ConvertOptions(sensor="davis346"))
    return folder


def run_json(*arguments, cwd):
    result = fracevent(*arguments, "--json", cwd=cwd)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def fitted(folder):
    flags = ["-o", "fit.yaml", "--evaluations", 40, "--report", "report.html", "--no-judge"]
    return run_json("calibrate", ODD_NAME, *flags, cwd=folder)


def test_a_stream_scores_zero_against_itself(folder):
    result = run_json("compare", "sim.h5", "sim.h5", cwd=folder)
    assert result["metrics"] == pytest.approx(dict.fromkeys(REPORTED, 0), abs=1e-9)
    assert result["windows"] == 14


def test_several_simulations_share_a_table_and_a_report(folder, tmp_path):
    page = tmp_path / "page.html"
    result = fracevent(
        "compare", "sim.h5", "camera/events.txt", ODD_NAME, "--report", page, cwd=folder
    )
    rows = {line.split()[0]: line for line in result.stdout.splitlines() if line}
    for key in REPORTED:
        assert re.fullmatch(rf"{key} +\d\.\d+ \[.*\] +0\.000 \[0\.000, 0\.000\]", rows[key])
    assert page.read_text().count("<img") == 6
    assert "camera/events.txt is closest to the camera, in 7 of the 7" in page.read_text()


def test_undefined_values_are_null(tmp_path):
    write_text(tmp_path / "few.txt", events_of((0.5, 0, 0, 1), (20, 1, 0, 1), (70, 2, 1, -1)))
    assert run_json("compare", "few.txt", "few.txt", cwd=tmp_path)["metrics"]["iei"] is None


def test_info_gives_the_repeated_triggers(tmp_path):
    rows = [(0.5, 0, 0, 1), (5, 0, 0, 1), (20, 1, 0, -1), (30, 0, 0, -1), (60, 2, 1, 1)]
    write_text(tmp_path / "few.txt", events_of(*rows))
    stats = run_json("info", "few.txt", "--stats", cwd=tmp_path)["stats"]
    medians = {name: quartiles["median"] for name, quartiles in stats.items()}
    assert medians == {"repeated_pixels": 0.5, "burst_intervals": 0.5, "repeated_events": 0.75}


def test_the_fitted_profile_converts_to_the_errors_that_were_printed(folder, fitted, tmp_path):
    convert(folder / "camera", tmp_path / "fit.h5", ConvertOptions(str(folder / "fit.yaml")))
    measured = run_json("compare", tmp_path / "fit.h5", "camera", "--start", 8 / 25, cwd=folder)
    assert measured["metrics"] == pytest.approx(fitted["held_out"]["fitted"]["metrics"])
    assert fitted["held_out"]["fitted"]["objective"] < fitted["held_out"]["start"]["objective"]


def test_the_profile_records_any_file_name(folder, fitted):
    text = (folder / "fit.yaml").read_text()
    assert yaml.safe_load(text)["format_version"] == 1
    assert json.loads(re.search("^# fitted to: (.*)", text, re.MULTILINE)[1])["frames"] == ODD_NAME
    profile = load_profile(str(folder / "fit.yaml"))
    assert profile.model.theta_on == fitted["parameters"]["model.theta_on"]


def test_a_video_with_events_fits_as_the_folder_does(folder, fitted, tmp_path):
    flags = ["--events", "camera/events.txt", "-o", tmp_path / "fit.yaml", "--evaluations", 40]
    printed = fracevent("calibrate", "frames.mkv", *flags, cwd=folder).stdout
    assert load_profile(str(tmp_path / "fit.yaml")) == load_profile(str(folder / "fit.yaml"))
    assert re.search(r"held-out frames \(6 windows\) +start +fitted +floor", printed)


def test_the_report_in_a_browser(folder, fitted, tmp_path):
    (folder / "inspector.html").write_text(INSPECTOR)
    dom = run_chromium(tmp_path, "--dump-dom", (folder / "inspector.html").as_uri())
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom, re.DOTALL)[1]))
    assert ODD_NAME.replace("\n", "\\n") in seen["text"]
    assert f"{fitted['held_out']['fitted']['metrics']['voxel']:.3f}" in seen["text"]
    assert [kind for kind, _, _ in seen["images"]] == ["count-map"] * 3 + ["space-time"] * 3
    assert all(width > 0 and scheme == "data:" for _, width, scheme in seen["images"])
    assert len(set(seen["tops"])) == 2  # the long name pushes no picture out of its row
    assert seen["text"].split("\n\n")[1] in fitted["verdict"]
    assert all(meaning in seen["text"] for meaning in MEANINGS.values())
    assert f"{fitted['floor']['metrics']['voxel']:.3f}" in seen["text"]
    assert len(seen["lines"]) == 6
    assert min(seen["lines"]) > 100
    assert (seen["outside"], seen["overflow"]) == (0, 0)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("compare sim.h5", 2, "needs two files"),
        ("compare sim.h5 camera --start 9", 1, "no window"),
        ("compare sim.h5 camera --report sim.h5 --overwrite", 1, "also an input"),
        ("calibrate camera -o later.txt", 1, "already exists"),
        ("calibrate camera -o camera/images.txt --overwrite", 1, "also an input"),
        ("calibrate sim.h5 --align -o new.yaml", 1, "no frames"),
        ("calibrate frames.mkv -o new.yaml", 1, "--events FILE"),
        ("calibrate frames.mkv --events later.txt -o new.yaml", 1, "no common time"),
        ("calibrate camera -o new.yaml --fit-frames 2", 1, "Raise --fit-frames"),
        ("calibrate camera -o new.yaml --search gird", 2, "Did you mean grid?"),
    ],
)
def test_bad_input_gets_one_error_and_leaves_no_file(folder, arguments, code, message):
    before = set(folder.iterdir())
    result = fracevent(*arguments.split(), "--quiet", cwd=folder)
    assert (result.returncode, result.stdout) == (code, ""), result.stderr
    assert re.fullmatch(f"error: .*{re.escape(message)}.*\n", result.stderr)
    assert set(folder.iterdir()) == before


@pytest.fixture(scope="module")
def inputs(folder, tmp_path_factory):
    """Every kind of file that the two commands find by themselves."""
    here = tmp_path_factory.mktemp("inputs")
    shutil.copytree(folder / "camera", here / "camera")
    shutil.copytree(folder / "camera/images", here / "frames")
    for name in ("sim.h5", "frames.mkv"):
        shutil.copy(folder / name, here)
    for format in ("vid2e", "rosbag2"):
        fracevent("recode", "sim.h5", format, "--format", format, cwd=here, check=True)
    (here / "frames/fps.txt").write_text("25")
    (here / "own.txt").write_text("".join(f"{number / 25}\n" for number in range(16)))
    (here / "path.csv").write_text("0,0,0\n1,2,0\n")
    (here / "parent.yaml").write_text("extends: davis346\nsetup:\n  path: path.csv\n")
    (here / "child.yaml").write_text("extends: parent.yaml\n")
    (here / "link.html").symlink_to("camera/images/3.png")
    (here / "hard.html").hardlink_to(here / "camera/events.txt")
    return here


@pytest.mark.parametrize(
    "arguments",
    [
        "compare sim.h5 camera --report camera/images.txt",
        "compare sim.h5 camera --report link.html",
        "compare sim.h5 camera --report hard.html",
        "compare vid2e sim.h5 --report vid2e/0000000003.npz",
        "compare sim.h5 rosbag2 --report rosbag2/metadata.yaml",
        "calibrate camera -o camera/images/15.png",
        "calibrate camera -o new.yaml --report link.html",
        "calibrate camera --sensor child.yaml -o child.yaml",
        "calibrate camera --sensor child.yaml -o path.csv",
        "calibrate camera --set setup.path=path.csv -o path.csv",
        "calibrate sim.h5 --sensor child.yaml -o new.yaml --report parent.yaml",
        "calibrate rosbag2 -o rosbag2/metadata.yaml",
        "calibrate frames --events sim.h5 -o frames/fps.txt",
        "calibrate frames.mkv --events vid2e -o vid2e/0000000000.npz",
        "calibrate frames.mkv --events sim.h5 --timestamps own.txt -o own.txt",
        "calibrate frames.mkv --events sim.h5 --set input.timestamps=own.txt -o own.txt",
    ],
)
def test_no_file_that_is_read_is_replaced(inputs, arguments):
    def contents():
        return {path: path.read_bytes() for path in inputs.rglob("*") if path.is_file()}

    before = contents()
    result = fracevent(*arguments.split(), "--overwrite", "--quiet", cwd=inputs)
    assert (result.returncode, "also an input" in result.stderr) == (1, True), result.stderr
    assert contents() == before


def test_an_output_beside_the_inputs_may_be_replaced(inputs):
    (page := inputs / "vid2e/page.html").write_text("old")
    fracevent("compare", "vid2e", "camera", "--report", page, "--overwrite", cwd=inputs, check=True)
    assert "Simulated and real events" in page.read_text()
