"""A conversion's warnings and corrections reach whoever reads its results later."""

import json

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.formats.contents import FrameIndex
from fracevent_cli.formats.registry import FORMATS, open_reader
from fracevent_cli.pipeline.targets import plan_targets
from tests.batch.support import batch, rows
from tests.formats.samples import FREE_TEXT, HEADER, assert_equal, events_at, read
from tests.support import PAPER, PAPER_FLAGS, clip_frames, encode, fracevent, open_outputs

WITH_METADATA = [name for name, format in FORMATS.items() if "no metadata" not in format.traits]
IDLE_KEY = {"noise.sigma": 0.1}


@pytest.fixture
def still(tmp_path):
    (tmp_path / "my clips").mkdir()
    return encode(tmp_path / "my clips/still.mkv", np.full((3, 12, 16), 90, np.uint8))


def assert_are_the_stills(warnings, tmp_path):
    idle_key, no_events = warnings
    assert "noise.sigma has no effect" in idle_key and "still.mkv gave no events" in no_events
    assert str(tmp_path) not in no_events


def test_json_and_the_metadata_have_them_even_with_quiet(still, tmp_path):
    flags = *PAPER_FLAGS, "--set", "noise.sigma=0.1", "--json", "-q"
    result = fracevent("convert", still, *flags, cwd=tmp_path, check=True)
    printed = [line.removeprefix("warning: ") for line in result.stderr.splitlines()]
    assert json.loads(result.stdout)["warnings"] == printed
    assert_are_the_stills(fe.open_events(tmp_path / "still.h5").metadata["warnings"], tmp_path)
    fracevent("recode", "still.h5", "copy.npz", cwd=tmp_path, check=True)
    info = json.loads(fracevent("info", "copy.npz", "--json", cwd=tmp_path).stdout)
    assert_are_the_stills(info["warnings"], tmp_path)


def test_the_manifest_has_them(still, tmp_path):
    batch(still, tmp_path / "out", overrides=IDLE_KEY)
    assert_are_the_stills(rows(tmp_path / "out")["still.h5"]["warnings"], tmp_path)
    assert_are_the_stills(fe.open_events(tmp_path / "out/still.h5").metadata["warnings"], tmp_path)


def test_corrections_are_in_the_summary_the_metadata_and_the_manifest(tmp_path):
    clip = encode(tmp_path / "a.mkv", clip_frames("bikes.mp4")[24:36, ::4, ::4])
    summary = fe.convert(clip, tmp_path / "a.h5")
    batch(clip, tmp_path / "out", sensor="realistic")
    assert summary.corrections == {"cuts_reset": 1} and summary.warnings == []
    assert fe.open_events(tmp_path / "a.h5").metadata["corrections"] == summary.corrections
    assert rows(tmp_path / "out")["a.h5"]["corrections"] == summary.corrections


def stored(folder, name, warnings):
    events, index = events_at(range(0, 900, 7)), FrameIndex()
    index.warnings, index.corrections = warnings, {"cuts_reset": 2}
    path = folder / (name + "".join(FORMATS[name].suffixes[:1]))
    with open_outputs(plan_targets([path], name)) as outputs:
        outputs.start(HEADER)
        outputs.write(events)
        index.add_events(events)
        outputs.finish(index)
    reader = open_reader(path)
    assert_equal(read(reader), events)
    assert reader.corrections == {"cuts_reset": 2}
    return reader.warnings


@pytest.mark.parametrize("name", WITH_METADATA)
def test_every_format_with_metadata_stores_any_text(tmp_path, name):
    assert stored(tmp_path, name, [FREE_TEXT, "Two."])[:2] == [FREE_TEXT, "Two."]


@pytest.mark.parametrize("name", ["aedat2", "aedat4", "dat", "evt2", "evt3"])
def test_a_full_header_counts_the_rest_and_spares_the_events(tmp_path, name):
    warnings = [f"{number} {FREE_TEXT}" for number in range(40)]
    *kept, rest = stored(tmp_path, name, warnings)
    assert kept and kept == warnings[: len(kept)]
    assert rest == f"{40 - len(kept)} more warnings did not fit."


def test_event_utils_needs_a_choice_of_flow(clip, tmp_path):
    fe.convert(clip, tmp_path / "a.h5", **PAPER)
    for command in (f"convert {clip.name} -o b.h5", "recode a.h5 c.h5", f"batch {clip.name} -o d"):
        arguments = [*command.split(), "--format", "event-utils"]
        refused = fracevent(*arguments, cwd=tmp_path)
        assert refused.returncode == 2 and "--flow none" in refused.stderr
        assert not (tmp_path / command.split()[-1]).exists()
        fracevent(*arguments, "--flow", "none", cwd=tmp_path, check=True)
    assert not [*tmp_path.rglob("*flow*")]
