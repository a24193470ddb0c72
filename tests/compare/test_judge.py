import json
import sys

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.compare.judge import judging, samples
from fracevent_cli.compare.results import judgement_verdict
from fracevent_cli.compare.summary import summarise
from fracevent_cli.core.types import Size
from tests.compare.camera import texture, write_folder, write_text
from tests.compare.streams import EPOCH, events_of, random_events
from tests.support import fracevent


@pytest.mark.parametrize("size", [Size(30, 20), Size(5, 3)])
def test_a_patch_holds_the_counts_of_its_place(size):
    events = random_events(3000, 0.1, size, seed=0)
    corners = samples.patch_corners(events[::500], size, np.random.default_rng(0))
    for patch, (first, top, left) in zip(
        samples.patches(events, corners, size), corners, strict=True
    ):
        expected = np.zeros((2, 6, 16, 16))
        for x, y, t, p in zip(*(c.tolist() for c in events.columns().values()), strict=True):
            place = int(t / 0.005) - first, y - top, x - left
            if all(0 <= n < side for n, side in zip(place, (6, 16, 16), strict=True)):
                expected[int(p > 0), *place] += 1
        assert expected.any()
        np.testing.assert_array_equal(patch, expected)


def test_a_neighbourhood_on_paper():
    """The anchor is at the right border, and the next row's first pixel is no neighbour."""
    rows = (24, 7, 0, 1), (28, 6, 0, 1), (29, 0, 1, 1), (30, 7, 0, 1), (33, 7, 0, -1), (45, 7, 0, 1)
    events = events_of(*rows)
    [features] = samples.neighbourhoods(events, events[3:4], Size(8, 2))
    milliseconds = 0.2 * np.sinh(features)
    assert features[0] == 1 and np.expm1(features[1:3]) == pytest.approx([2, 1])
    assert milliseconds[3:9] == pytest.approx([-20, -6, 15, 20, -20, 3], abs=1e-3)
    assert milliseconds[9:17] == pytest.approx([2, *[20] * 7], abs=1e-3)


def test_the_sample_is_uniform_over_all_events_and_never_grows():
    reservoir = judging._Reservoir(1000, np.random.default_rng(0))
    for number, count in enumerate((8000, 0, 500, 1500, 10_000)):
        admitted = reservoir.admit(random_events(count, 1, Size(8, 8), number))
        reservoir.store(np.full(len(admitted), number))
        assert len(reservoir.rows) == 1000
    assert np.bincount(reservoir.rows) == pytest.approx([400, 0, 25, 75, 500], abs=40)


def noise(count, seed=0):
    events = random_events(count, 1, Size(20, 20), seed)
    return f"{count}.h5", lambda windows: summarise([events], windows, Size(20, 20))


@pytest.mark.parametrize(
    ("count", "end", "message"), [(50, 1, "50.h5 has too few events"), (5000, 0.1, "at least 0.12")]
)
def test_too_little_is_refused(count, end, message):
    with pytest.raises(judging.TooLittleToJudge, match=message):
        judging.judge([noise(count)], noise(5000), 0, end)


def test_a_failed_control_is_pointed_out():
    even, clear = judging.Accuracies(0.5, 0.5), judging.Accuracies(0.9, 0.52)
    _, doubt = judgement_verdict(judging.Judgement([("a", even)], even, clear))
    assert "judge of events fails a control" in doubt


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A camera, its twin with another seed, and a sensor with other thresholds."""
    folder, pattern = tmp_path_factory.mktemp("judge"), texture(100).astype(np.uint8)
    pictures = np.stack([pattern[n : n + 64, n : n + 64] for n in range(21)])
    times = EPOCH + np.arange(21) / 50
    real, twin, other = (
        fe.simulate(pictures, times, threshold=threshold, seed=seed)
        for seed, threshold in enumerate((0.15, 0.15, 0.3))
    )
    write_folder(folder / "camera", pictures, times, real)
    write_text(folder / "twin.txt", twin)
    write_text(folder / "other.txt", other)
    return folder


def test_the_judges_tell_another_sensor_but_not_a_twin(folder):
    pytest.importorskip("torch")
    files = "twin.txt", "other.txt", "camera"
    flags = "--judge", "--json", "--report", "page.html"
    printed = json.loads(fracevent("compare", *files, *flags, cwd=folder, check=True).stdout)
    twin, other = (result["judge"] for result in printed["simulated"])
    for kind in ("patches", "events"):
        assert twin[kind] == pytest.approx(0.5, abs=0.05)
        assert twin["controls"]["negative"][kind] == pytest.approx(0.5, abs=0.05)
        assert min(other[kind], twin["controls"]["positive"][kind]) > 0.65
    assert f"<td>{other['events']:.1%}</td>" in (folder / "page.html").read_text()


def test_without_pytorch_only_the_judges_are_missing(folder, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys; sys.modules.update(torch=None, scipy=None)"
    )
    plain = {"PYTHONPATH": f"{tmp_path}:{':'.join(sys.path)}"}
    refused = fracevent("compare", "twin.txt", "camera", "--judge", cwd=folder, env=plain)
    assert refused.returncode == 1 and 'pip install ".[torch]"' in refused.stderr
    flags = "-o", tmp_path / "fit.yaml", "--report", tmp_path / "fit.html", "--evaluations", 2
    done = fracevent("calibrate", "camera", *flags, "--json", cwd=folder, env=plain, check=True)
    assert json.loads(done.stdout)["judge"] is None and (tmp_path / "fit.html").exists()
