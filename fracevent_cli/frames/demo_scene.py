"""A short moving scene, drawn and encoded as an ordinary video."""

from pathlib import Path

import numpy as np

from fracevent_cli.core.ffmpeg import encode_video
from fracevent_cli.core.types import Array, Size

SIZE = Size(346, 260)
FPS = 60
FRAMES = 120


def draw_scene(t: float) -> Array:
    """A turning fan and a bouncing ball in front of drifting stripes, as 8-bit gray."""
    y, x = np.mgrid[: SIZE.height, : SIZE.width]
    scene = 0.4 + 0.15 * np.sin((x - 40 * t) / 18)

    radius, angle = np.hypot(x - 250, y - 100), np.arctan2(y - 100, x - 250)
    blades = np.minimum(70 - radius, radius * np.sin(3 * (angle - 3 * t)) / 3)
    ball = 24 - np.hypot(x - (40 + 110 * t), y - (230 - 150 * abs(np.sin(3.5 * t))))
    for depth_inside, shade in ((blades, 0.06), (ball, 0.95)):
        scene += (shade - scene) * np.clip(depth_inside + 0.5, 0, 1)  # edges one pixel soft
    return np.asarray(np.rint(255 * scene), np.uint8)


def write_demo_video(path: Path) -> None:
    frames = (draw_scene(number / FPS).tobytes() for number in range(FRAMES))
    output = ["-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", "10", "-f", "mp4"]
    encode_video(path, frames, "gray", SIZE, FPS, output)
