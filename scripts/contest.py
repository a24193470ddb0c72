"""Fit every pixel model alike, and try ideas on ours. Prints Markdown tables.

    python scripts/contest.py DATA...

DATA is as for reproduce.py. Every entry gets the same objective, search and number of candidates,
and is scored on the frames after those that it was fitted on.
"""

import argparse
import logging
import sys
from pathlib import Path

from studies import Study, studies

from fracevent_cli.calibrate.fit_settings import EVALUATIONS, FitSettings
from fracevent_cli.calibrate.fitting import fit
from fracevent_cli.cli.report import reporting
from fracevent_cli.compare.recording import paper_sensor
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import load_profile
from reproduce import MODELS, Entry, error_table, open_recordings, print_markdown

log = logging.getLogger("fracevent_cli.contest")

OURS = MODELS["fracevent"]
# Each entry's starting profile, what is set in it, and the further keys to fit.
TABLES = {
    "ideas": {
        "4 steps": (OURS, [], []),
        "no interpolation": (OURS, ["input.interpolate=off"], []),
        "8 steps": (OURS, ["input.interpolate=8"], []),
        "refractory period": (OURS, [], ["effects.refractory"]),
        "jitter": (OURS, [], ["effects.jitter"]),
        "alpha and beta": (OURS, [], ["model.alpha", "model.beta"]),
    },
    "contest": {name: (start, [], []) for name, start in MODELS.items()}
    | {"fracevent, one mode": (OURS, ["model.modes=1"], [])},
}


def fitted(study: Study, table: str, name: str, evaluations: int) -> Entry:
    start, overrides, free = TABLES[table][name]
    number = paper_sensor(study.excerpts[0].size).removeprefix("davis")
    profile = load_profile(start.format(number), ["input.interpolate=4", *overrides])
    settings = FitSettings(evaluations=evaluations, free=tuple(free))
    found = fit(profile, study.excerpts, settings, context=study.context)
    log.info(f"{name}: {found.values}")
    return name, found.profile


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="+", type=Path, metavar="DATA")
    parser.add_argument("--fit-frames", type=int, metavar="N", help="default: half, at most 40")
    parser.add_argument("--evaluations", type=int, default=EVALUATIONS, metavar="N")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    try:
        with reporting(quiet=False):
            for study in studies(open_recordings(arguments.data), arguments.fit_frames):
                for table in arguments.tables:
                    entries = [
                        fitted(study, table, n, arguments.evaluations) for n in TABLES[table]
                    ]
                    rows = error_table(study, entries, intervals=table == "contest")
                    print_markdown(f"{table.capitalize()}: {study.title}", rows)
    except FraceventError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
