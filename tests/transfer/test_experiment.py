import contextlib
import dataclasses
import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.transfer import losses, recipes, training_clips
from fracevent_cli.transfer.experiment import Experiment, run_experiment
from fracevent_cli.transfer.recordings import EvaluationRecording
from fracevent_cli.transfer.run_folder import RunFolder
from fracevent_cli.transfer.training_clips import Examples, examples_per_epoch
from tests.compare.camera import write_folder, write_mvsec
from tests.support import encode, fracevent, save_frames
from tests.transfer.support import FPS, SIZE, SPEED, sliding
from tests.transfer.test_truth import uniform, write_truth


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfer")
    pictures, times, events = sliding()
    write_folder(folder / "camera", pictures, times, events)
    encode(folder / "clip.mkv", pictures)
    encode(folder / "short.mkv", pictures[:3])
    encode(folder / "still.mkv", pictures[[0] * 14])
    Image.fromarray(pictures[0]).resize((96, 64)).save(folder / "photo.png")
    write_mvsec(folder / "day_data.hdf5", *sliding(first=1.5e9))
    write_truth(folder / "day_gt.hdf5", uniform(*[SPEED] * 14), 1.5e9 + times)
    return folder


@pytest.fixture
def experiment(given, tmp_path):
    def run(task="flow", train="clip.mkv", steps=2, output="out", overwrite=False, **settings):
        sensors, preset = settings.pop("sensors", ["davis240"]), settings.pop("preset", "quick")
        options = ConvertOptions(threads=1, **settings)
        plan = Experiment(
            task, preset, [given / train], sensors, options, steps, tmp_path / output, overwrite
        )
        trials = [EvaluationRecording(given / "camera", 0.3, math.inf, None)]
        return run_experiment(plan, trials, lambda unit: contextlib.nullcontext(lambda *_: None))

    return run


def test_flow_from_the_command_line_against_mvsec_truth(given, tmp_path):
    words = ["transfer", "flow", "--train", "photo.png", "day_data.hdf5", "--test", "day_data.hdf5"]
    words += ["camera", "--motion", "random", "--duration", 0.2, "--steps", 2, "--threads", 1]
    words += ["--sensor", "davis240", "--sensor", "ideal", "-o", tmp_path / "out"]
    result = fracevent(*words, cwd=given)
    assert result.returncode == 0, result.stderr
    assert "day_data.hdf5 is scored against day_gt.hdf5" in result.stdout
    assert "camera is scored against flow estimated from its frames" in result.stdout

    report = json.loads((tmp_path / "out" / "results.json").read_text())
    assert list(report["results"]) == ["davis240", "ideal"]
    assert report["results"]["davis240"] != report["results"]["ideal"]
    length = np.hypot(*SPEED)
    zero = {"aee": length, "outliers": 0, "aee_4": 4 * length, "outliers_4": 100}
    assert report["recordings"][0]["trivial"] == {"zero flow": pytest.approx(zero, abs=1e-3)}
    assert Image.open(tmp_path / "out" / report["picture"]).width > 4 * SIZE.width


def test_reconstruction_from_the_command_line_without_lpips(given, tmp_path):
    words = ["transfer", "reconstruction", "--train", "camera", "--test", "camera", "--steps", 1]
    result = fracevent(*words, "--test-start", 0.3, "-o", tmp_path / "out", "--json", cwd=given)
    assert result.returncode == 0, result.stderr
    assert "LPIPS is not computed" in result.stderr
    report = json.loads(result.stdout)
    assert report["results"]["davis346"].keys() == {"mse", "ssim", "lpips"}
    assert report["results"]["davis346"]["lpips"] is None
    assert report["frames"] == 5
    expected = np.mean((sliding()[0][9:] / 255 - 0.5) ** 2)
    assert report["trivial"]["constant 0.5"]["mse"] == pytest.approx(expected, rel=1e-5)


def test_the_papers_schedule_counts_epochs_and_needs_lpips(
    experiment, monkeypatch, random_vgg16, tmp_path
):
    key = "reconstruction", "paper"
    small = dataclasses.replace(recipes.RECIPES[key], channels=2, crop=16, length=11, duration=1)
    monkeypatch.setitem(recipes.RECIPES, key, small)
    with pytest.raises(FraceventError, match="Set FRACEVENT_VGG16"):
        experiment("reconstruction", preset="paper")
    assert not (tmp_path / "out").exists()
    monkeypatch.setenv("FRACEVENT_VGG16", str(random_vgg16))
    report = experiment("reconstruction", preset="paper", steps=None)
    assert report["steps"] == 14 - 11
    assert report["results"]["davis240"]["lpips"] > 0


def test_a_resumed_run_ends_as_an_unbroken_one(experiment):
    early = experiment(steps=2)["results"]
    assert experiment(steps=2)["results"] == early
    assert experiment(steps=4)["results"] == experiment(steps=4, output="new")["results"] != early
    with pytest.raises(FraceventError, match="at step 4, beyond 3"):
        experiment(steps=3)


def test_profiles_differ_in_nothing_but_their_events(experiment, tmp_path):
    (twin := tmp_path / "twin.yaml").write_text("extends: davis240\n")
    first, second = experiment(sensors=["davis240", str(twin)])["results"].values()
    assert first == second


