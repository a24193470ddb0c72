"""Frames that are stored beside the events: their geometry, their times and their blur."""

import h5py
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.formats.registry import FORMATS
from fracevent_cli.pipeline.cameras import Camera
from fracevent_cli.sensors.loading import load_profile
from tests.support import clip_frames, encode, ffmpeg, fracevent, noise_frames, save_frames

PLAIN = {"sensor": "davis346", "fps": 100}


def stack(folder, pictures):
    np.save(folder / "clip.npy", pictures)
    return folder / "clip.npy"


def stored(source, output, **options):
    fe.convert(source, output, **{"with_frames": "gray", **options})
    return [*fe.open_events(output).frames()]


def psnr(picture, truth):
    return 10 * np.log10(255**2 / np.mean((picture.astype(float) - truth) ** 2))


def light_of(levels):
    v = levels / 255
    return np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)


def levels_of(light):
    return 255 * np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


@pytest.mark.parametrize("name", [name for name in FORMATS if "frames" in FORMATS[name].streams])
def test_frames_have_the_events_geometry_and_clock(tmp_path, name):
    pictures = noise_frames(8)
    options = {"crop": (2, 4, 12, 8), "resize": (6, 4), "start": 0.02, "time_origin": "zero"}
    output = tmp_path / FORMATS[name].default_name("a")
    frames = stored(stack(tmp_path, pictures), output, format=name, flow="none", **PLAIN, **options)
    expected = pictures[2:, 4:12, 2:14].reshape(6, 4, 2, 6, 2).mean((2, 4))
    np.testing.assert_allclose([frame.pixels for frame in frames], expected, atol=0.501)
    np.testing.assert_allclose([frame.t for frame in frames], np.arange(6) / 100, atol=1e-9)
    assert {(frame.exposure, frame.sharp) for frame in frames} == {(None, None)}


