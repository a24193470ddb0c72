"""The two kinds of calibration, with frames and without, behind one interface for the command.

The flags end here: the modules below take settings that are already resolved.
"""

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli.calibrate import results
from fracevent_cli.calibrate.alignment.aligning import AlignedRecording, aligned
from fracevent_cli.calibrate.events_alone import (
    calibrate_noise,
    common_sensor_size,
    open_events_alone,
)
from fracevent_cli.calibrate.figures import draw_overlays, draw_quiet_parts
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import FitProgress
from fracevent_cli.calibrate.with_frames import calibrate, judged
from fracevent_cli.compare.recording import ComparedFile, Recording, paper_sensor
from fracevent_cli.compare.report import report_page
from fracevent_cli.compare.results import Rows
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.formats.table import OpenUnit
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.sensors.loading import DEFAULT_SENSOR, profile_files
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import KEYS

log = logging.getLogger(__name__)

_START_KEYS = ("effects.random_start", "effects.start_spread")

OnFitProgress = Callable[[FitProgress], None]


class CalibrationOutputs(NamedTuple):
    yaml: str
    json: dict[str, Any]
    tables: list[Rows]
    verdict: list[str]
    page: Callable[[str], str]  # the report, given its title
    failed: bool = False


class CalibrationJob(NamedTuple):
    """Its inputs are open, so that outputs can be checked against them before the work."""

    sensor: str  # the profile to start from
    inputs: list[Path]
    run: Callable[[OnFitProgress], CalibrationOutputs]


def plan_job(
    paths: Sequence[Path],
    events: Sequence[Path],
    sensor: str | None,
    settings: FitSettings,
    options: ConvertOptions,
    reading: ReadOptions,
    align: bool,
    with_judge: bool = False,
) -> CalibrationJob:
    alone = (
        [] if events else open_events_alone(paths, reading._replace(time_unit=options.time_unit))
    )
    if alone:
        needs_frames = {
            "--align": align,
            "--free": settings.free,
            "--fps": options.fps,
            "--search grid": settings.search == "grid",
            "--timestamps": options.timestamps,
        }
        if given := [flag for flag, value in needs_frames.items() if value]:
            raise FraceventError(
                f"{alone[0].name} holds events but no frames, and {given[0]} needs frames. "
                f"Drop it, or name the frames first: calibrate VIDEO --events {alone[0].name}."
            )
        return _without_frames(alone, sensor, options)
    if events and len(events) != len(paths):
        raise UsageError(
            f"--events names {len(events)} for {len(paths)} recordings. Give it once for each."
        )
    pairs = list(itertools.zip_longest(paths, events))
    if sensor is None and settings.search == "grid":
        # One camera's size is that of its frames, so a pass to repair the events would be wasted.
        quick = reading if align else reading._replace(repair=False)
        first = open_recording(*pairs[0], options, SensorProfile(), quick, align)
        sensor = paper_sensor(first.events.size if align else first.size)
    sensor = sensor or DEFAULT_SENSOR
    start = starting_profile(sensor, options)
    recordings = [open_recording(*pair, options, start, reading, align) for pair in pairs]

    def run(on_progress: OnFitProgress) -> CalibrationOutputs:
        used = [aligned(recording) for recording in recordings] if align else recordings
        done = calibrate(used, start, settings, threads=options.threads, on_progress=on_progress)
        if with_judge:
            done = judged(done, options.threads)
        tables, verdict = results.calibration_tables(done), results.calibration_verdict(done)

        def page(title: str) -> str:
            overlays = [draw_overlays(r) for r in used if isinstance(r, AlignedRecording)]
            return report_page(title, verdict, tables, done.comparisons, overlays)

        flags = options.recorded() | {"set": options.overrides}
        yaml = results.calibration_as_yaml(done, sensor, settings, flags)
        as_json = results.calibration_as_json(done)
        return CalibrationOutputs(yaml, as_json, tables, verdict, page, done.failed)

    inputs = [path for recording in recordings for path in recording.files]
    return CalibrationJob(sensor, inputs + profile_files(sensor, options.overrides), run)


def starting_profile(sensor: str, options: ConvertOptions) -> SensorProfile:
    overrides = dict(options.overrides)
    if options.gamma:  # the thresholds hold only for frames that are linearised in the same way
        overrides["input.gamma"] = str(options.gamma)
    if sensor.lower() == DEFAULT_SENSOR:  # its flaws are no camera's, and must not pass as measured
        flaws = (key for key in KEYS if key.startswith("effects.") and key not in _START_KEYS)
        overrides = {key: KEYS[key].default for key in flaws} | overrides
    return replace(options, sensor=sensor, overrides=overrides).profile()


def open_recording(
    path: Path,
    events: Path | None,
    options: ConvertOptions,
    profile: SensorProfile,
    reading: ReadOptions,
    two_cameras: bool = False,
) -> Recording:
    """--time-unit serves the frames, a table of events whose unit is open, or both."""

    def opened(options: ConvertOptions, reading: ReadOptions) -> Recording:
        footage = resolve(options, profile).footage
        recording = Recording(
            path, events, reading=reading, footage=footage, two_cameras=two_cameras
        )
        if recording.is_one_file and (options.timestamps or options.fps or options.time_unit):
            raise UsageError(
                f"{path} states the times of its own frames. "
                "Drop --timestamps, --fps and --time-unit."
            )
        return recording

    try:
        return opened(options, reading)
    except FraceventError as error:
        if not (isinstance(error.__cause__, OpenUnit) and options.time_unit):
            raise
    reading = reading._replace(time_unit=options.time_unit)
    try:
        # The flag may have been meant for the events alone, so frames that need none get none.
        return opened(replace(options, time_unit=None), reading)
    except FraceventError:
        return opened(options, reading)


def _without_frames(
    files: Sequence[ComparedFile], sensor: str | None, options: ConvertOptions
) -> CalibrationJob:
    size = common_sensor_size(files)
    name = sensor or DEFAULT_SENSOR
    start = starting_profile(name, options)

    def run(on_progress: OnFitProgress) -> CalibrationOutputs:
        done = calibrate_noise(files, size, start, FitSettings(overrides=tuple(options.overrides)))
        log.warning(
            f"{files[0].name} has no frames. Thresholds need frames, so they are not fitted."
        )
        tables, verdict = [results.noise_table(done)], results.noise_verdict(done, name)
        return CalibrationOutputs(
            results.noise_as_yaml(done, name, options.overrides),
            results.noise_as_json(done, name),
            tables,
            verdict,
            lambda title: report_page(
                title, verdict, tables, (), [draw_quiet_parts(done.background)]
            ),
        )

    inputs = [path for file in files for path in file.reader.files]
    return CalibrationJob(name, inputs + profile_files(name, options.overrides), run)
