import os
import shutil
from pathlib import Path

import pytest

from fracevent_cli.batch import staging
from fracevent_cli.batch.manifest import Manifest
from fracevent_cli.clips import settings
from fracevent_cli.core.atomic import make_staging_folder
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.pipeline.options import ConvertOptions
from tests.batch.support import batch, hidden, outputs, plan_for, rows
from tests.support import encode, noise_frames


def test_only_what_changed_is_redone(tree, out):
    batch(tree, out)
    before = outputs(out)
    assert batch(tree, out, threads=1).skipped == 4
    assert outputs(out) == before
    os.truncate(out / "a/one.h5", 100)
    (out / "a/two.h5").unlink()
    os.utime(tree / "four.v2.mkv", (0, 0))
    assert batch(tree, out).converted == 3
    assert outputs(out).items() & before.items() == {
        (path, before[path]) for path in [out / "b/deep/three.h5"]
    }


def test_moved_trees_and_new_columns_need_no_conversion(tree, out, tmp_path):
    batch(tree, out)
    moved = shutil.copytree(out, tmp_path / "elsewhere/out")
    assert batch(tree.rename(tmp_path / "moved") / "list.csv", moved).skipped == 4
    assert rows(moved)["a/one.h5"]["columns"] == {"class": "a", "split": "test"}


def test_changed_settings_never_mix_silently(tree, out):
    batch(tree, out, shard="0/2")
    before = outputs(out)
    for shard in ("0/2", "1/2"):
        with pytest.raises(FraceventError, match=r"other settings.*--overwrite"):
            batch(tree, out, shard=shard, overrides=["model.theta_on=0.3"])
    assert outputs(out) == before
    assert len(batch(tree, out, format="npz").strays) == len(before)
    assert batch(tree, out, max_frames=3, overwrite=True).converted == 4
    assert batch(tree, out, max_frames=3, overwrite=True).skipped == 4


def test_other_peoples_files_are_kept(tree, out):
    (out / "a").mkdir(parents=True)
    for name in ("a/one.h5", "manifest.json"):
        (out / name).write_text("mine")
        with pytest.raises(FraceventError, match=name):
            batch(tree, out)
        assert (out / name).read_text() == "mine"


def test_an_output_of_another_input_is_kept(tree, out):
    batch(tree / "a", out)
    encode(tree / "b/one.mkv", noise_frames())
    with pytest.raises(FraceventError, match="another input"):
        batch(tree / "b", out)


@pytest.mark.parametrize("format", ["vid2e", "txt"])
def test_other_formats_resume_and_are_replaced(tree, out, format):
    assert batch(tree / "a", out, format=format).converted == 2
    assert batch(tree / "a", out, format=format).skipped == 2
    assert batch(tree / "a", out, format=format, max_frames=3, overwrite=True).converted == 2
    assert batch(tree / "a", out, format=format, max_frames=3).skipped == 2
    assert not hidden(out)


def test_a_journal_may_end_at_any_byte(tree, out):
    batch(tree / "a", out)
    [journal] = out.glob("manifest.d/*.jsonl")
    whole = journal.read_bytes()
    for length in reversed(range(len(whole))):
        os.truncate(journal, length)
        assert len(Manifest(out).entries) == whole[:length].count(b"\n")


def test_a_kill_between_an_entry_and_its_output_costs_that_clip(tree, out, monkeypatch):
    def die(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(staging, "put_in_place", die)
        batch(tree, out)
    assert len(rows(out)) == 1
    assert batch(tree, out).converted == 4


def test_a_shard_sweeps_only_its_own_leftovers(tree, out):
    out.mkdir()
    own, other = (plan_for(tree, out, shard=f"{k}/2").clips[0].stem for k in (0, 1))
    stages = [staging.new_stage(out, stem) for stem in (own, other)]
    for stage in stages:
        (make_staging_folder(stage) / "half.h5").touch()
    (mine := staging.new_stage(out, own)).mkdir()
    (mine / "notes.txt").touch()
    batch(tree, out, shard="0/2")
    assert {*hidden(out)} == {stages[1], mine}


def test_a_new_option_at_its_default_keeps_the_fingerprint(monkeypatch):
    before, recorded = settings.RunSettings(ConvertOptions()).fingerprint, ConvertOptions.recorded
    monkeypatch.setattr(ConvertOptions, "recorded", lambda self: recorded(self) | {"new": 1})
    monkeypatch.setitem(settings._DEFAULT_OPTIONS, "new", 1)
    assert settings.RunSettings(ConvertOptions()).fingerprint == before


def test_version_1_still_opens(out):
    (out / "manifest.d").mkdir(parents=True)
    journal = Path(shutil.copy(Path(__file__).with_name("version_1.jsonl"), out / "manifest.d"))
    [old] = Manifest(out).entries.values()
    assert (old.status, old.frames, old.columns["split"]) == ("done", 5, "test")
    journal.write_text('{"format_version": 2}\n')
    with pytest.raises(FraceventError, match="Upgrade"):
        Manifest(out)