def test_colour_frames_change_no_event(tmp_path):
    video = tmp_path / "a.mp4"
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=64x48:d=0.4", "-pix_fmt", "yuv420p", video)
    frames = stored(video, tmp_path / "a.h5", with_frames="rgb", threshold=0.05)
    fe.convert(video, tmp_path / "b.h5", threshold=0.05)
    assert fe.open_events(tmp_path / "b.h5").streams == {}
    events, plain = (fe.open_events(tmp_path / name).read() for name in ("a.h5", "b.h5"))
    assert len(plain) and np.array_equal(events.t, plain.t)
    rgb = np.frombuffer(ffmpeg("-i", video, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"), np.uint8)
    assert psnr(np.ravel([frame.pixels for frame in frames]), rgb) > 30


@pytest.mark.parametrize(
    ("dtype", "white", "options", "expected"),
    [
        (np.uint8, 255, {}, 188),  # half the light, in sRGB
        (np.uint16, 65535, {}, 48192),
        (np.float32, 1, {"tone": "linear"}, 0.5),
        (np.float32, 1, {}, 0.73536),
        (np.uint8, 255, {"gamma": "srgb"}, 32768),
    ],
)
def test_light_is_averaged_and_not_levels(tmp_path, dtype, white, options, expected):
    source = stack(tmp_path, np.full((3, 8, 8), [[[0]], [[white]], [[0]]], dtype))
    options = PLAIN | options | {"exposure": 0.02, "scene_cuts": "ignore"}
    [frame] = stored(source, tmp_path / "a.h5", **options)
    assert (frame.t, frame.exposure) == (0.01, (0, 0.02))
    np.testing.assert_allclose(frame.pixels, expected, rtol=1e-4)
    assert frame.sharp.min() == (65535 if options.get("gamma") else white)


@pytest.mark.parametrize(
    ("options", "middles"),
    [
        ({"frame_rate": 40}, [0, 0.025, 0.05, 0.075, 0.1]),
        ({"frame_rate": 40, "exposure": 0.01}, [0.005, 0.03, 0.055, 0.08]),
        ({"exposure": 0.004}, np.arange(10) / 100 + 0.002),
        ({"exposure": "3/100"}, [0.015, 0.045, 0.075]),
        ({"exposure": 0.025}, [0.0125, 0.0425, 0.0725]),
    ],
)
def test_when_frames_are_taken(tmp_path, options, middles):
    ramp = np.linspace(0.1, 0.2, 11, dtype=np.float32)[:, None, None] * np.ones((8, 8), np.float32)
    options = PLAIN | options | {"format": "h5", "threshold": 0.01, "tone": "linear"}
    frames = stored(stack(tmp_path, ramp), tmp_path / "a.h5", **options)
    np.testing.assert_allclose([frame.t for frame in frames], middles, atol=1e-12)
    np.testing.assert_allclose([f.pixels.mean() for f in frames], np.add(middles, 0.1), atol=1e-5)


def test_event_utils_pairs_each_exposure_with_its_events(tmp_path):
    options = PLAIN | {"format": "event-utils", "flow": "none", "exposure": 0.703}
    frames = stored(stack(tmp_path, noise_frames(220)), tmp_path / "a.h5", **options)
    with h5py.File(tmp_path / "a.h5") as file:
        before = np.searchsorted(file["events/ts"][:], [frame.t for frame in frames]) - 1
        assert [image.attrs["event_idx"] for image in file["images"].values()] == before.tolist()
    assert len(frames) == 3


def test_frames_beside_a_cameras_events_are_linear(tmp_path):
    folder = save_frames(
        tmp_path / "davis", np.full((3, 180, 240), [[[0]], [[200]], [[0]]], np.uint8)
    )
    (folder / "events.txt").write_text("0.001 1 1 1\n")
    [frame] = stored(folder, tmp_path / "a.h5", exposure=0.02, scene_cuts="ignore", **PLAIN)
    assert np.unique(frame.pixels).tolist() == [100]


def test_no_exposure_spans_a_cut(tmp_path):
    first, second = np.kron(noise_frames(2, 32, 32), np.ones((2, 2), np.uint8))
    source = stack(tmp_path, np.array([first] * 5 + [second] * 6))
    frames = stored(source, tmp_path / "a.h5", exposure=0.02, scene_cuts="reset", **PLAIN)
    assert [round(frame.t, 6) for frame in frames] == [0.01, 0.03, 0.07, 0.09]


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("a.npz", {"with_frames": "gray"}, "npz cannot hold frames. Use one of the formats h5"),
        ("a.h5", {"with_frames": "gray", "represent": "voxel"}, "cannot hold frames"),
        ("a.txt", {"with_frames": "gray", "format": "ecd"}, "ecd cannot hold frames"),
        ("a.h5", {"exposure": 0.01}, "Add --with-frames"),
        ("a.h5", {"with_frames": "gray", "exposure": 0.1, "frame_rate": 20}, "would overlap"),
        ("a.h5", {"with_frames": "gray", "exposure": 1}, "Shorten the exposure"),
    ],
)
def test_refusals(tmp_path, output, options, message):
    source = stack(tmp_path, noise_frames())
    with pytest.raises(fe.FraceventError, match=message):
        fe.convert(source, tmp_path / output, **PLAIN, **options)
    assert [*tmp_path.iterdir()] == [source]


def test_a_batch_stores_frames_in_the_datasets_folders(tmp_path):
    (tmp_path / "clips").mkdir()
    encode(tmp_path / "clips/a.mkv", noise_frames(9))
    (tmp_path / "list.csv").write_text("path,frame_rate\nclips/a.mkv,12.5\n")
    flags = ["--with-frames", "gray", "--format", "ecd", "--sensor", "davis346", "--copies", 2]
    fracevent("batch", "list.csv", "-o", "out", *flags, cwd=tmp_path, check=True)
    lists = [*(tmp_path / "out").rglob("images.txt")]
    assert [len(path.read_text().splitlines()) for path in lists] == [5, 5]
    fracevent("batch", "list.csv", "-o", "out", *flags, "--overwrite", cwd=tmp_path, check=True)