def test_an_earlier_run_is_kept_unless_overwritten(experiment, tmp_path):
    results = experiment()["results"]
    for change, cause in (({"seed": 1}, "seed"), ({"train": "camera"}, "footage")):
        with pytest.raises(FraceventError, match=f"differs in its {cause}"):
            experiment(**change)
    assert experiment()["results"] == results != experiment(seed=1, overwrite=True)["results"]
    save_frames(tmp_path / "mine", sliding(2)[0])
    with pytest.raises(FraceventError, match="holds no earlier run"):
        experiment(output="mine", overwrite=True)
    assert len(list((tmp_path / "mine").iterdir())) == 2


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_a_checkpoint_runs_no_code_and_states_its_version(experiment, tmp_path):
    experiment(steps=1)
    (path,) = (tmp_path / "out" / "checkpoints").iterdir()
    saved = torch.load(path, weights_only=True)
    assert (saved["format_version"], saved["step"]) == (1, 1)
    for change, cause in (
        ({"format_version": 2}, "Upgrade fracevent"),
        ({"step": MakesFolder(tmp_path / "ran")}, "holds more than"),
    ):
        torch.save(saved | change, path)
        with pytest.raises(FraceventError, match=cause):
            experiment()
    assert not (tmp_path / "ran").exists()
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(FraceventError, match="damaged"):
        experiment()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"train": "absent.mp4"}, "absent.mp4"),
        ({"train": "photo.png"}, "--motion"),
        ({"train": "short.mkv", "task": "reconstruction"}, "needs 11 frames"),
        ({"train": "still.mkv"}, "makes no events"),
        ({"motion": "random"}, "--motion is for still pictures"),
        ({"sensors": ["davis999"]}, "davis999"),
    ],
)
def test_bad_input_is_explained_and_the_folder_stays_usable(experiment, settings, cause):
    with pytest.raises(FraceventError, match=cause):
        experiment(**settings)
    assert experiment(steps=1)["steps"] == 1


def test_a_recording_that_cannot_be_tested_is_refused_at_once(given, tmp_path):
    with pytest.raises(FraceventError, match="fewer than two frames"):
        EvaluationRecording(given / "camera", 5, math.inf, None)
    write_folder(tmp_path, *sliding()[:2], sliding(first=100)[2])
    with pytest.raises(FraceventError, match="one clock"):
        EvaluationRecording(tmp_path, 0, math.inf, None)


def test_each_event_goes_to_the_interval_that_holds_it(given):
    _, times, events = sliding()
    intervals = EvaluationRecording(given / "camera", 0.1, 0.41, None).intervals()
    counts = np.diff(events.t.round(6).searchsorted(times[3:11].round(6), "right"))
    assert [len(interval.events) for interval in intervals] == counts.tolist()


@pytest.mark.parametrize(("crop", "shape"), [(28, (28, 28)), (40, (32, 40))])
def test_a_samples_events_frames_and_exact_flow_agree_also_when_mirrored_and_turned(
    crop, shape, given, tmp_path
):
    paper = recipes.RECIPES["reconstruction", "paper"]
    recipe = dataclasses.replace(paper, length=1, crop=crop, turned=True)
    thresholds = ("model.theta_on=0.005", "model.theta_off=0.005")  # a frame changes by 0.03
    options = ConvertOptions.parse({"motion": "random", "duration": 0.3, "overrides": thresholds})
    options = training_clips.options_for(given / "photo.png", 0, options)
    settings = {"task": "flow", "seed": 0, "size": SIZE, "options": {}, "recipe": {}, "footage": []}
    (folder := RunFolder(tmp_path, settings, overwrite=False)).start([], [])
    frames = folder.footage("f.h5")
    clip = training_clips.store_frames(given / "photo.png", options, frames, SIZE, 6, True)
    events = training_clips.store_events(clip, "ideal", folder.footage("e.h5"))
    samples = Examples([clip], [events], lambda events, *_: 1.0 * events.count_image(), recipe, 0)
    for number in range(16):
        ((off, on),), (earlier, later), flow = samples[number]
        assert on.shape == shape
        change = (later / earlier).log()
        assert np.corrcoef((on - off).flatten(), change.flatten())[0, 1] > 0.9
        left = (losses.warp_by_flow(earlier[None], flow)[0] - later)[:, 4:-4, 4:-4]
        assert left.abs().mean() < 0.35 * (earlier - later).abs().mean()


def test_no_sample_spans_a_cut():
    cuts = np.arange(8) == 3
    clip = training_clips.TrainingClip(None, None, None, SIZE, np.arange(8) / FPS, cuts, None)
    recipe = dataclasses.replace(recipes.RECIPES["flow", "quick"], gaps=(2, 4, 5))
    starts = {gap: clip.uncut_starts(gap).tolist() for gap in recipe.gaps}
    assert starts == {2: [0, 3, 4, 5], 4: [3], 5: []}
    assert examples_per_epoch([clip], recipe) == 4


def without_torch(*arguments, cwd):
    code = "import sys; sys.modules['torch'] = None; import fracevent_cli.__main__"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_only_transfer_needs_pytorch(given, tmp_path):
    assert "transfer" in without_torch("--help", cwd=given).stdout  # which sets up every command
    assert not without_torch("convert", "clip.mkv", "-o", tmp_path / "e.h5", cwd=given).returncode
    result = without_torch("transfer", "flow", "--train", "clip.mkv", "--test", "camera", cwd=given)
    assert result.returncode == 1
    assert result.stderr.endswith('pip install ".[transfer]"\n')


def test_an_edit_that_keeps_the_size_is_not_resumed(experiment, tmp_path):
    pictures = sliding()[0]
    np.save(source := tmp_path / "a.npy", pictures)
    experiment(train=source, fps=FPS)
    np.save(source, pictures[::-1])
    with pytest.raises(FraceventError, match="differs in its footage"):
        experiment(train=source, fps=FPS, steps=3)
