"""A calibration as a profile file, as tables and as JSON values."""

import json
from typing import Any

from fracevent_cli import __version__
from fracevent_cli.analysis.calibration.calibrate import Calibration
from fracevent_cli.analysis.calibration.fit_settings import FitSettings
from fracevent_cli.analysis.tables import Rows, error_rows, errors_as_json
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.saving import profile_as_yaml
from fracevent_cli.sensors.schema import value_of

_PART_NAMES = {"fit": "fitted frames", "held_out": "held-out frames"}


def calibration_tables(calibration: Calibration) -> list[Rows]:
    fit = calibration.fit
    keys = [["key", "start", "fitted"]]
    keys += [[k, f"{value_of(calibration.start, k):g}", f"{v:g}"] for k, v in fit.values.items()]
    tables = [keys]
    for part, pair in calibration.parts.items():
        corner = f"{_PART_NAMES[part]} ({len(pair.start.real_counts)} windows)"
        rows = error_rows(corner, [(name, s.estimates()) for name, s in pair._asdict().items()])
        objectives = [f"{fit.objective(scores):.3f}" for scores in pair]
        tables.append([*rows, [f"objective ({fit.objective_name})", *objectives]])
    return tables


def _fitted_to(calibration: Calibration) -> list[dict[str, Any]]:
    return [
        {
            "frames": split.recording.name,
            "events": split.recording.events.name,
            "fit_frames": split.fit_frames,
            "all_frames": len(split.recording.times),
        }
        for split in calibration.splits
    ]


def calibration_as_json(calibration: Calibration) -> dict[str, Any]:
    fit = calibration.fit
    parts = {
        part: {"windows": len(pair.start.real_counts)}
        | {
            name: {"objective": float(fit.objective(scores)), **errors_as_json(scores.estimates())}
            for name, scores in pair._asdict().items()
        }
        for part, pair in calibration.parts.items()
    }
    return {
        "recordings": _fitted_to(calibration),
        "objective": fit.objective_name,
        "evaluations": fit.evaluations,
        "parameters": fit.values,
        "fit": parts["fit"],
        "held_out": parts.get("held_out"),
    }


def calibration_as_yaml(
    calibration: Calibration, sensor: str, settings: FitSettings, options: ConvertOptions
) -> str:
    """What it was fitted to goes into comments as JSON, whose escapes keep a name on its line."""
    fit = calibration.fit
    given = options.recorded() | {"sensor": sensor, "set": options.overrides, "free": settings.free}
    unused = ("time_origin", "scene_cuts")
    used = {name: value for name, value in given.items() if value and name not in unused} | {
        "search": settings.search,
        "objective": fit.objective_name,
        "evaluations": fit.evaluations,
        "window": settings.window_length,
        "windows": settings.window_count,
    }
    lines = [f"Fitted by fracevent calibrate {__version__}"]
    lines += [f"fitted to: {json.dumps(recording)}" for recording in _fitted_to(calibration)]
    lines += [f"settings: {json.dumps(used)}", f"varied: {', '.join(fit.values)}"]
    for part, pair in calibration.parts.items():
        start, fitted = map(fit.objective, pair)
        lines.append(f"objective on the {_PART_NAMES[part]}: {fitted:.3f}, from {start:.3f}")
    return "".join(f"# {line}\n" for line in lines) + profile_as_yaml(fit.profile)
