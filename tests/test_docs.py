"""Every command and code example in the manual runs, in the order of its page."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import imageio_ffmpeg
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.sensors.loading import load_profile
from tests.pipeline.test_rig import euroc
from tests.support import FRACEVENT, ROOT, clip_frames, encode, save_frames

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# `.ci/run` itself installs and tests, and the scripts take minutes to hours.
NOT_RUN_HERE = re.compile(r"(python3? scripts/|pip install|bash \.ci/run|\. \.venv/).*\n")
LABELLED = {
    "MOT17/train": "mot17_mini",
    "DAVIS": "davis2016_car_shadow",
    "kitti_flow": "kitti_flow",
}


def examples(page):
    return re.findall(
        r"^```(sh|python|yaml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


def anchors(page):
    """The names that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """What the examples take the reader to have."""
    folder = tmp_path_factory.mktemp("given")
    frames, times = clip_frames("bikes.mp4")[40:70, ::8, ::8], np.arange(30) / 25
    encode(folder / "clip.mp4", frames, "-c:v", "libx264")
    save_frames(folder / "frames", frames)
    np.savez(folder / "frames.npz", frames=frames, timestamps=times)
    recording = save_frames(folder / "recording" / "images", frames).parent
    (recording / "images.txt").write_text(
        "".join(f"{t} images/{n}.png\n" for n, t in enumerate(times))
    )
    fe.convert(recording, recording / "events.txt", format="ecd", sensor="davis240")
    np.save(folder / "still.npy", frames[[0] * 30])
    fe.convert(folder / "still.npy", folder / "still.h5", fps=5, overrides={"effects.shot_hz": 0.2})
    euroc(folder / "V1_01_easy", [frames[:3]] * 2)
    for label in ("left", "right"):
        (folder / "videos" / label).mkdir(parents=True)
        shutil.copy(folder / "clip.mp4", folder / "videos" / label)
    (folder / "videos" / "list.csv").write_text(
        "path,class,split\nleft/clip.mp4,left,train\nright/clip.mp4,right,test\n"
    )
    return folder


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, given, tmp_path, request):
    here = shutil.copytree(given, tmp_path / "here")
    for name, sample in LABELLED.items() if page.name == "datasets.md" else ():
        (here / name).parent.mkdir(exist_ok=True)
        (here / name).symlink_to(request.getfixturevalue("recordings") / "labelled" / sample)
    if page.name not in ("README.md", "tutorial.md"):  # those two make it
        fe.convert(here / "clip.mp4", here / "clip.h5")
    (tmp_path / "fracevent").write_text(f'#!/bin/sh\nexec {shlex.join(FRACEVENT)} "$@"\n')
    (tmp_path / "fracevent").chmod(0o755)
    (tmp_path / "ffmpeg").symlink_to(imageio_ffmpeg.get_ffmpeg_exe())
    path = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
    code = {"sh": "", "python": ""}
    for language, text in examples(page):
        if language == "yaml":
            (tmp_path / "example.yaml").write_text(text)
            load_profile(str(tmp_path / "example.yaml"))
        else:
            code[language] += NOT_RUN_HERE.sub("", text)
    (tmp_path / "example.py").write_text(code["python"])
    for command in (
        ["bash", "-eo", "pipefail", "-c", code["sh"]],
        [sys.executable, "../example.py"],
    ):
        result = subprocess.run(
            command, cwd=here, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text()
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"
    for script in re.findall(r"scripts/[\w/]+\.py", text):
        assert (ROOT / script).exists(), script


def test_the_documented_layers_are_those_that_import_linter_enforces():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = project["tool"]["importlinter"]["contracts"][0]["layers"][::-1]
    enforced = [(str(n), name) for n, row in enumerate(layers, 1) for name in row.split(" | ")]
    page = (ROOT / "docs" / "development.md").read_text()
    assert re.findall(r"^\| (\d+) \| `(\w+)`", page, re.MULTILINE) == enforced
