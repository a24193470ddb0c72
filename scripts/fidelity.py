"""How far profiles and fits are from moving recordings: the seven errors and the judges.

    python scripts/fidelity.py DATA... [--baselines esim v2e voltmeter] [--keep FOLDER]

DATA is as for reproduce.py. Each fit is that of `calibrate`, and is scored on the later half.
"""

import argparse
import logging
import sys
from pathlib import Path

from fracevent_cli.calibrate.excerpts import Excerpt, compare_profiles, floor_scores, judge_profiles
from fracevent_cli.calibrate.fit_settings import EVALUATIONS, FitSettings
from fracevent_cli.calibrate.fitting import objective_named
from fracevent_cli.calibrate.jobs import starting_profile
from fracevent_cli.calibrate.with_frames import fit_and_measure, split
from fracevent_cli.cli.report import reporting
from fracevent_cli.compare.metrics import REPORTED, Scores
from fracevent_cli.compare.recording import Recording, paper_sensor
from fracevent_cli.compare.results import Rows, judgement_rows
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import DEFAULT_SENSOR, load_profile
from fracevent_cli.sensors.profile import BASELINES, SensorProfile
from fracevent_cli.sensors.saving import profile_as_yaml
from reproduce import MODELS, open_recordings, print_markdown

log = logging.getLogger("fracevent_cli.fidelity")


class Bench:
    """Fits to the first half of one recording, and scores on the second."""

    def __init__(
        self,
        name: str,
        recording: Recording,
        arguments: argparse.Namespace,
        fit_frames: int | None = None,
    ) -> None:
        self.name, self.recording, self._arguments = name, recording, arguments
        part = split(recording, FitSettings(fit_frames=fit_frames))
        self.held_out = part.held_out
        self.excerpt = Excerpt.from_start(recording, part.fit_frames, part.fitting)
        self.objective = objective_named("seven", [self.excerpt])

    def fitted(self, baseline: str | None = None) -> SensorProfile:
        given, number = self._arguments, paper_sensor(self.recording.size).removeprefix("davis")
        name = f"{self.name}-{baseline or 'fracevent'}-{given.evaluations}.yaml"
        if given.keep and (given.keep / name).exists():
            return load_profile(str(given.keep / name))
        sensor = MODELS[baseline].format(number) if baseline else DEFAULT_SENSOR
        start = starting_profile(sensor, ConvertOptions(interpolate="auto"))
        settings = FitSettings(evaluations=given.evaluations)
        found = fit_and_measure([self.excerpt], start, settings, given.threads, lambda _: None)
        log.info(f"{name}: {found.values}; undetermined: {found.undetermined}")
        if given.keep:
            given.keep.mkdir(parents=True, exist_ok=True)
            (given.keep / name).write_text(profile_as_yaml(found.profile))
        return found.profile

    def cells(self, scores: Scores) -> list[str]:
        means = scores.means()
        return [*(f"{means[name]:.3f}" for name in REPORTED), f"{self.objective(scores):.3f}"]


def print_tables(bench: Bench, arguments: argparse.Namespace) -> None:
    ours, recording, threads = bench.fitted(), bench.recording, arguments.threads
    profiles = [(f"`{name}`", load_profile(name)) for name in ("davis346", "realistic")]
    profiles.append(("our fit", ours))
    profiles += [(f"`{name}`, fitted", bench.fitted(name)) for name in arguments.baselines]
    scores = compare_profiles(profiles, recording, bench.held_out, threads).named_scores()
    scores.append(("floor", floor_scores(ours, recording, bench.held_out, threads)))
    rows: Rows = [[name, *bench.cells(each)] for name, each in scores]
    print_markdown(f"Errors: {bench.name}", [["Profile", *REPORTED, "all seven"], *rows])
    if arguments.judge:
        judgement = judge_profiles(profiles, recording, threads)
        print_markdown(f"Judges: {bench.name}", judgement_rows(judgement))


def fitting_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    add = parser.add_argument
    add("data", nargs="+", type=Path, metavar="DATA")
    add("--evaluations", type=int, default=EVALUATIONS, metavar="N")
    add("--threads", type=int, metavar="N")
    add("--keep", type=Path, metavar="FOLDER", help="store each fit, and reuse those stored")
    return parser


def main() -> None:
    parser = fitting_parser(__doc__)
    parser.add_argument("--baselines", nargs="+", choices=BASELINES, default=[])
    parser.add_argument("--judge", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    try:
        with reporting(quiet=False):
            for name, recording in open_recordings(arguments.data).items():
                if (bench := Bench(name, recording, arguments)).held_out:
                    print_tables(bench, arguments)
    except FraceventError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
