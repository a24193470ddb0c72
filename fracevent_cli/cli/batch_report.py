"""Prints the end of a batch: its totals, its suspicious outputs and its failures."""

import dataclasses
import json
import logging
import sys

from tqdm import tqdm

from fracevent_cli.batch.projection import Projection
from fracevent_cli.batch.review import Report
from fracevent_cli.cli.report import labels_in_words
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import size_in_words
from fracevent_cli.core.text import one_line

log = logging.getLogger(__name__)

_MOST_NAMED = 5
_MOST_FAILURES = 50


def print_report(report: Report, quiet: bool, as_json: bool) -> None:
    if as_json:
        print(json.dumps(dataclasses.asdict(report)))
    elif not quiet:
        print(
            f"{report.converted:,} converted, {report.skipped:,} skipped, {report.failed:,} failed "
            f"in {report.elapsed:.1f} s: {report.events:,} events, {size_in_words(report.bytes)}."
        )
        if report.labels:
            print(f"Labels: {labels_in_words(report.labels)}.")
    _point_out([f"{name} has no events." for name in report.empty], "without events")
    rates = [
        f"{row['output']} has {row['times_median']:.3g} times the median event rate."
        for row in report.outliers
    ]
    _point_out(rates, "outliers")
    _point_out([f"{row['clip']}: {row['warning']}" for row in report.warnings], "warnings")
    if report.strays:
        log.warning(
            f"OUTDIR also holds outputs that were made with other settings: "
            f"{len(report.strays):,}, such as {report.strays[0]}. Unless another shard is about to "
            "replace them, delete them or keep one OUTDIR for each setting."
        )
    _end_with_failures(
        report.failures,
        f"{report.failed:,} of {report.clips:,} clips failed; {report.manifest} has every cause. "
        "Run the same command again to retry only those.",
    )


def print_projection(projection: Projection, as_json: bool) -> None:
    if as_json:
        print(json.dumps(dataclasses.asdict(projection)))
    else:
        waiting = projection.clips - projection.skipped
        print(f"Would convert {waiting:,} of {projection.clips:,} clips.")
        if waiting and projection.projected_bytes is not None:
            print(
                f"From a sample of {projection.sampled}: about "
                f"{tqdm.format_interval(projection.projected_seconds or 0)} on this machine "
                f"({(projection.projected_core_seconds or 0) / 3600:.2g} core-hours), and "
                f"{size_in_words(projection.projected_bytes)} of the "
                f"{size_in_words(projection.free_bytes)} that are free."
            )
    _end_with_failures(
        projection.failures,
        f"{len(projection.failures)} of the {projection.sampled} sampled clips failed. "
        "A run would convert the others all the same.",
    )


def _point_out(lines: list[str], kind: str) -> None:
    for line in lines[:_MOST_NAMED]:
        log.warning(line)
    if len(lines) > _MOST_NAMED:
        log.warning(f"and {len(lines) - _MOST_NAMED:,} more {kind}; --json lists them all.")


def _end_with_failures(failures: list[dict[str, str]], conclusion: str) -> None:
    sys.stdout.flush()
    for row in failures[:_MOST_FAILURES]:
        print(one_line(f"failed: {row['clip']}: {row['error']}"), file=sys.stderr)
    if failures:
        raise FraceventError(conclusion)
