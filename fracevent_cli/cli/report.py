"""What a conversion shows: notices and a progress bar on standard error, then its summary."""

import contextlib
import dataclasses
import json
import logging
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fracevent_cli.core.streams import STANDARD_OUTPUT, describe
from fracevent_cli.core.text import one_line
from fracevent_cli.pipeline.convert import Progress, Summary

_BAR = "{percentage:3.0f}%|{bar}| {n}/{total} frames{postfix}, {remaining} left"
_COUNTER = "{n} frames{postfix}, {elapsed}"  # when the length is unknown


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + one_line(record.getMessage()), file=sys.stderr)


@contextlib.contextmanager
def reporting(quiet: bool) -> Iterator[Callable[[Progress], None]]:
    """Show notices during the block, and yield the callback that moves the bar."""
    bar: tqdm[Any] | None = None

    def show(progress: Progress) -> None:
        nonlocal bar
        if quiet or not sys.stderr.isatty():
            return
        if bar is None:
            layout = _BAR if progress.expected_frames else _COUNTER
            bar = tqdm(
                bar_format=layout, leave=False, dynamic_ncols=True, delay=0.1, smoothing=0.05
            )
        bar.total = max(progress.expected_frames or 0, progress.frames)
        bar.set_postfix_str(f"{progress.events:,} events", refresh=False)
        bar.update(progress.frames - bar.n)

    logger, handler = logging.getLogger("fracevent_cli"), _NoticeHandler()
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield show
    finally:
        logger.removeHandler(handler)
        if bar is not None:
            bar.close()


def print_summary(summary: Summary, *, quiet: bool = False, as_json: bool = False) -> None:
    output, size = one_line(describe(Path(summary.output))), f"{summary.width}x{summary.height}"
    if as_json:
        print(json.dumps(dataclasses.asdict(summary)))
    elif summary.dry_run:
        length = (
            f", about {summary.frames:,} frames, {summary.duration:.4g} s" if summary.frames else ""
        )
        source = one_line(describe(Path(summary.source["path"])))
        print(f"Would convert {source} to {output} ({summary.format}, {size}{length}).")
    elif not quiet:
        print(
            f"{output}: {summary.events:,} events from {summary.frames:,} frames "
            f"({size}, {summary.duration:.4g} s{', truncated' if summary.truncated else ''}) "
            f"in {summary.elapsed:.1f} s",
            file=sys.stderr if Path(summary.output) == STANDARD_OUTPUT else sys.stdout,
        )
