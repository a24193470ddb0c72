from collections import Counter
from pathlib import Path

import pytest

import fracevent_cli as fe
from fracevent_cli.clips.finding import find_clips
from fracevent_cli.clips.settings import Clip
from fracevent_cli.clips.splits import parse_split, with_drawn_splits
from fracevent_cli.core.errors import FraceventError, UsageError
from tests.batch.support import batch, outputs, plan_for, rows
from tests.clips.test_finding import touch

SPLIT = "train=0.8,val=0.1,test=0.1"


def drawn(names, split=SPLIT):
    clips = [Clip(Path(name), name, name) for name in names]
    return [clip.columns["split"] for clip in with_drawn_splits(clips, parse_split(split))]


def planned(source, out, **options):
    entries = (entry for job in plan_for(source, out, **options).jobs for entry in job.entries)
    return {entry.output: entry.columns.get("split") for entry in entries}


def test_shares_are_met_and_no_clip_moves_as_others_come():
    names = [f"clip{n}.mp4" for n in range(3000)]
    splits = drawn(names)
    assert Counter(splits) == pytest.approx({"train": 2400, "val": 300, "test": 300}, abs=60)
    assert drawn(names[::7]) == splits[::7]
    assert drawn(names, "test=10%, val=10%, train=80%") == splits


@pytest.mark.parametrize(
    "views",
    [
        "{}/mav0/cam0 {}/mav0/cam1",
        "{}/image_02/data {}/image_03/data",
        "{}/images/left/rectified {}/images/right/distorted",
        "{}_left.mp4 {}_right.mp4 {}.mkv",
        "image_2/{} image_3/{}",
        "clean/{} final/{}",
        "MOT17-{}-DPM/img1 MOT17-{}-FRCNN/img1 MOT17-{}-SDP/img1",
    ],
)
def test_the_views_of_one_scene_stay_together(views):
    splits = [drawn(views.replace("{}", f"s{n}").split(), "a=0.5,b=0.5") for n in range(30)]
    assert {frozenset(found) for found in splits} == {frozenset("a"), frozenset("b")}


def test_parts_of_one_video_stay_together(tmp_path, out):
    lines = "".join(f"v{n // 3}.mp4,{n},part{n}\n" for n in range(30))
    (tmp_path / "list.csv").write_text("path,start,output\n" + lines + "Total,435,\n")
    splits = [*planned(tmp_path / "list.csv", out, split="a=0.5,b=0.5").values()]
    assert len(splits) == 30 and splits[::3] == splits[1::3] == splits[2::3]
    assert {*splits} == {"a", "b"}


def test_outputs_and_copies_lie_in_their_splits(videos, out):
    batch(videos, out, split="train=0.5,val=0.5", copies=2)
    split_of = {row["clip"]: row["columns"]["split"] for row in rows(out).values()}
    for name, row in rows(out).items():
        assert name == f"{split_of[row['clip']]}/{row['clip'][:-4]}.copy{row['copy']}.h5"
    dataset = fe.EventDataset.from_batch(out, window=None, where={"split": "val"})
    assert 0 < len(dataset) == 2 * [*split_of.values()].count("val") < 8
    assert batch(videos, out, split="val=0.5,train=0.5", copies=2).skipped == 4

    before = outputs(out)
    for other in ({"split": "train=1"}, {}):
        with pytest.raises(FraceventError, match="Give the same --split as before"):
            batch(videos, out, copies=2, overwrite=True, **other)
    assert outputs(out) == before


def test_the_inputs_own_splits_are_kept(tmp_path, out, caplog):
    touch(tmp_path / "in", "videos/training/a.mp4 videos/val2017/b.mp4")
    assert planned(tmp_path / "in", out) == {
        "videos/training/a.h5": "train",
        "videos/val2017/b.h5": "val",
    }
    moved = {"train/videos/a.h5": "train", "val/videos/b.h5": "val"}
    assert planned(tmp_path / "in", out, split="test=1") == moved
    assert "shares of --split are not used" in caplog.text
    assert planned(tmp_path / "in/videos/training", out, split="val=1") == {"val/a.h5": "val"}


def test_trains_among_other_vehicles_are_no_split(tmp_path):
    touch(tmp_path, "car/a.mp4 train/b.mp4")
    assert not any("split" in clip.columns for clip in find_clips([str(tmp_path)]).clips)


def test_a_rows_split_never_leads_out_of_the_folder(tmp_path, out):
    (tmp_path / "list.csv").write_text("path,Split\na.mp4,../up\n")
    with pytest.raises(FraceventError, match=r"line 2: the split '\.\./up' cannot name a folder"):
        plan_for(tmp_path / "list.csv", out, split=SPLIT)


@pytest.mark.parametrize(
    "text", ["", "train", "0.8,0.2", "a=0.5,b=0.3", "a=0.5,a=0.5", "a=2,b=-1", "../a=1", "a=nan"]
)
def test_bad_splits(text):
    with pytest.raises(UsageError, match="--split"):
        parse_split(text)
