"""Checks that a calibration means something: over seeds, and behind a hidden alignment.

    python scripts/recovery.py DATA... --check seeds|alignment [--keep FOLDER]

`seeds` fits with three seeds. `alignment` moves the frames by hidden homographies and time
offsets, aligns them again, and fits to them.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from fidelity import Bench, fitting_parser

from fracevent_cli.calibrate.alignment.aligning import AlignedRecording, find_alignment
from fracevent_cli.cli.report import reporting
from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.reader import ReadOptions
from reproduce import open_recordings, print_markdown

# Each is a zoom, degrees, and the share of the recording's length by which the clock is moved.
HIDDEN = ((0.7, 5, 1 / 3), (2, -5, -1 / 3))


def seed_rows(bench: Bench, arguments: argparse.Namespace) -> Iterator[list[str]]:
    for seed in range(3):
        profile = bench.fitted(seed=seed)
        values = (profile.model.theta_on, profile.model.theta_off, profile.model.i_dark)
        objective = bench.objective(bench.scores(profile))
        yield [bench.name, str(seed), *(f"{value:.3f}" for value in (*values, objective))]


def hide(recording: Recording, zoom: float, degrees: float, shift: float, path: Path) -> Array:
    """Store the frames as another camera would have them, and return the homography to there."""
    size = np.array(recording.size)
    homography = np.vstack([cv2.getRotationMatrix2D(size / 2, degrees, zoom), (1e-4, -1e-4, 1)])
    homography[:2, 2] += (zoom - 1) * size / 2 + (7, -4)
    canvas = (zoom * size).astype(int)
    frames = [cv2.warpPerspective(f.pixels, homography, canvas) for f in recording.frames()]
    np.savez(path, frames=frames, timestamps=recording.times - shift)
    return homography


def alignment_rows(bench: Bench, arguments: argparse.Namespace) -> Iterator[list[str]]:
    recording, times = bench.recording, bench.recording.times
    aligned = bench.objective(bench.scores(bench.fitted()))
    events = Events.join([*recording.events.reader.chunks()])
    for zoom, degrees, share in HIDDEN:
        with tempfile.TemporaryDirectory() as folder:
            path, shift = Path(folder, "frames.npz"), share * (times[-1] - times[0])
            hidden = hide(recording, zoom, degrees, shift, path)
            reading = ReadOptions(size=recording.size)
            apart = Recording(path, recording.events.reader.path, reading=reading, two_cameras=True)
            found = find_alignment(apart)
            shown = events[found.shown[events.y, events.x]]
            points = np.column_stack([shown.x, shown.y])[None].astype(float)
            misses = cv2.perspectiveTransform(points, found.homography @ hidden) - points
            moved = Bench(f"{bench.name}-{zoom}", AlignedRecording(apart, found), arguments)
            figures = [
                np.linalg.norm(misses, axis=2).max(),
                abs(found.time_offset - shift) / np.median(np.diff(times)),
                moved.objective(moved.scores(moved.fitted())),
                aligned,
            ]
        yield [bench.name, f"{zoom:g}", *(f"{figure:.2f}" for figure in figures)]


CHECKS = {
    "seeds": (seed_rows, ["Seed", "theta_on", "theta_off", "i_dark", "Held-out objective"]),
    "alignment": (
        alignment_rows,
        ["Zoom", "Largest miss, pixels", "Miss, frames", "Held-out objective", "Unmoved"],
    ),
}


def main() -> None:
    parser = fitting_parser(__doc__)
    parser.add_argument("--check", choices=CHECKS, required=True)
    arguments = parser.parse_args()
    rows_of, heading = CHECKS[arguments.check]
    rows = [["Recording", *heading]]
    try:
        with reporting(quiet=False):
            for name, recording in open_recordings(arguments.data).items():
                rows += rows_of(Bench(name, recording, arguments), arguments)
    except FraceventError as error:
        sys.exit(f"error: {error}")
    print_markdown(arguments.check.capitalize(), rows)


if __name__ == "__main__":
    main()
