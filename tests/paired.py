"""Real frames with real events, read without our readers, and a profile's errors on them."""

import functools

import numpy as np
from PIL import Image

from fracevent_cli.compare.metrics import score
from fracevent_cli.compare.summary import summarise
from fracevent_cli.compare.windows import frame_windows
from fracevent_cli.core.types import Size
from tests.support import read_events, run_engine

FIT_FRAMES = {"ecd_slider_depth": 40, "aedat_davis346": 28}


@functools.cache
def read_recording(folder):
    rows = [line.split() for line in (folder / "images.txt").read_text().splitlines()]
    pictures = [np.asarray(Image.open(folder / name)) for _, name in rows]
    return pictures, np.array([float(t) for t, _ in rows]), read_events(folder / "events.txt.gz")


def held_out_scores(recordings, name, profile):
    """The profile runs over the whole recording, and is scored on the frames kept from fitting."""
    pictures, times, real = read_recording(recordings / "paired" / name)
    windows, size = frame_windows(times[FIT_FRAMES[name] :]), Size(*pictures[0].shape[::-1])
    streams = run_engine(pictures, times, profile), real
    return score(*(summarise([events], windows, size) for events in streams))
