"""A clip whose events are simulated when a sample asks for them."""

import dataclasses
import functools
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

import numpy as np

from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.settings import profile_of
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.dataset.cameras import Cameras, varied
from fracevent_cli.dataset.reel import Reel, ReelKeeper, StillReel
from fracevent_cli.dataset.sample_labels import labels_of
from fracevent_cli.dataset.sampling import Pick, SamplingRules
from fracevent_cli.dataset.stretch import DatasetClip, Pictures, Stretch, by_window
from fracevent_cli.dataset.view import SampleView
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.sensors.profile import BASELINES, SensorProfile
from fracevent_cli.sensors.schema import with_values

_RANDOM_START = "effects.random_start"
_FRAMES_AT_ONCE, _EVENTS_A_PIXEL = 16, 8
_NO_PIXELS = np.empty((0, 0))
_JITTER_REACH = 5  # standard deviations; no event comes earlier
_ROUNDING = 1e-6  # seconds; an event so soon after a frame may still count as being at its time


class _Filmed(NamedTuple):
    frames: list[Frame]  # of the sample, as the reel gives them; with pixels only for labels
    pictures: Pictures
    chunks: list[Events]  # at least the sample's events


class SimulatedClip(DatasetClip):
    def __init__(
        self,
        clip: Clip,
        cameras: Cameras,
        sampling: SamplingRules,
        warm_up: int | None,
        reels: ReelKeeper,
    ) -> None:
        self.name, self.columns, self.identity = clip.name, clip.columns, clip.name
        self._clip, self._cameras, self._reels = clip, cameras, reels
        self._settings, self._warm_up = cameras.settings.settings_of(clip), warm_up
        options, self._is_still = self._settings.options, self._settings.moves_a_still
        self._frame_count = 0
        # A `DataLoader` has a process for each core already.
        self._options = dataclasses.replace(options, threads=options.threads or 1)
        # Whether a sample's first frame depends on how many frames there are before it.
        self._counts_frames = bool(sampling.window) and (
            warm_up is None or not sampling.windows_per_clip
        )
        if options.label_rate or options.represent:
            raise UsageError(
                f"{clip.name}: a sample has the boxes of its frames, and the dataset's own "
                "represent. Drop label_rate, and any column named represent."
            )
        if cameras.vary and self._is_still and warm_up is None and not options.fps:
            raise UsageError(
                "with motion and vary, each draw would have its own length. Add fps, or warm_up."
            )

    @property
    def frame_count(self) -> int:
        # Not a `cached_property`, whose lock in Python 3.11 would let one clip be listed at a time.
        self._frame_count = self._frame_count or len(self._reel())
        return self._frame_count

    def prepare(self, sampling: SamplingRules) -> bool:
        # Without `warm_up`, random windows need nothing in advance. Nor does a still.
        if self._counts_frames and not sampling.windows_per_clip:
            return self.frame_count > (sampling.span or 1)
        return self._warm_up is None or self._is_still or self.frame_count > (sampling.span or 1)

    def take(self, pick: Pick) -> Stretch:
        reel, span = self._reel(), pick.sampling.span
        of_epoch = self._cameras.of_epoch(self._clip, self._settings, pick.epoch)
        own = None
        if self._warm_up is not None:
            own = self._cameras.of_sample(self._clip, self._settings, pick)
        if isinstance(reel, StillReel):
            is_endless = own is not None and pick.start is None
            if path := self._draw_of_path(of_epoch, own, is_endless):
                reel = reel.redrawn(
                    resolve(self._options, self._profile(path)).footage.motion, span or 1
                )
        first = pick.places(len(reel)).start
        view = pick.view(reel.size, float(reel.times[0]))
        while True:
            start = 0 if self._warm_up is None else max(first - self._warm_up, 0)
            is_own = start or self._cameras.vary or (self._is_still and pick.start is None)
            draw = own if own is not None and is_own else of_epoch
            profile = self._profile(draw, mid_clip=start > 0)
            filmed = self._film(reel, view, profile, start, first, pick)
            if not span or (missing := span + 1 - len(filmed.frames)) == 0:
                break
            if not first:
                raise pick.too_short(len(filmed.frames))
            first = max(first - missing, 0)  # repeats were dropped, and the clip ended too soon
        times, window = view.times(np.array([f.t for f in filmed.frames])), pick.sampling.window
        return Stretch(
            view,
            by_window(filmed.chunks, times, window, not first, self._options.label_noise),
            times,
            np.array([frame.cut for frame in filmed.frames]),
            filmed.pictures.stack(),
            labels_of(reel.labels, filmed.frames, view, window),
            varied(draw),
        )

    def _draw_of_path(
        self, of_epoch: Mapping[str, float], own: Mapping[str, float] | None, is_endless: bool
    ) -> Mapping[str, float] | None:
        """The seed steers a still's motion too. Windows that follow each other share one path."""
        if own is None:
            return of_epoch if self._cameras.vary else None
        return own if is_endless else None if self._counts_frames else of_epoch

    def _film(
        self,
        reel: Reel,
        view: SampleView,
        profile: SensorProfile,
        start: int,
        first: int,
        pick: Pick,
    ) -> _Filmed:
        """Simulate from the place `start` on, and keep the sample that begins at `first`."""
        # Frames after the last can still put events before it. The rounding matters only to a
        # sample that is to have exactly the events of a conversion.
        overrun = _JITTER_REACH * profile.effects.jitter + (0 if start else _ROUNDING)
        overrun *= view.speed  # on the clip's own clock
        span, stop = pick.sampling.span, len(reel)
        if span and not reel.drops_frames:
            end = reel.times[min(first + span, stop - 1)] + overrun
            stop = int(reel.times.searchsorted(end)) + 1
        places = slice(max(min(start, first - reel.history), 0), stop)
        start_number, first_number = reel.numbers[[start, first]]
        # The usual room for events would take longer to clear than a short sample to simulate.
        room = _EVENTS_A_PIXEL * view.box.width * view.box.height
        sensor = Sensor(
            profile,
            threads=self._options.threads,
            label_noise=self._options.label_noise,
            chunk_frames=_FRAMES_AT_ONCE,
            chunk_events=room,
        )
        most = span + 1 if span else len(reel)
        filmed = _Filmed([], Pictures(most), [])
        with closing(reel.frames(places)) as stream:
            for frame in (frame for frame in stream if frame.number >= start_number):
                shown = view.frame(frame)
                if frame.number >= first_number and len(filmed.frames) < most:
                    bare = frame if reel.labels else dataclasses.replace(frame, pixels=_NO_PIXELS)
                    filmed.frames.append(bare)
                    if pick.sampling.frames:
                        filmed.pictures.add(shown.pixels)
                ready = [*sensor.push(shown)]
                filmed.chunks.extend(ready if filmed.frames else ())
                if len(filmed.frames) == most and frame.t >= filmed.frames[-1].t + overrun:
                    break
        filmed.chunks.extend(sensor.finish())
        return filmed

    def _reel(self) -> Reel:
        settings = resolve(self._options, self._plain_profile)
        return self._reels.get(
            self._clip.path, settings.footage, settings.labels, self._counts_frames
        )

    @functools.cached_property
    def _plain_profile(self) -> SensorProfile:
        return profile_of(self._settings.keys, self.name)

    def _profile(self, draw: Mapping[str, float], mid_clip: bool = False) -> SensorProfile:
        """In mid-clip the pixels start at random, because from rest they fire too little."""
        profile = with_values(self._plain_profile, draw, self.name)
        stated = [*self._clip.keys, *self._options.overrides]
        if not mid_clip or _RANDOM_START in stated or profile.model.kind in BASELINES:
            return profile
        effects = dataclasses.replace(profile.effects, random_start=True)
        return dataclasses.replace(profile, effects=effects)
