"""Whatever is in the output folder, `transfer` loses none of the user's files and leaks no path."""

import contextlib
import json
import math
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.transfer.classification import ClassificationRun, run_classification
from fracevent_cli.transfer.experiment import Experiment, run_experiment
from fracevent_cli.transfer.recordings import EvaluationRecording
from tests.compare.camera import write_folder
from tests.transfer.support import FPS, sliding

both_tasks = pytest.mark.parametrize("task", ["flow", "classification"])
with_and_without = pytest.mark.parametrize("overwrite", [False, True])


def no_bars(unit):
    return contextlib.nullcontext(lambda *_: None)


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    folder = tmp_path_factory.mktemp("someone")
    pictures, times, events = sliding(5)
    write_folder(folder / "camera", pictures, times, events)
    np.save(folder / "clip.npy", pictures)
    for name, picture in (("a", pictures[0]), ("b", pictures[0, ::-1])):
        (folder / "pictures" / name).mkdir(parents=True)
        (folder / "tested" / name).mkdir(parents=True)
        Image.fromarray(picture[:28, :28]).save(path := folder / "pictures" / name / "0.png")
        fe.convert(path, folder / "tested" / name / "0.bin", sensor="nmnist")
    (folder / "mine.yaml").write_text("extends: davis240\nmodel: {theta_on: 0.2, theta_off: 0.2}\n")
    return folder


@pytest.fixture(scope="module")
def transfer(given):
    def run(task, output, overwrite=False, train=None, steps=1, **options):
        sensors = [str(given / "mine.yaml")]
        if task == "classification":
            folders = [train or given / "pictures"], [given / "tested"], output
            chosen = ConvertOptions(threads=1, duration=0.02, **options)
            plan = ClassificationRun(
                *folders, [], sensors, chosen, steps=steps, overwrite=overwrite
            )
            return run_classification(plan, no_bars)
        clips, chosen = [train or given / "clip.npy"], ConvertOptions(threads=1, fps=FPS, **options)
        plan = Experiment(task, "quick", clips, sensors, chosen, steps, output, overwrite)
        recording = EvaluationRecording(given / "camera", 0.1, math.inf, None)
        return run_experiment(plan, [recording], no_bars)

    return run


@pytest.fixture(scope="module")
def finished(transfer, tmp_path_factory):
    folders = {task: tmp_path_factory.mktemp(task) for task in ("flow", "classification")}
    for task, folder in folders.items():
        transfer(task, folder)
    return folders


@pytest.fixture
def out(task, finished, tmp_path):
    """A copy of a finished run."""
    return shutil.copytree(finished[task], tmp_path / "out")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@both_tasks
@with_and_without
@pytest.mark.parametrize("record", ['{"task": "flow", "format_version": 1}', "{}", "[]", "x", None])
def test_another_tools_record_proves_nothing(transfer, task, overwrite, record, finished, tmp_path):
    (out := tmp_path / "project").mkdir()
    for name in ("footage/0.h5", "checkpoints/best.pt", "results.json"):
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("mine")
    if record:
        (out / "run.json").write_text(record)
    else:
        (out / "run.json").symlink_to(finished[task] / "run.json")
    before = contents(out)
    with pytest.raises(fe.FraceventError, match="holds no earlier run"):
        transfer(task, out, overwrite)
    assert contents(out) == before


@both_tasks
@with_and_without
def test_the_users_files_stay_in_a_run(transfer, task, overwrite, out):
    mine = ["notes.txt", "footage/7.h5", "footage/more/0.h5", "checkpoints/mine-01234567.pt"]
    for name in mine:
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("mine")
    earlier = {*contents(out)} - {*mine}
    transfer(task, out, overwrite, overrides={"model.gain": 2})
    now = contents(out)
    assert [now[name] for name in mine] == [b"mine"] * len(mine)
    of_the_old_profile = {name for name in earlier if "mine-" in name}
    assert len(of_the_old_profile) == 2
    assert of_the_old_profile & now.keys() == (set() if overwrite else of_the_old_profile)


