"""The pictures that only a calibration's report has."""

import itertools
from contextlib import closing

import cv2
import numpy as np
from PIL import Image

from fracevent_cli.calibrate.alignment.aligning import AlignedRecording
from fracevent_cli.calibrate.noise import Background
from fracevent_cli.compare.report import LARGEST_PICTURE, Gallery
from fracevent_cli.compare.windows import Window, spread
from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.representations.grids import count_image

_OVERLAYS = 3
_OFF, _ON, _HOT = (0, 114, 255), (255, 70, 0), (213, 0, 0)
_UNSEEN_GRAY = 225  # for the part of the sensor that the frames do not show
_OVERLAY_SECONDS = 0.01  # at most, or a fast edge would be a smear


def draw_overlays(recording: AlignedRecording) -> Gallery:
    alignment, times = recording.alignment, recording.times
    length = min(float(np.median(np.diff(times))), _OVERLAY_SECONDS)
    numbers = spread(range(len(times)), _OVERLAYS + 2)[1:-1] or [0]
    windows = [Window(times[number] - length / 2, length) for number in numbers]
    summaries, pictures = recording.events.summaries(windows, recording.size), []
    with closing(recording.frames()) as frames:
        chosen = (f for n, f in enumerate(itertools.islice(frames, len(times))) if n in numbers)
        for summary, frame in zip(summaries, chosen, strict=False):
            counts = count_image(summary.events, summary.size)
            picture = _events_over_frame(counts, frame.pixels, alignment.shown)
            pictures.append((f"{frame.elapsed:.3f} s into the frames", picture))
    explanation = (
        "The camera's events on the aligned frames, ON in orange and OFF in blue. They should lie "
        f"on the edges that move. The frames' times move by {alignment.time_offset:+.4f} s, and "
        f"the changes that the two cameras saw have a correlation of {alignment.agreement:.2f}. "
        f"The frames show {alignment.shown.mean():.0%} of the sensor, and only that part is scored."
    )
    return Gallery(f"Alignment of {recording.path.name}", explanation, "overlay", pictures)


def _events_over_frame(counts: Array, pixels: Array, shown: Array) -> Image.Image:
    intensity = np.atleast_3d(to_intensity(pixels)).mean(axis=2)
    # The frame is brightened, so that the edges in a dark one can be seen.
    white = max(np.percentile(intensity[shown], 99), 1e-6)
    gray = np.where(shown, 255 * np.clip(intensity / white, 0, 1) ** 0.7, _UNSEEN_GRAY)
    colours = np.where((counts[1] >= counts[0])[..., None], _ON, _OFF)
    total = counts.sum(axis=0)[..., None]
    opacity = 0.8 * np.minimum(total / max(np.percentile(total, 99.5), 1), 1)
    return _picture(gray[..., None] * (1 - opacity) + colours * opacity)


def draw_quiet_parts(background: Background) -> Gallery:
    side = 1 + max(background.quiet.shape) // 400  # so that a hot pixel survives being shown small
    hot = cv2.dilate(background.hot.where.astype(np.uint8), np.ones((side, side), np.uint8))
    pictures = [
        ("Quiet parts: white all the time, black never", _picture(255 * background.quiet)),
        (
            f"Hot pixels: {background.hot.where.sum():,}",
            _picture(np.where(hot[..., None], _HOT, 255)),
        ),
    ]
    explanation = "Only the parts of the sensor in which nothing moved count as noise."
    return Gallery("Where the noise was counted", explanation, "sensor-map", pictures)


def _picture(levels: Array) -> Image.Image:
    picture = Image.fromarray(np.rint(levels).astype(np.uint8))
    picture.thumbnail(LARGEST_PICTURE)
    return picture
