import dataclasses
import json
import textwrap
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from fracevent_cli.cli.event_options import parse_event_path, with_reading_flags
from fracevent_cli.cli.options import AsJson
from fracevent_cli.cli.report import reporting
from fracevent_cli.formats.reader import Reader, ReadOptions
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.info import Info, describe
from fracevent_cli.sensors.profile import BASELINES

_LABEL_WIDTH, _TEXT_WIDTH = 13, 87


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
        reader = open_reader(path, *reading)
        info = describe(path, reader)
        stats_json, stats_rows = _stats(file, reader) if stats else ({}, [])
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
    if info.time_offset:
        yield "time offset", f"{info.time_offset:.6f} s"
    if info.truncated:
        yield "truncated", "yes: only the good part of a damaged input was converted"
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
