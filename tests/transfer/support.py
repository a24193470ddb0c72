"""A texture that slides at a known speed, with its events."""

import numpy as np
from scipy import ndimage

from fracevent_cli.core.types import Size
from fracevent_cli.representations.event_array import event_array
from fracevent_cli.sensors.loading import load_profile
from tests.support import run_engine

SIZE = Size(48, 32)
SPEED = (2, -1)  # pixels a frame, in x and y
FPS = 25


def sliding(count=14, first=0.0):
    """Frames, their times and their events."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random(SIZE[::-1]), 2.5, mode="wrap")
    texture = (20 + 220 * (texture - texture.min()) / np.ptp(texture)).astype(np.uint8)
    pictures = np.stack([np.roll(texture, np.multiply(n, SPEED), (1, 0)) for n in range(count)])
    times = first + np.arange(count) / FPS
    profile = load_profile("ideal", ["model.theta_on=0.1", "model.theta_off=0.1"])
    return pictures, times, run_engine(pictures, times, profile)


def sliding_array(count):
    pictures, times, events = sliding(count)
    return pictures, times, event_array(events, SIZE)
