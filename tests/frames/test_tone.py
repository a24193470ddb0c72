"""A source knows its tone, and a fitted profile gets the tone that it saw."""

import Imath
import numpy as np
import OpenEXR
import pytest
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.compare.metrics import score
from fracevent_cli.compare.summary import summarise
from fracevent_cli.compare.windows import frame_windows
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events, Size
from fracevent_cli.frames.tone import ToneCurve
from fracevent_cli.sensors.loading import load_profile, profile_from_dict
from fracevent_cli.sensors.saving import profile_as_dict
from tests.paired import read_recording
from tests.support import encode, fracevent, read_frames, save_frames

FITTED = ["realistic", "prophesee-gen4", "davis346-fitted"]


def scene(darkest=0.05, brightest=0.6):
    """Linear light: stripes that move by two pixels a frame."""
    x = np.arange(64) - 2 * np.arange(12)[:, None, None] + np.zeros((32, 1))
    return np.float32(darkest * (brightest / darkest) ** (0.5 + 0.5 * np.sin(x / 5)))


def srgb(light):
    encoded = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.uint8(np.rint(255 * encoded))


def save_exr(folder, frames):
    folder.mkdir()
    for number, light in enumerate(frames):
        header = OpenEXR.Header(*light.shape[::-1])
        header["channels"] = {"Y": Imath.Channel(Imath.PixelType(Imath.PixelType.FLOAT))}
        file = OpenEXR.OutputFile(str(folder / f"{number}.exr"), header)
        file.writePixels({"Y": light.tobytes()})
        file.close()
    return folder


def converted(source, output, **options):
    fe.convert(source, output, overwrite=True, **options)
    return fe.open_events(output).read()


@pytest.mark.parametrize("sensor", FITTED)
def test_a_render_keeps_its_events_in_the_dark_and_matches_its_video(tmp_path, sensor):
    def count(folder):
        return len(converted(folder, tmp_path / "a.h5", sensor=sensor, fps=100).t)

    bright = count(save_exr(tmp_path / "bright", scene()))
    assert bright > 5000
    assert count(save_exr(tmp_path / "dark", scene() / 100)) >= 0.6 * bright
    save_frames(tmp_path / "video", srgb(scene()))
    assert bright == pytest.approx(count(tmp_path / "video"), rel=0.3)


def test_arrays_see_a_render_as_convert_does(tmp_path):
    light, options = 20 * scene(0.0005, 0.5), {"fps": 100, "sensor": "davis346-fitted"}
    folder = save_exr(tmp_path / "clips", light)
    expected = converted(folder, tmp_path / "a.h5", **options)
    assert np.array_equal(fe.simulate(light, tone="linear", **options).t, expected.t)
    np.save(tmp_path / "light.npy", light)
    with pytest.raises(FraceventError, match=r"--bit-depth 8.*--tone linear"):
        converted(tmp_path / "light.npy", tmp_path / "b.h5", **options)
    stack = converted(tmp_path / "light.npy", tmp_path / "b.h5", tone="linear", **options)
    assert np.array_equal(stack.t, expected.t)


def test_the_dataset_sees_a_dark_render_as_convert_does(tmp_path):
    folder, options = save_exr(tmp_path / "clip", scene() / 100), {"fps": 100}
    options |= {"sensor": "prophesee-gen4", "overrides": {"effects.mismatch": 0}}
    expected = len(converted(folder, tmp_path / "a.h5", **options).t)
    sample = fe.EventDataset.from_videos([folder], window=None, **options)[0]
    assert len(sample["events"]) == pytest.approx(expected, rel=0.02)


