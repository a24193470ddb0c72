"""A calibration without frames as a profile file, as a table, in words and as JSON values."""

import json
from typing import Any

from fracevent_cli.calibrate.events_alone import NoiseCalibration
from fracevent_cli.calibrate.parameters import free_parameters
from fracevent_cli.calibrate.results import commented_profile
from fracevent_cli.compare.tables import Rows
from fracevent_cli.core.text import one_line
from fracevent_cli.sensors.schema import value_of


def noise_table(done: NoiseCalibration) -> Rows:
    rows = [[key, f"{value_of(done.start, key):g}", f"{v:g}"] for key, v in done.values.items()]
    return [["key", "start", "measured"], *rows]


def noise_verdict(done: NoiseCalibration, sensor: str) -> list[str]:
    """The main sentence first."""
    background, (refractory, shortest) = done.background, done.intervals
    hot = background.hot
    lines = [
        "Events alone give the noise, but thresholds need frames, so they are still those of "
        f"{one_line(sensor)}. To fit them, film the scene with any camera as well, and run "
        "calibrate VIDEO --events FILE --align.",
        f"In the quiet {background.quiet.mean():.0%} of the recording, a pixel fires "
        f"{background.on_hz:.3g} ON and {background.off_hz:.3g} OFF events a second.",
        f"{hot.share:.3%} of the pixels are hot, and fire {hot.hz:.3g} events a second more, "
        f"{hot.on_share:.0%} of them ON."
        if hot.share
        else "No pixel is hot.",
    ]
    if refractory:
        return [*lines, f"The refractory period is {1000 * refractory:.3g} ms."]
    limit = f", except that it is at most {1000 * shortest:.3g} ms" if shortest else ""
    return [*lines, f"The recording does not show the refractory period{limit}."]


def _fitted_to(done: NoiseCalibration) -> list[dict[str, Any]]:
    return [
        {"frames": None, "events": f.name, "fit_frames": 0, "all_frames": 0} for f in done.files
    ]


def _undetermined(done: NoiseCalibration) -> list[str]:
    keys = [parameter.key for parameter in free_parameters(done.start)]
    return keys if done.intervals.refractory else [*keys, "effects.refractory"]


def noise_as_json(done: NoiseCalibration, sensor: str) -> dict[str, Any]:
    background = done.background
    return dict.fromkeys(("objective", "fit", "held_out", "floor", "alignment")) | {
        "recordings": _fitted_to(done),
        "evaluations": 0,
        "parameters": done.values,
        "undetermined": dict.fromkeys(_undetermined(done)),
        "noise": {
            "on_hz": background.on_hz,
            "off_hz": background.off_hz,
            "hot_pixels": int(background.hot.where.sum()),
            "quiet_share": float(background.quiet.mean()),
            "quiet_events": background.events,
        },
        "verdict": " ".join(noise_verdict(done, sensor)),
    }


def noise_as_yaml(done: NoiseCalibration, sensor: str, overrides: tuple[str, ...]) -> str:
    comments = [
        f"settings: {json.dumps({'sensor': sensor, 'set': overrides})}",
        f"measured: {', '.join(done.values)}",
        f"not determined: {', '.join(_undetermined(done))}",
        "The thresholds are those of the starting profile, because fitting them needs frames.",
    ]
    return commented_profile(done.profile, _fitted_to(done), comments)
