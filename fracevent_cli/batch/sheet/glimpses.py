"""Reads one moment from an output of any format, at a cost that does not grow with its length."""

import json
import os
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from PIL import Image

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.reader import explaining
from fracevent_cli.formats.registry import PNG_SPAN, TENSORS, open_reader
from fracevent_cli.pictures.canvas import seconds_text
from fracevent_cli.pictures.tensors import counts_of
from fracevent_cli.pipeline.tensor_pictures import picture_name
from fracevent_cli.representations.accumulators import CountAccumulator

_SHORTEST = 0.03  # seconds; a fast camera's single interval shows too little
_SEARCHABLE = (".h5", ".npy")
_MOST_SKIPPED = 10**6  # events, in the other formats, which decode all that precedes a moment


class Glimpse(NamedTuple):
    counts: Array  # [OFF or ON, height, width]
    end: float | None  # on the output's clock, if the format tells; labels are drawn for it
    caption: str


def glimpse_of(path: Path, entry: Entry) -> Glimpse:
    if not entry.format.startswith(TENSORS):
        return _of_events(path, entry)
    with explaining(str(path)):
        return _of_tensors(path, entry)


def _of_events(path: Path, entry: Entry) -> Glimpse:
    size = Size(entry.width, entry.height)
    reader = open_reader(path, entry.format, size)
    offset = entry.duration / 2
    if path.suffix not in _SEARCHABLE:
        offset = min(offset, entry.duration * _MOST_SKIPPED / max(entry.events, 1))
    if index := reader.frame_index():  # labels are at the times of frames
        times = index["t"]
        number = max(int(times.searchsorted(times[0] + offset)), 1)
        first, end, interval = times[0], times[number], times[number] - times[number - 1]
    else:
        with closing(reader.chunks()) as chunks:
            first = next((chunk.t[0] for chunk in chunks), 0.0)
        interval = entry.duration / (entry.frames - 1)
        end = first + max(offset, interval)
    start = max(end - max(interval, _SHORTEST), first)
    counter = CountAccumulator(size)
    for chunk in reader.chunks(*interval_edges([start, end], opens_clip=start == first)):
        counter.add(chunk)
    return Glimpse(counter.tensor(), float(end), _seconds(start - first, end - first))


def _of_tensors(path: Path, entry: Entry) -> Glimpse:
    kind, end = entry.options["represent"], None
    if path.is_dir():
        number = len(os.listdir(path)) // 2
        with Image.open(path / picture_name(number)) as picture:
            # OFF is blue, so it takes red from the white ground, and ON takes blue.
            counts = 255 - np.asarray(picture, int).transpose(2, 0, 1)[::2]
            _, end = json.loads(picture.info[PNG_SPAN])
    elif path.suffix == ".npy":
        tensors = np.load(path, mmap_mode="r")
        counts = counts_of(tensors[number := len(tensors) // 2], kind)
    else:
        with h5py.File(path) as file:
            counts = counts_of(file["tensors"][number := len(file["spans"]) // 2], kind)
            _, end = file["spans"][number].tolist()
    return Glimpse(counts, end, f"{kind}, tensor {number:,}")


def _seconds(start: float, end: float) -> str:
    return " to ".join(seconds_text(t, (end - start) / 10) for t in (start, end)) + " s"
