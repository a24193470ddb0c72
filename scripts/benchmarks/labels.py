"""What boxes add to a conversion, in time and in memory."""

from pathlib import Path

import numpy as np

from benchmarks.race import SPARSE, convert, looped_frames, looped_video, loops_of, race
from benchmarks.scaling import report_memory
from tests import support

FRAMES = 132  # of the clip
SHRINK = 20


def mot_file(path: Path, frames: int, tracks: int, shrink: int = 1) -> Path:
    """Sorted by track, as MOT's own files are."""
    track, frame = np.mgrid[1 : tracks + 1, 1 : frames + 1].reshape(2, -1)
    places = np.array([(37 * track + frame) % 1300, 53 * track % 700]) // shrink
    rest = np.broadcast_to([[40], [90], [1], [1], [1]], (5, len(track)))
    np.savetxt(path, np.vstack([frame, track, *places, rest]).T, "%d", ",")
    return path


def race_boxes(video: Path, shrink: int, rounds: int) -> None:
    frames, output = loops_of(SPARSE) * FRAMES, video.with_name("events.h5")
    crowd = mot_file(video.with_name("crowd.txt"), frames, 100, shrink)  # MOT17-04 has 99 a frame
    race(
        f"Boxes, 100 in each of {frames:,} frames of {1280 // shrink}x{720 // shrink}",
        {
            "no labels": convert(video, output, "--overwrite"),
            "--boxes": convert(video, output, "--overwrite", "--boxes", crowd),
        },
        rounds,
    )


def run(scratch: Path, rounds: int) -> None:
    race_boxes(looped_video(SPARSE, scratch), 1, 4 * rounds)
    # At 720p the runs vary by more than the boxes cost. Tiny frames show that cost in seconds.
    tiny = scratch / "tiny.mp4"
    support.encode(tiny, looped_frames(SPARSE)[:, ::SHRINK, ::SHRINK], "-c:v", "libx264")
    race_boxes(tiny, SHRINK, 8 * rounds)

    output = scratch / "events.h5"
    short, long = (support.loop_clip(SPARSE, n, scratch / f"{n}.mp4") for n in (3, 30))
    few, many = (mot_file(scratch / f"{n}.txt", n * FRAMES, 253) for n in (3, 30))
    print("\nPeak memory, with ffmpeg's")
    report_memory("396 frames, 100,188 boxes", short, output, "--boxes", few, "--overwrite")
    report_memory("3,960 frames, 1,001,880 boxes", long, output, "--boxes", many, "--overwrite")
