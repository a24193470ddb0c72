"""Print the paper's comparison, ablation and repeated-trigger tables, as Markdown.

    python scripts/reproduce.py DATA...

DATA is a recording, or a folder to search for them. With all the paper's DAVIS240C or MVSEC
sequences, its split is used. Any other recording is fitted on its first frames and scored on the
rest.
"""

import argparse
import logging
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from studies import Study, studies
from tqdm import tqdm

from fracevent_cli.calibrate.excerpts import compare_profiles
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import all_seven, fit, scores_on
from fracevent_cli.cli.report import reporting
from fracevent_cli.compare.metrics import REPORTED, Scores
from fracevent_cli.compare.recording import Recording, events_in_folder, paper_sensor
from fracevent_cli.compare.results import Rows, estimate_text, quartiles_text
from fracevent_cli.compare.triggers import triggers_of
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import SensorProfile

log = logging.getLogger("fracevent_cli.reproduce")

Entry = tuple[str, SensorProfile]

# The published profile of each model, with {} for the sensor's number.
MODELS = {"fracevent": "davis{}", "esim": "esim", "v2e": "v2e", "voltmeter": "voltmeter{}"}
ABLATIONS = ("first-order", "second-order", "uniform-weights", "interval-reset", "shared-threshold")
SUFFIXES = (".aedat4", ".bag", ".hdf5")


def find_paths(path: Path) -> Iterator[Path]:
    if not path.is_dir() or events_in_folder(path):
        yield path
        return
    for child in sorted(path.iterdir()):
        if child.is_dir() or child.suffix in SUFFIXES:
            yield from find_paths(child)


def open_recordings(data: Sequence[Path]) -> dict[str, Recording]:
    recordings = {}
    for path in (path for root in data for path in find_paths(root)):
        name = path.resolve().stem.removesuffix("_data")  # as MVSEC names its files
        try:
            recordings[str(path) if name in recordings else name] = Recording(
                path, reading=ReadOptions(camera="left")
            )
        except FraceventError as error:
            log.warning(f"left out: {error}")
    if not recordings:
        raise FraceventError("found no recording. Name a folder with frames and real events.")
    return recordings


def contestants(study: Study, models: Sequence[str]) -> Iterator[Entry]:
    number = paper_sensor(study.excerpts[0].size).removeprefix("davis")
    for model in tqdm(models, desc="Fitting", leave=False, disable=None):
        start = load_profile(MODELS[model].format(number))
        yield f"{model}, published", start
        try:
            found = fit(start, study.excerpts, FitSettings("grid"), context=study.context)
        except FraceventError as error:
            log.warning(f"left out {model}, paper's grid: {error}")
            continue
        log.info(f"{model}, paper's grid: {found.values}")
        yield f"{model}, paper's grid", found.profile


def error_table(study: Study, entries: Sequence[Entry], intervals: bool) -> Rows:
    """The lowest of each column is bold. Several sequences are resampled whole, as in the paper."""
    yardstick = load_profile(paper_sensor(study.excerpts[0].size))
    objective = all_seven(scores_on(study.excerpts, yardstick))
    lengths = [len(windows) for _, windows in study.held_out]
    clusters = np.repeat(range(len(lengths)), lengths) if len(lengths) > 1 else None
    rows, values = [], []
    for entry in entries:
        scores = Scores.join(
            [compare_profiles([entry], *part).scores[0] for part in study.held_out]
        )
        estimates = scores.estimates(clusters=clusters).values()
        shown = [e if intervals else e._replace(low=math.nan) for e in estimates]
        rows.append([entry[0], *map(estimate_text, shown), f"{objective(scores):.3f}"])
        values.append([*(e.mean for e in estimates), objective(scores)])
    rounded = np.nan_to_num(values, nan=math.inf).round(3)
    for row, column in np.argwhere((rounded == rounded.min(axis=0)) & np.isfinite(rounded)):
        rows[row][column + 1] = f"**{rows[row][column + 1]}**"
    return [["Profile", *REPORTED, "all seven"], *rows]


def trigger_table(recordings: dict[str, Recording]) -> Rows:
    found = {name: triggers_of(recording.events) for name, recording in recordings.items()}
    return [["Recording", "Windows", *next(iter(found.values()))]] + [
        [name, str(shares["repeated_pixels"].windows), *map(quartiles_text, shares.values())]
        for name, shares in found.items()
    ]


def print_markdown(title: str, rows: Rows) -> None:
    heading, *body = (f"| {' | '.join(row)} |" for row in rows)
    print(f"## {title}\n", heading, "|---" * len(rows[0]) + "|", *body, "", sep="\n", flush=True)


def reproduce(arguments: argparse.Namespace) -> None:
    recordings = open_recordings(arguments.data)
    for study in studies(recordings, arguments.fit_frames):
        entries = list(contestants(study, arguments.models))
        ablations = [(name, load_profile(name)) for name in ("davis240", *ABLATIONS)]
        for title, table in (("Comparison", entries), ("Ablations", ablations)):
            print_markdown(
                f"{title}: {study.title}", error_table(study, table, arguments.intervals)
            )
    print_markdown("Repeated triggers in the real events", trigger_table(recordings))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("data", nargs="+", type=Path, metavar="DATA")
    add("--fit-frames", type=int, metavar="N", help="default: half, at most 40")
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--intervals", action="store_true", help="add 95%% bootstrap intervals")
    try:
        with reporting(quiet=False):
            reproduce(parser.parse_args())
    except FraceventError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
