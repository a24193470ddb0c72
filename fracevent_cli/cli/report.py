"""What a conversion shows: notices and a progress bar on standard error, then its summary."""

import contextlib
import dataclasses
import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from fracevent_cli.core.limits import size_in_words
from fracevent_cli.core.streams import describe
from fracevent_cli.core.text import one_line
from fracevent_cli.labels.settings import DROP_REASONS
from fracevent_cli.pipeline.convert import Progress, Summary

_BAR = "{percentage:3.0f}%|{bar}| {n}/{total} frames{postfix}, {remaining} left"
_COUNTER = "{n} frames{postfix}, {elapsed}"  # when the length is unknown


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        line = prefix + one_line(record.getMessage())
        if bars := sys.modules.get("tqdm"):  # it is imported only once there is a bar to show
            bars.tqdm.write(line, file=sys.stderr)
        else:
            print(line, file=sys.stderr)


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[Callable[[Progress], None]]:
    """Show notices during the block, and yield the callback that moves the bar."""
    bar: Any = None

    def show(progress: Progress) -> None:
        nonlocal bar
        if quiet or not sys.stderr.isatty():
            return
        if bar is None:
            from tqdm import tqdm

            layout = _BAR if progress.expected_frames else _COUNTER
            bar = tqdm(
                bar_format=layout, leave=False, dynamic_ncols=True, delay=0.1, smoothing=0.05
            )
        bar.total = max(progress.expected_frames or 0, progress.frames)
        bar.set_postfix_str(f"{progress.events:,} events", refresh=False)
        bar.update(progress.frames - bar.n)

    logger, handler = logging.getLogger("fracevent_cli"), _NoticeHandler()
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield show
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        if bar is not None:
            bar.close()


@contextlib.contextmanager
def counting(
    unit: str, quiet: bool, abbreviated: bool = True
) -> Iterator[Callable[[int, int], None]]:
    """A plain bar, on a terminal only. The callback takes how many are done, and of how many."""
    from tqdm import tqdm

    with tqdm(
        unit=f" {unit}", unit_scale=abbreviated, leave=False, delay=0.5, disable=quiet or None
    ) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def summary_stream(summary: Summary) -> TextIO:
    """Standard output, unless the events went there."""
    piped = not summary.dry_run and any(row["output"] == "-" for row in summary.outputs)
    return sys.stderr if piped else sys.stdout


def print_summary(summary: Summary, *, quiet: bool = False, as_json: bool = False) -> None:
    if as_json:
        print(json.dumps(dataclasses.asdict(summary)))
    elif summary.dry_run or not quiet:
        for row in summary.outputs:
            name = "standard output" if row["output"] == "-" else row["output"]
            line = (
                _plan(summary, name, row["format"]) if summary.dry_run else _result(summary, name)
            )
            print(one_line(line), file=summary_stream(summary))
        if summary.tensors and summary.dry_run:
            print(planned_tensors(summary.tensors), file=summary_stream(summary))
        if summary.labels:
            print(one_line(_labels(summary.labels, summary.dry_run)), file=summary_stream(summary))


def streams_in_words(counts: Mapping[str, int]) -> str:
    nouns = {"frames": "frames", "imu": "IMU samples", "triggers": "triggers", "poses": "poses"}
    return ", ".join(f"{counts[stream]:,} {nouns[stream]}" for stream in nouns if stream in counts)


def planned_tensors(tensors: Mapping[str, int]) -> str:
    size = size_in_words(tensors["bytes"])
    return f"That is {tensors['count']:,} tensors, and {size} before compression."


def _labels(labels: dict[str, Any], dry_run: bool) -> str:
    names = ", ".join(labels["files"][:-1] or labels["files"])  # the last only describes the others
    return f"Would write {names}." if dry_run else f"{names}: {labels_in_words(labels)}"


def labels_in_words(labels: Mapping[str, Any]) -> str:
    """The counts of one conversion, or the totals of a batch."""
    counts = []
    if "boxes" in labels:
        reasons = [f"{labels[key]:,} {why}" for key, why in DROP_REASONS.items() if labels.get(key)]
        dropped = ", ".join(reasons) or "none"
        counts.append(
            f"{labels['boxes']:,} boxes ({labels['clipped']:,} clipped; dropped {dropped})"
        )
    if "masks" in labels:
        counts.append(f"{labels['masks']:,} masks")
    if flow := labels.get("flow"):
        estimated = labels.get("estimated_flow", flow * (labels.get("flow_source") == "estimated"))
        note = f" ({estimated:,} estimated)" if estimated else ""
        counts.append(f"flow for {flow:,} interval{'s' * (flow > 1)}{note}")
    return ", ".join(counts)


def _plan(summary: Summary, name: str, format: str) -> str:
    length = (
        f", about {summary.frames:,} frames, {summary.duration:.4g} s" if summary.frames else ""
    )
    return (
        f"Would convert {describe(Path(summary.source['path']))} to {name} "
        f"({format}, {summary.width}x{summary.height}{length}) "
        f"with sensor {summary.sensor}."
    )


def _result(summary: Summary, name: str) -> str:
    stored = f". Also stored: {streams_in_words(summary.streams)}" if summary.streams else ""
    return (
        f"{name}: {summary.events:,} events from {summary.frames:,} frames "
        f"({summary.width}x{summary.height}, {summary.duration:.4g} s"
        f"{', truncated' if summary.truncated else ''}) in {summary.elapsed:.1f} s, "
        f"with sensor {summary.sensor}{stored}"
    )


def print_table(rows: Sequence[Sequence[str]]) -> None:
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
