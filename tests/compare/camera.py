"""A small made-up camera, whose "real" events come from settings that the tests know."""

import cv2
import h5py
import numpy as np

from fracevent_cli.sensors.loading import load_profile
from tests.support import clip_frames, run_engine, save_frames

HIDDEN = {"model.theta_on": 0.3, "model.theta_off": 0.21, "model.tau_ref": 0.004}


def film(hidden=HIDDEN, sensor="davis346", count=16, first=0.0, step=12):
    """Frames at 25 a second, their times, and their events."""
    pictures = clip_frames("bikes.mp4")[32 : 32 + count, ::step, ::step]
    times = first + np.arange(count) / 25
    profile = load_profile(sensor, [f"{key}={value}" for key, value in hidden.items()])
    return pictures, times, run_engine(pictures, times, profile)


def texture(side, seed=0):
    """Blotches of a few pixels, from nearly black to nearly white."""
    grain = np.random.default_rng(seed).random((side, side), np.float32)
    return np.clip((cv2.GaussianBlur(grain, (0, 0), 2.5) - 0.5) * 1500 + 128, 15, 245)


def half_still_scene(count=50, side=100):
    """Frames at 25 a second and their times. The right half slides, and the left stands still."""
    pattern = texture(side + count).astype(np.uint8)
    pictures = np.stack([pattern[n : n + side, n : n + side] for n in range(count)])
    pictures[:, :, : side // 2] = 90
    return pictures, np.arange(count) / 25


def write_text(path, events):
    rows = np.column_stack([events.t, events.x, events.y, events.p > 0])
    np.savetxt(path, rows, "%.9f %d %d %d")
    return path


def write_folder(folder, pictures, times, events):
    """In the layout of the Event Camera Dataset."""
    save_frames(folder / "images", pictures)
    lines = (f"{t:.9f} images/{number}.png\n" for number, t in enumerate(times))
    (folder / "images.txt").write_text("".join(lines))
    write_text(folder / "events.txt", events)
    return folder


def write_mvsec(path, pictures, times, events):
    with h5py.File(path, "w") as file:
        file["davis/left/events"] = np.column_stack([events.x, events.y, events.t, events.p])
        file["davis/left/image_raw"], file["davis/left/image_raw_ts"] = pictures, times
    return path
