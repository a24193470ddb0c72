"""Labels follow the picture through every option of geometry and time."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from tests.labels import scene
from tests.labels.scene import HEIGHT, OBJECT, SIDES, WIDTH, corner, geometry_of, load_dsec
from tests.support import clip_frames, encode, ffmpeg, read_frames, save_frames

MOVES = [0, 1, 2, 3, 3, 4, 5, 6, 7, 8]  # frame 4 repeats frame 3
TIMES = 1_600_000_000 + np.array([0, 40, 75, 120, 160, 207, 240, 281, 320, 360]) / 1000

crops = st.none() | st.tuples(*(st.integers(*r) for r in [(0, 20), (0, 17), (24, 44), (18, 31)]))
shapes = st.just({}) | st.fixed_dictionaries(
    {
        "resize": st.tuples(st.integers(24, 90), st.integers(24, 90)),
        "fit": st.sampled_from(["stretch", "crop", "pad"]),
    }
)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """The `turned` labels are for the frames as the video stores them, lying on their side."""
    folder = tmp_path_factory.mktemp("dataset")
    frames, masks = scene.pictures(MOVES), [scene.block(move, 0, OBJECT) for move in MOVES]
    save_frames(folder / "frames", frames)
    encode(folder / "lying.mov", np.rot90(frames, -1, (1, 2)).copy(), "-c:v", "png")
    ffmpeg("-display_rotation", 90, "-i", folder / "lying.mov", "-c", "copy", folder / "turned.mov")
    (folder / "list.txt").write_text("".join(f"{t:.6f}\n" for t in TIMES))
    (folder / "gt.txt").write_text("\n".join(scene.mot_rows(MOVES)))
    scene.save_masks(folder / "frames-masks", masks)
    scene.save_masks(folder / "turned.mov-masks", np.rot90(masks, -1, (1, 2)))
    for number in range(len(MOVES) - 1):
        flow = scene.true_flow(*MOVES[number : number + 2])
        scene.save_flo(folder / "frames-flow" / f"{number}.flo", flow)
        lying = np.rot90(flow, -1)[..., ::-1] * [-1, 1]
        scene.save_flo(folder / "turned.mov-flow" / f"{number}.flo", lying)
    return folder


def mapping(crop, shape):
    """The scale and shift from source to output, and the part of the output that shows anything."""
    origin, sides = np.array(crop or (0, 0, WIDTH, HEIGHT), float).reshape(2, 2)
    size = np.array(shape.get("resize", sides), float)
    shown = size
    if shape.get("fit") == "crop":
        kept = np.minimum(sides, np.rint(size * (sides / size).min()))
        origin, sides = origin + (sides - kept) // 2, kept
    elif shape.get("fit") == "pad":
        shown = np.minimum(size, np.rint(sides * (size / sides).min()))
    margin, scale = (size - shown) // 2, shown / sides
    return scale, margin - origin * scale, margin, margin + shown


@settings(max_examples=40)
@given(
    source=st.sampled_from(["frames", "frames", "turned.mov"]),
    crop=crops,
    shape=shapes,
    start=st.sampled_from([None, 0.04, 0.05]),
    end=st.sampled_from([None, 0.281, 0.35]),
    origin=st.sampled_from(["input", "zero"]),
    repeats=st.sampled_from(["keep", "drop"]),
    rate=st.sampled_from([None, 70]),
)
def test_a_sliding_block(
    dataset, tmp_path_factory, source, crop, shape, start, end, origin, repeats, rate
):
    scale, shift, low, high = mapping(crop, shape)
    ends = np.array([[corner(move), corner(move) + SIDES] for move in MOVES]) * scale + shift
    assume((np.diff(ends.clip(low, high), axis=1) > 2).all())
    out = tmp_path_factory.mktemp("out")
    summary = fe.convert(
        dataset / source,
        out / "a.h5",
        **{"crop": crop, "start": start, "end": end, "time_origin": origin, **shape},
        **{"timestamps": dataset / "list.txt", "repeats": repeats, "label_rate": rate},
        **{kind: dataset / f"{source}-{kind}" for kind in ("masks", "flow")},
        boxes=dataset / "gt.txt",
        sensor="ideal",
        scene_cuts="ignore",
    )
    elapsed = np.round(TIMES - TIMES[0], 3)
    kept = [n for n, t in enumerate(elapsed) if (start or 0) <= t <= (end or 9)]
    assert summary.frames == len(kept)
    zero = elapsed[kept[0]] if origin == "zero" else -TIMES[0]
    frame_ticks = np.rint(elapsed[kept] * 1e6).astype(int) - round(zero * 1e6)

    boxes, moments = np.load(out / "a_bbox.npy"), elapsed[kept]
    if rate:
        moments = moments[0] + np.arange(math.floor(np.ptp(moments) * rate + 1e-9) + 1) / rate
    assert np.abs(boxes["t"] + round(zero * 1e6) - moments * 1e6).max() <= 1
    columns = ends[kept].reshape(-1, 4).T
    expected = np.column_stack([np.interp(moments, elapsed[kept], c) for c in columns])
    clipped = expected.clip([*low, *low], [*high, *high])
    found = geometry_of(boxes)
    np.testing.assert_allclose(found, clipped - np.pad(clipped[:, :2], [(0, 0), (2, 0)]), atol=0.01)
    assert {*boxes["track_id"]} == {7} and {*boxes["class_id"]} == {3}
    assert summary.labels["clipped"] == (np.abs(clipped - expected) > 1e-3).any(1).sum()
    events = fe.open_events(out / "a.h5").read()
    if not rate:
        assert scene.share_inside(events, boxes) >= 0.95

    flows, valid, spans = load_dsec(out / "a_flow")
    np.testing.assert_array_equal(spans, np.column_stack([frame_ticks[:-1], frame_ticks[1:]]))
    centres = np.dstack(np.meshgrid(range(summary.width), range(summary.height))) + 0.5
    is_shown = ((centres > low) & (centres < high)).all(2)
    assert len([*(out / "a_masks").iterdir()]) == len(kept)
    for place, number in enumerate(kept):
        mask = Image.open(out / "a_masks" / f"{place:06d}.png")
        assert mask.getpalette() == scene.PALETTE
        depth = np.minimum(centres - ends[number, 0], ends[number, 1] - centres).min(2)
        is_clear = np.abs(depth) > 1e-3
        is_object = (depth > 0) & is_shown
        np.testing.assert_array_equal(np.array(mask)[is_clear], OBJECT * is_object[is_clear])
        if place < len(flows):
            step = scene.STEP * scale * (MOVES[kept[place + 1]] - MOVES[number])
            np.testing.assert_array_equal(valid[place], is_shown)
            truth = is_object[..., None] * step
            np.testing.assert_allclose(flows[place][is_clear], truth[is_clear], atol=1 / 128)


@settings(max_examples=12)
@given(
    motion=st.sampled_from(["saccade", "pan", "random"]),
    crop=st.none() | st.just((2, 4, 60, 42)),
    shape=shapes.filter(lambda shape: shape.get("fit") != "crop"),
    seed=st.integers(0, 9),
    start=st.sampled_from([None, 0.1]),
    origin=st.sampled_from(["input", "zero"]),
)
def test_a_still_picture_in_motion(tmp_path_factory, motion, crop, shape, seed, start, origin):
    out = tmp_path_factory.mktemp("still")
    Image.fromarray(scene.block(6, 0, 255)).save(out / "still.png")
    scene.save_masks(out / "masks", [scene.block(6, 0, OBJECT)], "still.png")
    centre = (corner(6) + SIDES / 2) / (WIDTH, HEIGHT)
    (out / "still.txt").write_text(f"2 {centre[0]} {centre[1]} {14 / WIDTH} {10 / HEIGHT}\n")
    options = {"motion": motion, "crop": crop, "seed": seed, "start": start, "fps": 30, **shape}
    labels = {"boxes": "auto", "masks": out / "masks", "flow": "auto", "time_origin": origin}
    summary = fe.convert(out / "still.png", out / "a.h5", sensor="video", **options, **labels)
    parsed = ConvertOptions.parse(options | {"time_origin": origin})
    with open_footage(out / "still.png", resolve(parsed).footage) as footage:
        frames = [*footage.frames]

    boxes, (flows, _, _) = np.load(out / "a_bbox.npy"), load_dsec(out / "a_flow")
    assert summary.labels["flow_source"] == "motion"
    assert boxes["t"].tolist() == [round(frame.t * 1e6) for frame in frames]
    centres = np.dstack(np.meshgrid(range(summary.width), range(summary.height))) + 0.5
    middles = []
    for number, (frame, box) in enumerate(zip(frames, geometry_of(boxes), strict=True)):
        middles.append(np.average(centres.reshape(-1, 2), 0, frame.pixels.ravel()))
        np.testing.assert_allclose(box[:2] + box[2:] / 2, middles[-1], atol=0.1)
        assert motion == "random" or box[2:].prod() == pytest.approx(frame.pixels.sum(), rel=0.06)
        mask = np.array(Image.open(out / "a_masks" / f"{number:06d}.png"))
        assert (mask[frame.pixels > 0.9] == OBJECT).all() and not mask[frame.pixels < 0.1].any()
    for flow, frame, step in zip(flows, frames, np.diff(middles, axis=0), strict=False):
        moved = np.average(flow.reshape(-1, 2), 0, frame.pixels.ravel())
        np.testing.assert_allclose(moved, step, atol=0.1)
    fe.convert(
        out / "still.png",
        out / "b.h5",
        time_origin=origin,
        sensor="video",
        **options,
        label_noise=True,
    )
    events = fe.open_events(out / "b.h5").read()
    grown = boxes.copy()  # by the reach of the cubic that moves the picture
    for low, side in ("xw", "yh"):
        grown[low], grown[side] = boxes[low] - 1, boxes[side] + 2
    assert scene.share_inside(events[~events.noise], grown) >= 0.95


def test_labels_count_frames_and_not_fields(tmp_path):
    video = tmp_path / "fields.mkv"
    encode(video, scene.pictures(range(4)), "-vf", "setfield=tff", "-flags", "+ildct")
    (tmp_path / "gt.txt").write_text("\n".join(scene.mot_rows(range(4))))
    masks = scene.save_masks(tmp_path / "m", [scene.block(n, 0, OBJECT) for n in range(4)])
    labels = {"boxes": tmp_path / "gt.txt", "masks": masks}
    summary = fe.convert(video, tmp_path / "a.h5", deinterlace=True, **labels)
    boxes = np.load(tmp_path / "a_bbox.npy")
    assert (summary.frames, summary.labels["masks"]) == (8, 8)
    assert boxes["t"].tolist() == [0, 40_000, 80_000, 120_000]
    assert boxes["x"].tolist() == [12, 14, 16, 18]


def test_masks_of_photos_as_they_are_stored_are_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 7  # mirrored, and on its side
    (tmp_path / "frames").mkdir()
    for number, picture in enumerate(scene.pictures(range(2))):
        Image.fromarray(picture).save(tmp_path / "frames" / f"{number}.png", exif=exif)
    masks = scene.save_masks(tmp_path / "m", [scene.block(n, 0, OBJECT) for n in range(2)])
    fe.convert(tmp_path / "frames", tmp_path / "a.h5", fps=10, masks=masks)
    upright = read_frames(tmp_path / "frames", fps=10)[1].pixels
    mask = np.array(Image.open(tmp_path / "a_masks" / "000001.png"))
    np.testing.assert_array_equal(mask, OBJECT * (upright > 100))


def test_tracks_are_not_interpolated_across_a_gap_or_a_cut(tmp_path):
    frames = clip_frames("bikes.mp4")[24:33, ::4, ::4]
    rows = scene.mot_rows(range(9))
    rows[2] = rows[2].replace(",1,3,", ",0,3,")  # ignored, which is a gap too
    (tmp_path / "gt.txt").write_text("\n".join(rows))
    summary = fe.convert(
        save_frames(tmp_path / "frames", frames),
        tmp_path / "a.h5",
        **{"fps": 10, "boxes": tmp_path / "gt.txt", "label_rate": 20},
    )
    assert summary.cuts == [0.6]
    halves = np.load(tmp_path / "a_bbox.npy")["t"] // 50_000
    assert halves.tolist() == [0, 1, 2, 6, 7, 8, 9, 10, 12, 13, 14, 15, 16]


def test_a_border_moves_the_labels_and_mirrors_no_mask(tmp_path):
    Image.new("L", (10, 10), 255).save(tmp_path / "a.png")
    Image.new("L", (10, 10), OBJECT).save(tmp_path / "mask.png")
    (tmp_path / "a.txt").write_text("0 0.5 0.5 1 1")
    setup = {"setup.border": 1, "setup.path": "0 0 0; 1 5 0", "setup.motion": "path"}
    labels = {"boxes": "auto", "masks": tmp_path / "mask.png"}
    fe.convert(tmp_path / "a.png", tmp_path / "b.h5", overrides=setup, fps=1, **labels)
    boxes = geometry_of(np.load(tmp_path / "b_bbox.npy"))
    assert boxes.tolist() == [[1, 1, 10, 10], [6, 1, 6, 10]]
    mask = np.array(Image.open(tmp_path / "b_masks" / "000001.png"))
    assert mask[5].tolist() == [0] * 6 + [OBJECT] * 6
