"""A window that was sought, against the same frames of a whole decode."""

import pickle

import h5py
import numpy as np
import pytest
import tifffile

import fracevent_cli as fe
from fracevent_cli.dataset import frame_reader
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.frames.video import seeking
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from tests.support import clip_frames, encode, ffmpeg, noise_frames, save_frames

H264 = ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-threads", 1, "-g", 8, "-sc_threshold", 0)
UNEVEN = ("-vf", "settb=1/1000,setpts=N*40+mod(N*N\\,7)*5", "-fps_mode", "passthrough")
UNEVEN += ("-enc_time_base", "1/1000")
INTERLACED = ("-vf", "setfield=tff", "-flags", "+ildct+ilme")


def footage():
    return np.ascontiguousarray(clip_frames("bikes.mp4")[60:96, :256:8, ::10])


@pytest.fixture
def check(monkeypatch):
    """Compares windows all over a clip. `lists` and `seeks` say what must not be decoded."""

    def forbidden(*_):
        raise AssertionError("it was read from the start")

    def check(path, lists=True, seeks=True, shares=(0, 0.44, 0.65, 1), **given):
        settings = resolve(ConvertOptions.parse({"threads": 1, **given}))
        with open_footage(path, settings.footage) as opened:
            whole = list(opened.frames)
        with monkeypatch.context() as patch:
            if lists:
                patch.setattr(frame_reader.SourceReader, "_list_by_decoding", forbidden)
            if seeks:
                patch.setattr(frame_reader, "open_any_source", forbidden)
            reader = frame_reader.open_frame_reader(path, settings.footage, settings.labels)
            reader = pickle.loads(pickle.dumps(reader))
            assert reader.times.tolist() == [frame.t for frame in whole]
            for share in shares:
                first = round(share * (len(whole) - 3))
                found = reader.frames(slice(first, first + 3))
                for frame, true in zip(found, whole[first : first + 3], strict=True):
                    assert (frame.t, frame.number) == (true.t, true.number)
                    np.testing.assert_array_equal(frame.pixels, true.pixels, strict=True)

    return check


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("uneven.mp4", (*H264, *UNEVEN), {}),
        ("uneven.mkv", (*H264, *UNEVEN), {"start": 0.3, "end": 1.2, "time_origin": "zero"}),
        ("open.mp4", (*H264, "-x264-params", "open-gop=1:b-adapt=0"), {"fps": 240}),
        ("late.ts", H264, {"resize": (20, 10)}),
        ("a.flv", H264, {}),
        ("a.webm", ("-c:v", "libvpx-vp9", "-g", 8, "-deadline", "realtime"), {}),
        ("a.avi", ("-c:v", "mpeg4", "-g", 8, "-q:v", 3), {}),
    ],
)
def test_a_video_is_listed_and_sought_without_decoding_the_rest(
    name, codec, options, check, tmp_path
):
    check(encode(tmp_path / name, footage(), *codec), **options)


def test_frames_that_an_edit_list_hides_are_not_listed(check, tmp_path):
    whole = encode(tmp_path / "whole.mp4", footage(), *H264)
    ffmpeg("-ss", 0.45, "-i", whole, "-c", "copy", tmp_path / "trimmed.mp4")
    check(tmp_path / "trimmed.mp4")


def test_listed_times_go_by_number(check, tmp_path):
    np.savetxt(tmp_path / "times.txt", 1.7e9 + np.arange(36) ** 1.2 / 100, "%.6f")
    check(encode(tmp_path / "a.mp4", footage(), *H264), timestamps=tmp_path / "times.txt")


@pytest.mark.parametrize(
    ("name", "codec", "options", "seeks"),
    [
        ("vp8.webm", ("-c:v", "libvpx", "-g", 8, "-deadline", "realtime"), {}, True),
        ("fields.mkv", (*H264, *INTERLACED), {"deinterlace": True}, True),
        ("combed.mkv", (*H264, "-vf", "tinterlace=4", *INTERLACED[2:]), {}, True),
        ("reordered.avi", H264, {}, False),
        ("bare.h264", H264, {"fps": 25}, False),
    ],
)
def test_other_videos_are_listed_by_decoding_once(name, codec, options, seeks, check, tmp_path):
    check(encode(tmp_path / name, footage(), *codec), lists=False, seeks=seeks, **options)


def test_repeats_are_listed_without_decoding(check, tmp_path):
    frames = footage()[np.arange(36) * 2 // 3]
    check(encode(tmp_path / "a.mkv", frames), shares=(0.5, 1))


def test_a_keyframe_that_only_begins_a_refresh_still_gives_the_right_frames(check, tmp_path):
    refreshing = encode(tmp_path / "a.mkv", footage(), *H264, "-intra-refresh", 1, "-bf", 0)
    check(refreshing, seeks=False, shares=(0.49, 0.75))


def test_a_seek_that_lands_on_other_frames_is_noticed(check, monkeypatch, tmp_path):
    part = seeking.FrameRange
    monkeypatch.setattr(
        seeking, "FrameRange", lambda s, k, first, *rest: part(s, k, first + 1, *rest)
    )
    check(encode(tmp_path / "a.mkv", footage(), *H264), seeks=False, shares=(0.5,))


def test_folders_and_stacks(check, tmp_path):
    frames = noise_frames(9)
    np.savez_compressed(tmp_path / "a.npz", frames=frames, timestamps=np.arange(9) ** 2 / 100)
    tifffile.imwrite(tmp_path / "a.tif", frames * np.uint16(257))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"images/image{n:03}": frame for n, frame in enumerate(frames)})
    check(tmp_path / "a.npz", start=0.02)
    for path in (tmp_path / "a.tif", tmp_path / "a.h5", save_frames(tmp_path / "folder", frames)):
        check(path, fps=30)


@pytest.mark.parametrize(
    "name",
    [
        *("android_hlg10.mp4", "android_slowmo_vfr.mp4", "iphone_rotated_hlg10.mov"),
        *("pixel_rotated_vfr.mp4", "sef_slowmo_240fps.mp4", "newtonscradle.gif"),
        *("x4k_1000fps_car.mp4", "x4k_1000fps_turbine.mp4"),
        *("calcium_imaging_16bit.tif", "photron_30000fps_png16"),
    ],
)
def test_real_files(name, recordings, check):
    is_plain = not name.endswith(".gif")
    rate = {"fps": 30} if name.endswith(".tif") else {}
    rate |= {"bit_depth": 16} if name.endswith((".tif", "png16")) else {}
    check(recordings / "video" / name, is_plain, is_plain, (0.3, 1), crop=(4, 4, 32, 24), **rate)


def test_damage_is_an_error_unless_it_is_allowed(tmp_path):
    path = encode(tmp_path / "a.mkv", footage(), *H264)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(fe.FraceventError, match="cut short"):
        fe.EventDataset.from_videos(path, warm_up=2)
    kept = fe.EventDataset.from_videos(path, warm_up=2, allow_truncated=True)
    summary = fe.convert(path, tmp_path / "a.h5", allow_truncated=True)
    assert len(kept) == summary.frames - 1
    assert kept[-1]["times"][-1] == fe.open_events(tmp_path / "a.h5").frame_times[-1]


def test_a_video_that_changes_under_the_dataset_is_an_error(tmp_path):
    dataset = fe.EventDataset.from_videos(encode(tmp_path / "a.mkv", footage()), warm_up=1)
    (tmp_path / "a.mkv").unlink()
    encode(tmp_path / "a.mkv", footage()[:10])
    with pytest.raises(fe.FraceventError, match="make the dataset again"):
        dataset[20]
