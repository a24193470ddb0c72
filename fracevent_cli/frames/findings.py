"""What reading an input has shown, as data, and the one place that puts it into words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fracevent_cli.core.notices import Notice
from fracevent_cli.core.types import Size


class Correction(NamedTuple):
    """One thing that was done to an input, so that the pixels see what a camera would have."""

    key: str  # under `corrections` in `--json`, the metadata and the manifest
    value: Any  # which JSON can hold
    words: str  # a clause in the past tense, such as "split 40 frames into their fields"


@dataclass(frozen=True)
class Findings:
    corrections: tuple[Correction, ...] = ()  # besides those for cuts and repeats
    cuts: tuple[float, ...] = ()  # the time of each frame that follows a scene cut
    cuts_are_reset: bool = False
    repeats: tuple[float, ...] = ()  # the time of each frame that repeats the one before
    repeats_are_dropped: bool = False
    stretch: float | None = None  # how many times too wide the picture comes out
    setup_size: Size | None = None  # that the sensor's set-up is for, if the frames have another
    needless_deinterlace: bool = False
    kept_combing: bool = False
    damage: str | None = None  # why the frames ended early


def all_corrections(found: Findings) -> list[Correction]:
    made = [*found.corrections]
    if found.cuts and found.cuts_are_reset:
        words = f"restarted the pixels at {_listed(found.cuts, 'scene cut')}"
        made.append(Correction("cuts_reset", len(found.cuts), words))
    if found.repeats and found.repeats_are_dropped:
        words = f"skipped {_listed(found.repeats, 'repeated frame')}"
        made.append(Correction("repeats_skipped", len(found.repeats), words))
    return made


def describe_findings(name: str, found: Findings) -> Iterator[Notice]:
    """Best called once the frames have ended."""
    if made := all_corrections(found):
        yield Notice.remark(f"{name}: {'; '.join(correction.words for correction in made)}.")
    if found.stretch:
        yield Notice.remark(
            f"{name} comes out {found.stretch:.2f} times as wide as it should. --resize changes "
            "its shape; --fit crop or --fit pad keeps its proportions."
        )
    if found.setup_size:
        yield Notice.remark(
            f"{name} keeps its own size, but the sensor's set-up is for {found.setup_size}. "
            "--resize sensor gives that size."
        )
    if found.needless_deinterlace:
        yield Notice.remark(
            f"{name} is not marked as interlaced, and --deinterlace leaves frames without that "
            "mark as they are."
        )
    if found.kept_combing:
        yield Notice.warning(
            f"{name} is interlaced, so each frame mixes two moments in alternate rows. "
            "--deinterlace makes each a frame."
        )
    if found.damage:
        yield Notice.warning(f"{found.damage}, and marked the output as truncated.")
    if found.cuts and not found.cuts_are_reset:
        yield Notice.warning(
            f"{name} has {_listed(found.cuts, 'scene cut')}, whose events no camera would see. "
            "--scene-cuts reset drops them."
        )
    if found.repeats and not found.repeats_are_dropped:
        yield Notice.warning(
            f"{name} has {_listed(found.repeats, 'repeated frame')}, where the events drop out. "
            "--repeats drop skips them."
        )


def _listed(times: Sequence[float], noun: str) -> str:
    where = ", ".join(f"{t:.3f}" for t in times[:3]) + (", ..." if len(times) > 3 else "")
    return f"{len(times)} {noun if len(times) == 1 else noun + 's'} (at {where} s)"
