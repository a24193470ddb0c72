"""What boxes add to a conversion, in time and in memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.race import SPARSE, convert, looped_video, loops_of, race
from benchmarks.scaling import report_memory
from tests import support

FRAMES = 132  # of the clip


def mot_file(path: Path, frames: int, tracks: int) -> Path:
    """Sorted by track, as MOT's own files are."""
    track, frame = np.mgrid[1 : tracks + 1, 1 : frames + 1].reshape(2, -1)
    places = [(37 * track + frame) % 1300, 53 * track % 700]
    rest = np.broadcast_to([[40], [90], [1], [1], [1]], (5, len(track)))
    np.savetxt(path, np.vstack([frame, track, *places, rest]).T, "%d", ",")
    return path


def run(scratch: Path, rounds: int) -> None:
    output = scratch / "events.h5"
    short, long = (support.loop_clip(SPARSE, n, scratch / f"{n}.mp4") for n in (3, 30))
    few, many = (mot_file(scratch / f"{n}.txt", n * FRAMES, 253) for n in (3, 30))
    # MOT17-04 has 99 boxes a frame.
    crowd = mot_file(scratch / "crowd.txt", loops_of(SPARSE) * FRAMES, 100)

    usual = looped_video(SPARSE, scratch)

    def converting(*flags: object) -> Callable[[], None]:
        return convert(usual, output, "--overwrite", *flags)

    race(
        f"Boxes, 100 in each of {loops_of(SPARSE) * FRAMES:,} frames of 720p",
        {
            "no labels": converting(),
            "--boxes": converting("--boxes", crowd),
        },
        rounds,
    )
    print("\nPeak memory, with ffmpeg's")
    report_memory("396 frames, 100,188 boxes", short, output, "--boxes", few, "--overwrite")
    report_memory("3,960 frames, 1,001,880 boxes", long, output, "--boxes", many, "--overwrite")
