"""Frames in, sorted events out, for whichever pixel model a profile names."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Events, Frame
from fracevent_cli.pixels.array import PixelArray
from fracevent_cli.pixels.flaws import FrameSeeds
from fracevent_cli.pixels.models import PixelModel, baseline
from fracevent_cli.pixels.ordering import TieKeeper
from fracevent_cli.sensors.profile import SensorProfile

_BATCH_BYTES = 24_000_000  # enough frames to repay loading the state, few enough to stay small


class Crossings(NamedTuple):
    """One chunk of the pixels' own events, on its way to the readout."""

    frames: Sequence[Frame]  # the batch that they come from
    events: Events | None  # None after the batch's last chunk
    at_once: bool = False  # the next batch may be long in coming


class Engine:
    """The pixels of one sensor, at rest on `first`, and their readout.

    Frames must share one size, hold finite values of at least 0, and have increasing times.
    """

    def __init__(
        self,
        first: Frame,
        profile: SensorProfile,
        threads: int,
        warps: bool,
        label_noise: bool,
        chunk_frames: int | None,
        chunk_events: int | None,
    ) -> None:
        self.chunk_frames = chunk_frames or min(max(_BATCH_BYTES // first.pixels.nbytes, 4), 64)
        self._resets, self._warps = profile.input.scene_cuts == "reset", warps
        self._ties, self._label_noise = TieKeeper(), label_noise
        self._seeded = FrameSeeds(profile.noise.seed) if _draws_noise(profile) else None
        first = self._seeded(first) if self._seeded else first
        self._readout = None
        if profile.needs_readout:
            from fracevent_cli.pixels.readout import Readout

            self._readout = Readout(first, profile)
        self._model: PixelModel
        if profile.model.kind == "fracevent":
            chunk_events = chunk_events or max(2 * first.pixels.size, 2**22)
            array = PixelArray
            if warps:  # a plain conversion need not load these kernels
                from fracevent_cli.pixels.interpolation.warping_array import WarpingArray

                array = WarpingArray
            self._model = array(first, profile, threads, self.chunk_frames, chunk_events)
        else:
            self._model = baseline(profile.model.kind)(first, profile, threads)

    def cross(self, frames: Sequence[Frame], at_once: bool) -> Iterator[Crossings]:
        """Take the pixels through a batch of up to `chunk_frames` more frames."""
        with_flow = [*map(self._seeded, frames)] if self._seeded else frames
        # A stage that keeps its last frame must not keep the flow, which cannot be pickled.
        frames = [dataclasses.replace(frame, flow=None) for frame in with_flow]
        seen = with_flow if self._warps else frames
        for resets, run in itertools.groupby(seen, lambda frame: frame.cut and self._resets):
            if resets:
                for frame in run:
                    self._model.restart(frame)
            else:
                yield from (Crossings(frames, events) for events in self._model.advance([*run]))
        yield Crossings(frames, None, at_once)

    def read_out(self, crossings: Crossings) -> Iterator[Events]:
        """The events that are final. It may run while `cross` has the next frames."""
        frames, events, at_once = crossings
        if self._readout:
            return map(self._labelled, self._readout.advance(frames, events) if frames else ())
        if at_once:  # or the last chunk would wait, in case the next begins at the same time
            return map(self._labelled, self._ties.flush())
        return map(self._labelled, self._ties.pass_on(events) if events else ())

    def finish(self) -> Iterator[Events]:
        """Every event that is left."""
        return map(self._labelled, self._readout.finish() if self._readout else self._ties.flush())

    @property
    def has_exceeded_rate(self) -> bool:
        """Whether events were lost because they came faster than the sensor's greatest rate."""
        return bool(self._readout and self._readout.has_exceeded_rate)

    def _labelled(self, chunk: Events) -> Events:
        if self._label_noise == (chunk.noise is not None):
            return chunk
        labels = np.zeros(len(chunk), bool) if self._label_noise else None
        return dataclasses.replace(chunk, noise=labels)


def _draws_noise(profile: SensorProfile) -> bool:
    effects, noise = profile.effects, profile.noise
    in_pixel = effects.random_start or effects.threshold_noise or (noise.enabled and noise.sigma)
    return bool(in_pixel) or profile.needs_readout or profile.model.kind != "fracevent"
