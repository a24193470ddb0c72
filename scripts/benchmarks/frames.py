"""What stored frames add to a conversion, in time and in memory."""

from pathlib import Path

from benchmarks.race import SPARSE, convert, looped_video, race
from benchmarks.scaling import report_memory
from tests import support

GRAY = ("--overwrite", "--with-frames", "gray")


def run(scratch: Path, rounds: int) -> None:
    video, output = looped_video(SPARSE, scratch), scratch / "events.h5"
    race(
        "Stored frames at 1280x720; gray ones may add 25%",
        {
            "events alone": convert(video, scratch / "alone.h5", "--overwrite"),
            "--with-frames gray": convert(video, output, *GRAY),
        },
        rounds,
    )
    print("\nPeak memory, with ffmpeg's")
    for loops in (2, 20):
        clip = support.loop_clip(SPARSE, loops, scratch / f"{loops}.mp4")
        report_memory(f"{132 * loops:,} frames, --with-frames gray", clip, output, *GRAY)