def test_the_cars_blur_is_true_and_our_events_undo_it(recordings, tmp_path):
    video = recordings / "video/x4k_1000fps_car.mp4"
    raw = ffmpeg(
        "-i", video, "-vf", "scale=512:270:flags=area", "-f", "rawvideo", "-pix_fmt", "gray", "-"
    )
    pictures = np.frombuffer(raw, np.uint8).reshape(33, 270, 512)
    save_frames(tmp_path / "few", pictures[::8])
    [frame] = stored(tmp_path / "few", tmp_path / "a.h5", fps=125, exposure=0.032)
    truth = levels_of(np.trapezoid(light_of(pictures), axis=0) / 32)
    without_motion = levels_of(np.trapezoid(light_of(pictures[::8]), axis=0) / 4)
    assert psnr(frame.pixels, truth) > max(psnr(without_motion, truth) + 10, 50)
    np.testing.assert_array_equal(frame.sharp, pictures[16])

    # The double integral of Pan and others: the blur is the sharp frame times the mean of exp(sum).
    file = fe.open_events(tmp_path / "a.h5")
    model, events = file.metadata["profile"]["model"], file.read()

    def log_change(t):
        off, on = events.between(None, t).count_image()
        return on * model["theta_on"] - off * model["theta_off"]

    changes = np.array([log_change(t) for t in np.linspace(0, 0.032, 33)]) - log_change(frame.t)
    deblurred = (frame.pixels / np.exp(changes).mean(0)).clip(0, 255)
    assert psnr(deblurred, frame.sharp) > psnr(frame.pixels, frame.sharp) + 3


def test_a_datasets_windows_are_the_exposures_of_a_conversion(tmp_path):
    scene = np.kron(noise_frames(1, 8, 12)[0], np.ones((6, 6), np.uint8))
    video = tmp_path / "a.mkv"
    encode(video, np.array([np.roll(scene, 2 * k, 1) for k in range(9)]))
    frames = stored(video, tmp_path / "a.h5", exposure=0.16, sensor="davis346")
    dataset = fe.EventDataset.from_videos(video, window=4, blur=True, sensor="davis346")
    assert len(dataset) == len(frames) == 2
    for sample, frame in zip(dataset, frames, strict=True):
        assert sample["times"][[0, -1]] == pytest.approx(frame.exposure)
        assert psnr(255 * sample["blurred"], frame.pixels) > 45 > psnr(frame.sharp, frame.pixels)
        np.testing.assert_allclose(255 * sample["sharp"], frame.sharp, atol=0.01)


@pytest.mark.parametrize("output", ["a.h5", "ros2"])
def test_calibrate_finds_the_thresholds_of_our_own_recording(tmp_path, output):
    source = stack(tmp_path, clip_frames("bikes.mp4")[40:60, ::8, ::8])
    name = "rosbag2" if output == "ros2" else None
    stored(source, tmp_path / output, format=name, threshold=(0.3, 0.2), **PLAIN)
    flags = ["--sensor", "davis346", "-o", "fit.yaml"]
    fracevent("calibrate", output, *flags, cwd=tmp_path, check=True)
    model = load_profile(str(tmp_path / "fit.yaml"), {}).model
    assert (model.theta_on, model.theta_off) == pytest.approx((0.3, 0.2), rel=0.05)


def test_frames_do_not_pile_up_in_a_still_scene(tmp_path, monkeypatch):
    """No events come to let them go."""
    waiting, pieces = [], Camera.pieces

    def watched(self, *arguments):
        waiting.append(len(self._waiting))
        return pieces(self, *arguments)

    monkeypatch.setattr(Camera, "pieces", watched)
    source = stack(tmp_path, np.full((2000, 8, 8), 100, np.uint8))
    assert len(stored(source, tmp_path / "a.h5", **PLAIN)) == 2000
    assert max(waiting) < 700
