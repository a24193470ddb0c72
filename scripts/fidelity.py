"""One table over moving recordings: davis346, realistic, our fit, the best baseline, the floor.

    python scripts/fidelity.py DATA... [--keep FOLDER]

DATA is as for reproduce.py. Each fit is that of `calibrate --interpolate 4`, and is scored on the
later half. Every baseline gets the same fit, and the one that scores best there is shown.
"""

import argparse
import logging
import sys
from pathlib import Path

from fracevent_cli.calibrate.excerpts import Excerpt, compare_profiles, floor_scores
from fracevent_cli.calibrate.fit_settings import EVALUATIONS, FitSettings
from fracevent_cli.calibrate.fitting import objective_named
from fracevent_cli.calibrate.with_frames import calibrate, split
from fracevent_cli.cli.report import reporting
from fracevent_cli.compare.metrics import REPORTED, Scores
from fracevent_cli.compare.recording import Recording, paper_sensor
from fracevent_cli.compare.results import Rows
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import BASELINES, SensorProfile
from fracevent_cli.sensors.saving import profile_as_yaml
from reproduce import MODELS, open_recordings, print_markdown

log = logging.getLogger("fracevent_cli.fidelity")


class Bench:
    """Fits to the first half of one recording, and scores on the second."""

    def __init__(self, name: str, recording: Recording, arguments: argparse.Namespace) -> None:
        self.name, self.recording, self._arguments = name, recording, arguments
        part = split(recording, FitSettings())
        self.held_out = part.held_out
        self.excerpts = [Excerpt.from_start(recording, part.fit_frames, part.fitting)]
        self.objective = objective_named("seven", self.excerpts)

    def fitted(self, model: str = "fracevent", seed: int = 0) -> SensorProfile:
        given, number = self._arguments, paper_sensor(self.recording.size).removeprefix("davis")
        name = f"{self.name}-{model}-{given.interpolate}-{given.evaluations}-{seed}.yaml"
        if given.keep and (given.keep / name).exists():
            return load_profile(str(given.keep / name))
        overrides = [f"input.interpolate={given.interpolate}", f"noise.seed={seed}"]
        start = load_profile(MODELS[model].format(number), overrides)
        settings = FitSettings(evaluations=given.evaluations)
        found = calibrate([self.recording], start, settings, threads=given.threads).fit
        log.info(f"{name}: {found.values}; undetermined: {found.undetermined}")
        if given.keep:
            given.keep.mkdir(parents=True, exist_ok=True)
            (given.keep / name).write_text(profile_as_yaml(found.profile))
        return found.profile

    def scores(self, profile: SensorProfile) -> Scores:
        threads = self._arguments.threads
        return compare_profiles([("", profile)], self.recording, self.held_out, threads).scores[0]

    def cells(self, scores: Scores) -> list[str]:
        means = scores.means()
        return [*(f"{means[name]:.3f}" for name in REPORTED), f"{self.objective(scores):.3f}"]


def rows_of(bench: Bench, arguments: argparse.Namespace) -> Rows:
    ours = bench.fitted()
    scores = {f"`{name}`": bench.scores(load_profile(name)) for name in ("davis346", "realistic")}
    rivals = {model: bench.scores(bench.fitted(model)) for model in arguments.baselines}
    sums = {model: round(bench.objective(each), 3) for model, each in rivals.items()}
    log.info(f"{bench.name}, the baselines on the later half: {sums}")
    best = min(sums, key=sums.__getitem__)
    scores |= {"our fit": bench.scores(ours), f"`{best}`, fitted": rivals[best]}
    scores["floor"] = floor_scores(ours, bench.recording, bench.held_out, arguments.threads)
    rows = [["", name, *bench.cells(each)] for name, each in scores.items()]
    rows[0][0] = f"`{bench.name}`"
    return rows


def fitting_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    add = parser.add_argument
    add("data", nargs="+", type=Path, metavar="DATA")
    add("--evaluations", type=int, default=EVALUATIONS, metavar="N")
    add("--interpolate", default="4", metavar="off|auto|N")
    add("--threads", type=int, metavar="N")
    add("--keep", type=Path, metavar="FOLDER", help="store each fit, and reuse those stored")
    return parser


def main() -> None:
    parser = fitting_parser(__doc__)
    parser.add_argument("--baselines", nargs="+", choices=BASELINES, default=list(BASELINES))
    arguments = parser.parse_args()
    rows = [["Recording", "Profile", *REPORTED, "all seven"]]
    try:
        with reporting(quiet=False):
            for name, recording in open_recordings(arguments.data).items():
                if (bench := Bench(name, recording, arguments)).held_out:
                    rows += rows_of(bench, arguments)
    except FraceventError as error:
        sys.exit(f"error: {error}")
    print_markdown("Errors on the later half", rows)


if __name__ == "__main__":
    main()
