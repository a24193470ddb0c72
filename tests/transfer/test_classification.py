import contextlib
import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.transfer import class_samples, classification, classifier, training
from fracevent_cli.transfer.class_samples import find_pictures, find_recordings
from fracevent_cli.transfer.classification import ClassificationRun, run_classification
from tests.support import fracevent


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """Bars that lie or stand. Another pixel model stands in for the camera."""
    folder = tmp_path_factory.mktemp("classes")
    for name, turn in (("lying", np.asarray), ("standing", np.transpose)):
        for part in ("pictures", "real", "tested"):
            (folder / part / name).mkdir(parents=True)
        for place in range(4):
            picture = np.zeros((28, 28), np.uint8)
            picture[11 + place : 14 + place, 5:23] = 255
            Image.fromarray(turn(picture)).save(path := folder / "pictures" / name / f"{place}.png")
            events = folder / ("real" if place % 2 else "tested") / name / f"{place}.bin"
            fe.convert(path, events, sensor="nmnist", overrides={"model.modes": 2}, seed=place)
    (folder / "tested" / "README.txt").write_text("Two classes.")
    return folder


@pytest.fixture
def classify(given, tmp_path):
    def run(train="pictures", test="tested", real=None, options=None, **settings):
        settings = {"steps": 15, "options": ConvertOptions(threads=1, **options or {})} | settings
        folders = [given / train], [given / test], tmp_path / "out", [given / real] if real else []
        plan = ClassificationRun(*folders, **settings)
        return run_classification(plan, lambda unit: contextlib.nullcontext(lambda *_: None))

    return run


def test_the_command_trains_on_each_profile_and_on_real_events(given, tmp_path):
    words = ["transfer", "classification", "--train", "pictures/lying", "pictures/standing"]
    words += ["--test", "tested", "--train-real", "real", "--sensor", "nmnist", "--sensor", "ideal"]
    done = fracevent(*words, "--steps", 15, "--threads", 1, "-o", tmp_path / "out", cwd=given)
    assert done.returncode == 0, done.stderr
    assert "ideal has no motion of its own" in done.stderr
    assert "on 4 samples of real events" in done.stdout
    report = json.loads((tmp_path / "out" / "results.json").read_text())
    assert (report["format_version"], report["classes"]) == (1, ["lying", "standing"])
    assert [*report["results"]] == ["nmnist", "ideal", "real events"]
    assert report["results"]["nmnist"] == {"accuracy": 100, "samples": 8}
    assert report["results"]["real events"] == {"accuracy": 100, "samples": 4}
    assert report["trivial"]["the commonest class"]["accuracy"] == 50
    assert Image.open(tmp_path / "out" / report["picture"]).width > 1000


def test_the_score_follows_the_tested_folders(classify, given, tmp_path):
    for name, other in (("lying", "standing"), ("standing", "lying")):
        shutil.copytree(given / "tested" / name, tmp_path / "swapped" / other)
    assert classify(test=tmp_path / "swapped")["results"]["nmnist"]["accuracy"] == 0


def test_a_run_resumes_and_refuses_other_settings(classify, tmp_path, monkeypatch):
    first = classify()
    with monkeypatch.context() as patch:
        patch.delattr(classification, "simulated_histograms")
        patch.delattr(classifier.Classifier, "learn")
        assert classify() == first
    with pytest.raises(fe.FraceventError, match="differs in its seed"):
        classify(options={"seed": 1})
    next((tmp_path / "out" / "checkpoints").iterdir()).write_bytes(b"cut off")
    with pytest.raises(fe.FraceventError, match="Delete it to train"):
        classify()


def test_a_classifier_that_was_interrupted_ends_as_an_unbroken_one(classify, tmp_path, monkeypatch):
    def weights():
        (path,) = (tmp_path / "out" / "checkpoints").iterdir()
        return torch.load(path)["network"]["0.weight"]

    classify(steps=6)
    unbroken, learn = weights(), training.Training.learn

    def interrupted(self, *arguments):
        if self.step == 3:
            raise InterruptedError
        return learn(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(training, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
        patch.setattr(training.Training, "learn", interrupted)
        classify(steps=6, overwrite=True)
    assert not torch.equal(weights(), unbroken)
    classify(steps=6)
    assert torch.equal(weights(), unbroken)


def test_workers_change_no_histogram_and_pass_an_error_on(given, tmp_path, monkeypatch):
    monkeypatch.setattr(class_samples, "_PICTURES_A_JOB", 2)
    pictures = find_pictures([shutil.copytree(given / "pictures", tmp_path / "pictures")])[:4]

    def simulated(threads):
        options = ConvertOptions(sensor="nmnist", threads=threads)
        return class_samples.simulated_histograms(
            pictures, options, options.profile(), lambda *_: None
        )

    np.testing.assert_array_equal(simulated(2), simulated(1))
    pictures[3].path.write_bytes(b"no picture")
    with pytest.raises(fe.FraceventError, match=r"^cannot read [^\n]*3\.png[^\n]*$"):
        simulated(2)


def test_a_large_sensor_has_its_pixels_joined():
    events = fe.simulate(
        [np.full((90, 130), level) for level in (0.5, 0.8)], fps=10, sensor="ideal"
    )
    histogram = class_samples.histogram_of(events, (130, 90), 0, 0.1)
    assert (histogram.shape, histogram.sum()) == ((12, 30, 44), len(events))


def test_recordings_of_any_format_are_found_but_no_labels(tmp_path):
    names = ["a/1.aedat4", "a/more/2.txt.gz", "b/3/0000000000.npz", "b/3/0000000001.npz"]
    for name in (*names, "a/1_bbox.npy", "a/.4.bin", "a/notes.md", "manifest.json"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = [(path.name, label) for path, label in find_recordings([tmp_path], "--test", False)]
    assert found == [("1.aedat4", "a"), ("2.txt.gz", "a"), ("3", "b")]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"train": "gone"}, "gone does not exist"),
        ({"train": "real"}, "Use --train-real"),
        ({"train": "pictures/lying"}, "only the class lying"),
        ({"test": "pictures"}, "holds no event files"),
        ({"test": "."}, "classes that --train lacks: real, tested"),
        ({"real": "tested"}, "in both --train-real and --test"),
        ({"options": {"resize": "sensor", "motion": "path"}, "sensors": ["ideal"]}, "setup.path"),
    ],
)
def test_refusals_leave_nothing_behind(classify, tmp_path, settings, message):
    with pytest.raises(fe.FraceventError, match=message):
        classify(**settings)
    assert not (tmp_path / "out").exists()
