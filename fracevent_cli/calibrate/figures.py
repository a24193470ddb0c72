"""The figures that only a calibration has, as HTML."""

import itertools
from contextlib import closing

import cv2
import numpy as np
from PIL import Image

from fracevent_cli.calibrate.alignment.aligning import AlignedRecording
from fracevent_cli.calibrate.noise import Background
from fracevent_cli.compare.report import picture_row
from fracevent_cli.compare.windows import Window, spread
from fracevent_cli.core.text import as_text
from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.representations.grids import count_image

_OVERLAYS = 3
_OFF, _ON, _HOT = (0, 114, 255), (255, 70, 0), (213, 0, 0)
_UNSEEN = 225  # gray
_OVERLAY_SECONDS = 0.01  # at most, or a fast edge would be a smear


def draw_overlays(recording: AlignedRecording) -> str:
    alignment, times = recording.alignment, recording.times
    length = min(float(np.median(np.diff(times))), _OVERLAY_SECONDS)
    numbers = spread(range(len(times)), _OVERLAYS + 2)[1:-1] or [0]
    windows = [Window(times[number] - length / 2, length) for number in numbers]
    summaries, pictures = recording.events.summaries(windows, recording.size), []
    with closing(recording.frames()) as frames:
        chosen = (f for n, f in enumerate(itertools.islice(frames, len(times))) if n in numbers)
        for summary, frame in zip(summaries, chosen, strict=False):
            image = _overlay(
                frame.pixels, count_image(summary.events, summary.size), alignment.shown
            )
            pictures.append((f"{frame.elapsed:.3f} s into the frames", image))
    return f"""<h2>Alignment of {as_text(recording.name)}</h2>
<p>The camera's events on the aligned frames, ON in orange and OFF in blue. They should lie on the
edges that move. The frames' times move by {alignment.time_offset:+.4f} s, and the changes that the
two cameras saw have a correlation of {alignment.agreement:.2f}. The frames show
{alignment.shown.mean():.0%} of the sensor, and only that part is scored.</p>
{picture_row("overlay", pictures)}"""


def _overlay(pixels: Array, counts: Array, shown: Array) -> Image.Image:
    gray = np.atleast_3d(to_intensity(pixels)).mean(axis=2)
    gray = 255 * np.minimum(gray / max(np.percentile(gray[shown], 99), 1e-6), 1) ** 0.7
    colours = np.where((counts[1] >= counts[0])[..., None], _ON, _OFF)
    total = counts.sum(axis=0)[..., None]
    cover = 0.8 * np.minimum(total / max(np.percentile(total, 99.5), 1), 1)
    blend = np.where(shown, gray, _UNSEEN)[..., None] * (1 - cover) + colours * cover
    return Image.fromarray(blend.astype(np.uint8))


def draw_quiet_parts(background: Background) -> str:
    quiet = np.rint(255 * background.quiet).astype(np.uint8)
    side = 1 + max(quiet.shape) // 400  # so that a hot pixel survives being shown small
    hot = cv2.dilate(background.hot.where.astype(np.uint8), np.ones((side, side), np.uint8))
    marked = np.where(hot[..., None], _HOT, 255).astype(np.uint8)
    pictures = [
        ("Quiet parts: white all the time, black never", Image.fromarray(quiet)),
        (f"Hot pixels: {background.hot.where.sum():,}", Image.fromarray(marked)),
    ]
    return f"<h2>Where the noise was counted</h2>{picture_row('sensor-map', pictures)}"
