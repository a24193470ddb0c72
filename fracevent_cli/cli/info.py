import contextlib
import dataclasses
import json
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from fracevent_cli.cli.event_options import parse_event_path, with_reading_flags
from fracevent_cli.cli.options import AsJson
from fracevent_cli.cli.report import reporting, streams_in_words
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.reader import Reader, ReadOptions, joined_survey
from fracevent_cli.formats.registry import camera_readers, open_reader
from fracevent_cli.sensors.profile import BASELINES

_LABEL_WIDTH, _TEXT_WIDTH = 13, 87


@dataclass(frozen=True)
class Info:
    """Its fields are the keys of `--json`."""

    path: str
    format: str
    events: int
    width: int
    height: int
    size_is_stated: bool
    start: float | None  # seconds; None without events
    end: float | None
    duration: float
    rate: float | None  # events a second; None without a duration
    on_share: float | None
    frames: int
    truncated: bool
    corrections: dict[str, Any]  # what the conversion that made it did to its input
    warnings: list[str]  # of that conversion
    time_offset: float
    settings: dict[str, Any] | None  # None if the file does not say what made it
    streams: dict[str, int]  # the frames or rows of each that is stored beside the events
    calibration: dict[str, Any] | None
    cameras: dict[str, int]  # the events of each, if there are several


def describe(path: Path, readers: Sequence[Reader]) -> Info:
    """Reads every event, so it also proves that the file is whole and sorted.

    The cameras of a rig are counted together.
    """
    reader, surveys = readers[0], [its.survey() for its in readers]
    survey, frames = joined_survey(surveys), reader.frame_index()
    streams = Counter(reader.stream_counts())
    streams.update("frames" for its in readers[1:] for _ in its.pictures())
    calibration = reader.calibration if len(readers) == 1 else None
    start, end = survey.span or (None, None)
    duration = survey.span[1] - survey.span[0] if survey.span else 0.0
    return Info(
        str(path),
        reader.format,
        survey.events,
        *reader.size,
        size_is_stated=reader.size_is_stated,
        start=start,
        end=end,
        duration=duration,
        rate=survey.events / duration if duration else None,
        on_share=survey.on_events / survey.events if survey.events else None,
        frames=len(frames["t"]) if frames else 0,
        truncated=reader.truncated,
        corrections=reader.corrections,
        warnings=reader.warnings,
        time_offset=reader.header.time_offset if reader.header else 0.0,
        settings=_settings(reader.header) if reader.header else None,
        streams=dict(streams),
        calibration=calibration._asdict() if calibration else None,
        cameras={str(its.camera): its.count() for its in readers if len(readers) > 1},
    )


def _open_cameras(path: Path, reading: ReadOptions) -> list[Reader]:
    """All of a rig that fracevent wrote. In other files, the tables need not belong together."""
    with contextlib.suppress(FraceventError):  # `open_reader` says which names there are
        readers = camera_readers(path, reading)
        if len(readers) == 1 or readers[0].header:
            return readers
    return [open_reader(path, *reading)]


def _settings(header: Header) -> dict[str, Any]:
    names = ("tool_version", "source", "source_to_output", "options", "profile")
    return {name: getattr(header, name) for name in names}


@with_reading_flags()
def info_command(
    *,
    file: Annotated[str, typer.Argument(metavar="FILE", help="An event file of any format.")],
    reading: ReadOptions,
    stats: Annotated[
        bool, typer.Option("--stats", help="Add how often pixels fire again within 50 ms.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check an event file, and print what it holds and the settings that made it."""
    path = parse_event_path(file)
    with reporting(False):
        readers = [open_reader(path, *reading)] if stats else _open_cameras(path, reading)
        info = describe(path, readers)
        stats_json, stats_rows = _stats(file, readers[0]) if stats else ({}, [])
    if as_json:
        print(json.dumps(dataclasses.asdict(info) | stats_json))
        return
    for label, text in [*_rows(info), *stats_rows]:
        lines = textwrap.wrap(text, _TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
        print(f"{label:{_LABEL_WIDTH}}" + f"\n{'':{_LABEL_WIDTH}}".join(lines))


def _stats(name: str, reader: Reader) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    # These import Numba, which --help must not wait for.
    from fracevent_cli.compare.recording import ComparedFile
    from fracevent_cli.compare.results import quartiles_text, triggers_as_json
    from fracevent_cli.compare.triggers import triggers_of

    triggers = triggers_of(ComparedFile(name, reader))
    windows = max(quartiles.windows for quartiles in triggers.values())
    rows = [("stats", f"median [quartiles] of {windows} windows of 50 ms")]
    rows += [("", f"{key:16} {quartiles_text(found)}") for key, found in triggers.items()]
    return {"stats": triggers_as_json(triggers)}, rows


def _rows(info: Info) -> Iterator[tuple[str, str]]:
    yield "format", info.format
    guessed = "" if info.size_is_stated else " (the events' extent; the file states none)"
    yield "size", f"{info.width}x{info.height}{guessed}"
    yield "events", f"{info.events:,}" + (f", {info.on_share:.1%} ON" if info.events else "")
    if info.events:
        yield "duration", f"{info.duration:.6f} s, from {info.start:.6f} to {info.end:.6f} s"
    if info.rate:
        yield "rate", f"{info.rate:,.{0 if info.rate >= 100 else 3}f} events/s"
    if info.frames:
        yield "frames", f"{info.frames:,}"
    if info.cameras:
        yield "cameras", ", ".join(f"{name} ({count:,})" for name, count in info.cameras.items())
    if info.streams:
        yield "streams", f"events, {streams_in_words(info.streams)}"
    if info.calibration:
        yield "calibration", _as_words(info.calibration)
    if info.time_offset:
        yield "time offset", f"{info.time_offset:.6f} s"
    if info.truncated:
        yield "truncated", "yes: only the good part of a damaged input was converted"
    if info.corrections:
        yield "corrections", _as_words(info.corrections)
    for warning in info.warnings:
        yield "warning", one_line(warning)
    if info.settings:
        yield "version", info.settings["tool_version"]
        sections = {name: info.settings[name] for name in ("source", "options")}
        sections |= info.settings["profile"]
        kind = sections.get("model", {}).get("kind")
        for unused in {"output", *BASELINES} - {kind}:  # these sections did not affect the events
            sections.pop(unused, None)
        for name, section in sections.items():
            if isinstance(section, dict) and (text := _as_words(section)):
                yield name, text


def _as_words(section: dict[str, Any]) -> str:
    given = {key: value for key, value in section.items() if value is not None}
    return " ".join(f"{key}={json.dumps(value)}" for key, value in given.items())