def test_a_list_gives_each_clip_its_tone_and_steady_exposure(tmp_path):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", scene() / 100)
    (tmp_path / "list.csv").write_text("path,tone,steady_exposure\na.npy,linear,true\nb.npy,,\n")
    result = fracevent("batch", "list.csv", "-o", "out", "--fps", 100, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    a, b = (fe.open_events(tmp_path / f"out/{name}.h5") for name in "ab")
    assert len(a) > 5000 > 10 * len(b)
    assert [f.metadata["profile"]["input"]["steady_exposure"] for f in (a, b)] == [True, False]


def test_the_roads_frames_as_srgb_video_keep_their_fit(recordings, tmp_path):
    frames, times, real = read_recording(recordings / "paired/aedat_davis346")
    video = tmp_path / "road.mkv"
    encode(video, srgb(np.asarray(frames) / 255), "-c:v", "ffv1")
    np.savetxt(tmp_path / "times.txt", times, "%.6f")
    options = {"sensor": "davis346-fitted", "overrides": {"input.repeats": "keep"}}
    original = fe.simulate(frames, times, tone="linear", **options)
    from_video = converted(video, tmp_path / "a.h5", timestamps=tmp_path / "times.txt", **options)

    def summary(e):
        return summarise([Events(e.x, e.y, e.t, e.p)], frame_windows(times), Size(346, 260))

    errors = [score(summary(e), summary(real)).means()["voxel"] for e in (original, from_video)]
    assert errors[1] == pytest.approx(errors[0], abs=0.05)


def test_ordinary_video_reaches_the_default_pixel_untouched():
    pixels, profile = srgb(scene())[0], load_profile("realistic")
    curve = ToneCurve("display", profile)
    assert curve(pixels) is pixels
    assert curve.profile is profile


def test_the_papers_profile_takes_values_as_they_are():
    runs = [fe.simulate(scene(), fps=100, sensor="davis346", tone=t) for t in ("display", "linear")]
    assert len(runs[0].t) > 1000
    assert np.array_equal(runs[0].t, runs[1].t)


def test_stored_profiles_without_the_key_have_no_tone(tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: davis346-fitted\n")
    assert load_profile(tmp_path / "mine.yaml") == load_profile("davis346-fitted")
    (tmp_path / "mine.yaml").write_text("extends: davis346-fitted\ninput: {fitted_tone: null}\n")
    assert load_profile(tmp_path / "mine.yaml").input.fitted_tone is None
    stored = profile_as_dict(load_profile("davis346-fitted"))
    assert profile_from_dict(stored).input.fitted_tone == "linear"
    del stored["input"]["fitted_tone"]
    assert profile_from_dict(stored).input.fitted_tone is None


@pytest.mark.parametrize(
    ("shape", "has_events", "tone"),
    [
        ((180, 240), True, "linear"),
        ((260, 346), True, "linear"),
        ((200, 240), True, "display"),
        ((180, 240, 3), True, "display"),
        ((180, 240), False, "display"),
    ],
)
def test_only_a_davis_frames_beside_events_are_linear(tmp_path, shape, has_events, tone):
    (tmp_path / "images").mkdir()
    for number in range(2):
        Image.fromarray(np.full(shape, 90, np.uint8)).save(tmp_path / f"images/{number}.png")
    (tmp_path / "images.txt").write_text("0.0 images/0.png\n0.1 images/1.png\n")
    if has_events:
        (tmp_path / "events.txt").write_text("0.05 1 1 1\n")
    assert read_frames(tmp_path)[0].tone == tone
    assert read_frames(tmp_path, tone="display")[0].tone == "display"


@pytest.mark.parametrize("format", ["h5", "ecd-folder", "aedat4", "rosbag"])
@pytest.mark.parametrize("tone", ["display", "linear"])
def test_our_recordings_state_the_tone_of_their_frames(tmp_path, format, tone):
    save_frames(tmp_path / "in", srgb(scene()))
    options = {"fps": 100, "tone": tone, "resize": (240, 180), "max_frames": 3}
    done = fe.convert(
        tmp_path / "in", tmp_path / "out", format=format, with_frames="gray", **options
    )
    assert read_frames(tmp_path / done.output)[0].tone == tone


def test_a_video_that_is_tagged_as_linear(tmp_path):
    tagged = ("-vf", "setparams=color_trc=linear", "-c:v", "ffv1")
    encode(tmp_path / "a.mkv", np.uint8(255 * scene()), *tagged)
    assert read_frames(tmp_path / "a.mkv")[0].tone == "linear"


def test_the_gamma_of_a_fit_passes_over_linear_light(tmp_path):
    folder = save_exr(tmp_path / "in", scene())
    fitted = {"input.gamma": "srgb", "input.fitted_tone": "linear"}
    assert np.array_equal(read_frames(folder, fps=100, overrides=fitted)[0].pixels, scene()[0])
    stored = read_frames(folder, fps=100, overrides={"input.gamma": "2"})
    assert np.allclose(stored[0].pixels, scene()[0] ** 2)
    with pytest.raises(FraceventError, match="Drop one"):
        read_frames(folder, fps=100, tone="linear", gamma="srgb")
