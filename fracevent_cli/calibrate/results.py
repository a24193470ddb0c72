"""Both kinds of calibration as a profile file, as tables, in words and as JSON values."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fracevent_cli import __version__
from fracevent_cli.calibrate.alignment.aligning import AlignedRecording
from fracevent_cli.calibrate.events_alone import NoiseCalibration
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import FitResult
from fracevent_cli.calibrate.parameters import free_parameters
from fracevent_cli.calibrate.with_frames import Calibration, Split
from fracevent_cli.compare.metrics import Scores
from fracevent_cli.compare.results import (
    Rows,
    amount_in_words,
    error_rows,
    errors_as_json,
    judgement_as_json,
    judgement_rows,
    judgement_verdict,
    listed,
)
from fracevent_cli.core.text import one_line
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_yaml
from fracevent_cli.sensors.schema import value_of

_PART_NAMES = {"fit": "fitted frames", "held_out": "held-out frames"}
_PLACE_ERRORS = ("time_surface", "spatial", "voxel")  # the others have a floor of about 0
_GRADES = ((1.6, "close to"), (2.5, "some way from"))  # by the errors as multiples of the floor


def calibration_tables(calibration: Calibration) -> list[Rows]:
    fit = calibration.fit
    keys = [["key", "start", "fitted", "not determined" if fit.undetermined else ""]]
    for key, value in fit.values.items():
        spread = (fit.undetermined or {}).get(key)
        note = f"{spread[0]:.3g} to {spread[1]:.3g} fit as well" if spread else ""
        keys.append([key, f"{value_of(calibration.start, key):g}", f"{value:g}", note])
    tables = [keys]
    for part, pair in calibration.parts.items():
        corner = f"{_PART_NAMES[part]} ({len(pair.start.real_counts)} windows)"
        columns = _columns(calibration, part)
        rows = error_rows(corner, [(name, s.estimates()) for name, s in columns.items()])
        objectives = [f"{fit.objective(scores):.3f}" for scores in columns.values()]
        tables.append([*rows, [f"objective ({fit.objective_name})", *objectives]])
    if calibration.judgement:
        tables.append(judgement_rows(calibration.judgement))
    return tables


def _columns(calibration: Calibration, part: str) -> dict[str, Scores]:
    return calibration.parts[part]._asdict() | {"floor": calibration.floors[part]}


def calibration_verdict(calibration: Calibration) -> list[str]:
    """The main sentence first."""
    fit, part = calibration.fit, calibration.shown_part
    columns = _columns(calibration, part)
    before, after, least = map(fit.objective, columns.values())
    errors, floors = columns["fitted"].means(), columns["floor"].means()
    times = sum(errors[n] for n in _PLACE_ERRORS) / max(sum(floors[n] for n in _PLACE_ERRORS), 1e-9)
    if not fit.evaluations:
        main = "Nothing moves, so this is a fit of the camera's noise, and not of its thresholds."
    elif calibration.failed:
        main = "The fit failed: hardly any of its events falls where the camera's do."
    elif after > before:
        main = (
            f"The fit is worse than the profile that it started from, on the {_PART_NAMES[part]}."
        )
    elif loose := _loose_thresholds(fit):
        main = (
            f"The recording does not pin the camera down: other values of {listed(loose)} fit as "
            f"well, so the profile may not hold on other footage. Here, its errors in where and "
            f"when events fall are {times:.1f} times those of a perfect profile, called the floor."
        )
    else:
        grade = next((words for most, words in _GRADES if times <= most), "far from")
        main = (
            f"The fit is {grade} the best possible: its errors in where and when events fall are "
            f"{times:.1f} times those of a perfect profile, which are called the floor."
        )
    lines = [
        main,
        f"On the {_PART_NAMES[part]} it fires {amount_in_words(columns['fitted'])}, and the "
        f"objective goes from {before:.2f} to {after:.2f}. The floor is {least:.2f}.",
    ]
    if fit.evaluations and times > _GRADES[0][0] and fit.profile.input.steps == 1:
        lines.append("It has no frames in between. With --interpolate auto it usually gets closer.")
    if part == "fit":
        lines.append("No frames were held out, so these errors flatter the fit.")
    if calibration.judgement:
        lines += judgement_verdict(calibration.judgement)
    if fit.undetermined:
        lines.append(
            f"The recording does not determine {listed(fit.undetermined)}: other values fit as "
            "well. Among such fits, this one is the nearest to a logarithmic pixel."
        )
    elif fit.undetermined is None and fit.evaluations:
        lines.append("It takes a longer, continuous search to tell which keys are determined.")
    return lines


def _loose_thresholds(fit: FitResult) -> list[str]:
    thresholds = [p.key for p in free_parameters(fit.profile) if p.is_threshold]
    return [key for key in thresholds if key in (fit.undetermined or {})]


def _alignment(split: Split) -> dict[str, Any] | None:
    if not isinstance(split.recording, AlignedRecording):
        return None
    alignment = split.recording.alignment
    return {
        "time_offset": alignment.time_offset,
        "homography": alignment.homography.tolist(),
        "correlation": alignment.agreement,
        "shown": float(alignment.shown.mean()),
    }


def _fitted_to(calibration: Calibration) -> list[dict[str, Any]]:
    return [
        {
            "frames": split.recording.name,
            "events": split.recording.events.name,
            "fit_frames": split.fit_frames,
            "all_frames": len(split.recording.times),
        }
        | ({"alignment": alignment} if (alignment := _alignment(split)) else {})
        for split in calibration.splits
    ]


def calibration_as_json(calibration: Calibration) -> dict[str, Any]:
    fit = calibration.fit
    parts: dict[str, dict[str, Any]] = {
        part: {"windows": len(pair.start.real_counts)}
        | {
            name: {"objective": float(fit.objective(scores)), **errors_as_json(scores.estimates())}
            for name, scores in _columns(calibration, part).items()
        }
        for part, pair in calibration.parts.items()
    }
    return {
        "recordings": _fitted_to(calibration),
        "objective": fit.objective_name,
        "evaluations": fit.evaluations,
        "parameters": fit.values,
        "undetermined": fit.undetermined,
        "fit": parts["fit"],
        "held_out": parts.get("held_out"),
        "floor": parts[calibration.shown_part]["floor"],
        "alignment": _alignment(calibration.splits[0]),
        "judge": calibration.judgement and judgement_as_json(calibration.judgement),
        "verdict": " ".join(calibration_verdict(calibration)),
    }


def calibration_as_yaml(
    calibration: Calibration, sensor: str, settings: FitSettings, flags: Mapping[str, Any]
) -> str:
    """`flags` are those that calibrate shares with convert, as JSON values."""
    fit = calibration.fit
    given = {**flags, "sensor": sensor, "free": settings.free}
    unused = ("time_origin", "scene_cuts")
    used = {name: value for name, value in given.items() if value and name not in unused} | {
        "search": settings.search,
        "objective": fit.objective_name,
        "evaluations": fit.evaluations,
        "window": settings.window_length,
        "windows": settings.window_count,
    }
    lines = [f"settings: {json.dumps(used)}", f"varied: {', '.join(fit.values)}"]
    if fit.undetermined:
        lines.append(f"not determined: {', '.join(fit.undetermined)}")
    for part in calibration.parts:
        start, fitted, floor = map(fit.objective, _columns(calibration, part).values())
        reached = f"{fitted:.3f}, from {start:.3f}; the floor is {floor:.3f}"
        lines.append(f"objective on the {_PART_NAMES[part]}: {reached}")
    return commented_profile(fit.profile, _fitted_to(calibration), lines)


def commented_profile(
    profile: SensorProfile, recordings: Sequence[dict[str, Any]], comments: Sequence[str]
) -> str:
    """What it was fitted to goes into comments as JSON, whose escapes keep a name on its line."""
    lines = [f"Fitted by fracevent calibrate {__version__}"]
    lines += [f"fitted to: {json.dumps(recording)}" for recording in recordings]
    return "".join(f"# {line}\n" for line in (*lines, *comments)) + profile_as_yaml(profile)


def noise_table(done: NoiseCalibration) -> Rows:
    rows = [[key, f"{value_of(done.start, key):g}", f"{v:g}"] for key, v in done.values.items()]
    return [["key", "start", "measured"], *rows]


def noise_verdict(done: NoiseCalibration, sensor: str) -> list[str]:
    """The main sentence first."""
    background, (refractory, shortest) = done.background, done.intervals
    hot = background.hot
    lines = [
        "Events alone give the noise, but thresholds need frames, so they are still those of "
        f"{one_line(Path(sensor).name)}. To fit them, film the scene with any camera as well, "
        "and run calibrate VIDEO --events FILE --align.",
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


def _noise_fitted_to(done: NoiseCalibration) -> list[dict[str, Any]]:
    return [
        {"frames": None, "events": f.name, "fit_frames": 0, "all_frames": 0} for f in done.files
    ]


def _undetermined(done: NoiseCalibration) -> list[str]:
    keys = [parameter.key for parameter in free_parameters(done.start)]
    return keys if done.intervals.refractory else [*keys, "effects.refractory"]


def noise_as_json(done: NoiseCalibration, sensor: str) -> dict[str, Any]:
    background = done.background
    return dict.fromkeys(("objective", "fit", "held_out", "floor", "alignment", "judge")) | {
        "recordings": _noise_fitted_to(done),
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


def noise_as_yaml(done: NoiseCalibration, sensor: str, overrides: Mapping[str, Any]) -> str:
    comments = [
        f"settings: {json.dumps({'sensor': sensor, 'set': overrides})}",
        f"measured: {', '.join(done.values)}",
        f"not determined: {', '.join(_undetermined(done))}",
        "The thresholds are those of the starting profile, because fitting them needs frames.",
    ]
    return commented_profile(done.profile, _noise_fitted_to(done), comments)