@both_tasks
@pytest.mark.parametrize("kind", ["file", "link", "dangling link"])
def test_nothing_planted_at_a_name_of_ours_is_replaced(transfer, task, kind, finished, tmp_path):
    (tmp_path / "target").write_text("mine")
    for number, name in enumerate(sorted(contents(finished[task]).keys() - {"run.json"})):
        out = shutil.copytree(finished[task], tmp_path / str(number))
        (out / name).unlink()
        if kind == "file":
            (out / name).write_text("mine")
        else:
            (out / name).symlink_to(tmp_path / ("target" if kind == "link" else "absent"))
        before = contents(tmp_path)
        for overwrite in (True, False):
            with pytest.raises(fe.FraceventError, match=(out / name).name):
                transfer(task, out, overwrite)
            assert contents(tmp_path) == before
        assert (out / name).is_symlink() == (kind != "file")


@both_tasks
@with_and_without
@pytest.mark.parametrize("name", ["footage", "checkpoints"])
def test_a_linked_folder_is_not_followed(transfer, task, overwrite, name, out, tmp_path):
    (out / name).symlink_to((out / name).rename(tmp_path / "elsewhere"))
    before = contents(tmp_path)
    with pytest.raises(fe.FraceventError, match="is a link"):
        transfer(task, out, overwrite)
    assert contents(tmp_path) == before


@both_tasks
@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_kept_even_if_the_run_made_it(transfer, task, link, out, given, tmp_path):
    train = shutil.copytree(given / "pictures", tmp_path / "train")
    getattr(train / "a" / "1.png", link)(out / "predictions.png")
    before = contents(tmp_path)
    with pytest.raises(fe.FraceventError, match="is also an input"):
        transfer(task, out, True, train if task == "classification" else train / "a")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("task", ["classification"])
def test_training_pictures_in_the_footage_folder_are_kept(transfer, task, out, given):
    train = shutil.copytree(given / "pictures", out / "footage" / "pictures")
    transfer(task, out, True, train)
    assert contents(train) == contents(given / "pictures")


@pytest.mark.parametrize("task", ["flow"])
def test_an_edited_record_deletes_nothing_outside(transfer, task, out, tmp_path):
    shutil.copy(out / "results.json", outside := tmp_path / "results.json")
    record = json.loads((out / "run.json").read_text())
    record["files"] |= dict.fromkeys(
        ["../results.json", str(outside)], record["files"][outside.name]
    )
    (out / "run.json").write_text(json.dumps(record))
    transfer(task, out, True)
    assert outside.exists()


@both_tasks
def test_no_stored_file_holds_an_absolute_path(task, finished, given):
    out = finished[task]
    assert [name for name, data in contents(out).items() if bytes(given.parent) in data] == []
    report = json.loads((out / "results.json").read_text())
    assert [*report["results"]] == [f"../{given.name}/mine.yaml"]
    assert report["picture"] == "predictions.png"
    for events in out.glob("footage/0-*.h5"):
        assert fe.open_events(events).metadata["source"]["path"] == f"../../{given.name}/clip.npy"


def as_version_0_1_stored_it(out):
    """Its record has no list and more options, and its names have another digest."""
    record = json.loads((out / "run.json").read_text())
    del record["files"]
    record["options"] |= {"sensor": "davis346", "time_origin": "input", "scene_cuts": "warn"}
    (out / "run.json").write_text(json.dumps(record))
    digest = next((out / "checkpoints").iterdir()).stem.split("-")[1]
    for path in [*out.rglob(f"*{digest}*")]:
        path.rename(path.with_name(path.name.replace(digest, "792cb80c")))


@pytest.mark.parametrize("task", ["flow"])
def test_a_stored_run_without_a_list_resumes_only_its_own_profile(transfer, task, out):
    as_version_0_1_stored_it(out)
    transfer(task, out, steps=2)
    (checkpoint,) = (out / "checkpoints").iterdir()
    assert (checkpoint.name, torch.load(checkpoint)["step"]) == ("mine-792cb80c.pt", 2)
    transfer(task, out, steps=3, overrides={"model.gain": 2})
    assert torch.load(checkpoint)["step"] == 2


@both_tasks
@with_and_without
def test_a_stored_run_without_a_list_gives_its_results_again(transfer, task, overwrite, out):
    as_version_0_1_stored_it(out)
    (out / "checkpoints" / "best.pt").write_text("mine")
    (scores,) = json.loads((out / "results.json").read_text())["results"].values()
    assert [*transfer(task, out, overwrite)["results"].values()] == [scores]
    assert (out / "checkpoints" / "best.pt").read_text() == "mine"
