"""Fit the shipped camera profiles again, and write their keys below the comments that open them.

    python scripts/fit_profiles.py SLIDER ROAD PLATE LEG [--keep FOLDER]

SLIDER is the whole of slider_depth. The others are as in docs/results.md.
"""

import argparse
import itertools
import statistics
import sys
from dataclasses import replace

from fidelity import Bench, fitting_parser

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import fit
from fracevent_cli.calibrate.jobs import starting_profile
from fracevent_cli.calibrate.mechanisms import keys_to_search, match_randomness
from fracevent_cli.calibrate.mismatch import measure_mismatch
from fracevent_cli.calibrate.parameters import rounded
from fracevent_cli.calibrate.with_frames import measure_noise
from fracevent_cli.cli.report import reporting
from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import DEFAULT_SENSOR, built_in_profiles, load_profile
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_yaml
from fracevent_cli.sensors.schema import value_of, with_values

PARENT = "davis346"
MAKERS_KEYS = ("sensor.width", "sensor.height", "effects.max_rate")
SLIDER_FIT_FRAMES = 39  # half of those in which it moves
SLIDER_AT_REST = slice(83, None)  # frames; before them, something moves everywhere


def excerpt_of(recording: Recording, frames: slice) -> Excerpt:
    return Excerpt(recording, [*recording.frames()][frames], recording.windows(frames, count=32))


def davis240(slider: Recording, arguments: argparse.Namespace) -> SensorProfile:
    fitted = Bench("slider", slider, arguments, SLIDER_FIT_FRAMES).fitted()
    noise = measure_noise([excerpt_of(slider, SLIDER_AT_REST)], fitted, trust_anyway=True)
    return with_values(fitted, noise, "the noise")


def gen4(plate: Recording, leg: Recording, arguments: argparse.Namespace) -> SensorProfile:
    """`calibrate` takes recordings of one size, and these are different crops of the sensor."""
    excerpts = [Bench("plate", plate, arguments).excerpt, excerpt_of(leg, slice(None))]
    start = starting_profile(DEFAULT_SENSOR, ConvertOptions())
    noise = measure_noise([excerpt_of(plate, slice(None))], start, trust_anyway=True)
    start = with_values(start, noise | {"input.fitted_tone": "display"}, "the noise")
    settings = FitSettings(evaluations=arguments.evaluations)
    wider = replace(settings, free=keys_to_search(excerpts, settings))
    found = fit(start, excerpts, wider, threads=arguments.threads)
    if each := [*filter(None, (measure_mismatch([e], found.profile) for e in excerpts))]:
        found = found.with_values(
            {k: rounded(statistics.mean(e[k] for e in each)) for k in each[0]}
        )
    return found.with_values(match_randomness(excerpts, found.profile, settings)).profile


def rewrite(name: str, fitted: SensorProfile) -> None:
    """The file keeps its opening comments and the maker's figures."""
    path, shipped = built_in_profiles()[name], load_profile(name)
    fitted = with_values(fitted, {key: value_of(shipped, key) for key in MAKERS_KEYS}, name)
    opening = itertools.takewhile(lambda line: line.startswith("#"), path.read_text().splitlines())
    version, *sections = profile_as_yaml(fitted).split("\n\n")
    inherited = set(profile_as_yaml(load_profile(PARENT)).splitlines())
    lines = [*opening, version, f"extends: {PARENT}"]
    for title, *entries in map(str.splitlines, sections):
        if own := [entry for entry in entries if entry not in inherited]:
            lines += ["", title, *own]
    path.write_text("\n".join(lines) + "\n")


def main() -> None:
    parser = fitting_parser(__doc__)
    arguments = parser.parse_args()
    if len(arguments.data) != 4:
        parser.error("name four recordings: SLIDER ROAD PLATE LEG")
    try:
        with reporting(quiet=False):
            slider, road, plate, leg = map(Recording, arguments.data)
            rewrite("davis240-fitted", davis240(slider, arguments))
            rewrite("davis346-fitted", Bench("road", road, arguments).fitted())
            rewrite("prophesee-gen4", gen4(plate, leg, arguments))
    except FraceventError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
