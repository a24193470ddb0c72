"""What an event file holds, and what made it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.reader import Reader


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
    time_offset: float
    settings: dict[str, Any] | None  # None if the file does not say what made it


def describe(path: Path, reader: Reader) -> Info:
    """Reads every event, so it also proves that the file is whole and sorted."""
    survey, frames = reader.survey(), reader.frame_index()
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
        time_offset=reader.header.time_offset if reader.header else 0.0,
        settings=_settings(reader.header) if reader.header else None,
    )


def _settings(header: Header) -> dict[str, Any]:
    names = ("tool_version", "source", "source_to_output", "options", "profile")
    return {name: getattr(header, name) for name in names}
