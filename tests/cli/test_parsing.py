"""Command lines that a newcomer types."""

import re

import pytest
from typer.testing import CliRunner

from fracevent_cli.cli.main import _build_app
from fracevent_cli.cli.parsing import EQUIVALENTS
from fracevent_cli.core.errors import UsageError
from fracevent_cli.sensors.schema import KEYS
from tests.support import ROOT


def invoke(line):
    return CliRunner().invoke(_build_app(line.split()), line.split())


@pytest.mark.parametrize(
    ("line", "picture"),
    [
        ("--preview clip.mkv", "clip-preview.mp4"),
        ("-o a.h5 --preview clip.mkv --fps 5", "a-preview.mp4"),
        ("--preview b.gif clip.mkv", "b.gif"),
        ("clip.mkv --preview b.gif", "b.gif"),
        ("clip.mkv --preview", "clip-preview.mp4"),
    ],
)
def test_the_input_may_follow_preview(clip, monkeypatch, line, picture):
    monkeypatch.chdir(clip.parent)
    result = invoke(f"convert {line} --dry-run")
    assert "Would convert clip.mkv" in result.output
    assert f"Would draw {picture}." in result.output


@pytest.mark.parametrize(
    "line",
    [
        "convert a.mp4 --pos_thres 0.2",
        "convert a.mp4 --pos-thres=0.2",
        "convert --preview a.mp4 --pos_thres 0.2",
        "convert -i a.mp4 --pos_thres 0.2",
        "batch a -o b --pos_thres 0.2",
        "-i a.mp4 --pos_thres 0.2",
    ],
)
def test_a_flag_of_v2e_points_to_ours(line):
    error = invoke(line).exception
    assert isinstance(error, UsageError)
    assert "For --pos_thres, use --threshold" in str(error)


def test_another_slip_keeps_its_suggestion():
    result = invoke("convert a.mp4 --thread 2")
    assert result.exit_code == 2
    assert "--threads" in result.output


def test_the_hints_cover_the_manual_and_name_what_exists():
    ours = {*re.findall(r"-[-\w]+", invoke("convert --help").output), "--window"}
    section = (ROOT / "docs" / "converting.md").read_text().split("## v2e")[1].split("\n#")[0]
    theirs = " ".join(re.findall(r"^\|(.*?)\|", section, re.MULTILINE))
    assert {*re.findall(r"`(-[-\w]+)", theirs)} - ours <= EQUIVALENTS.keys()
    advice = " ".join(EQUIVALENTS.values())
    assert {*re.findall(r"--[-\w]+", advice)} <= ours
    assert {*re.findall(r"v2e\.\w+", advice)} <= KEYS.keys()
