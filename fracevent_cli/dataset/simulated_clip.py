"""A clip whose events are simulated when a sample asks for them."""

import dataclasses
import functools
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

import numpy as np

from fracevent_cli.clips.settings import Clip, RunSettings, profile_of
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.dataset.clip import (
    DatasetClip,
    PictureStack,
    SampleContent,
    events_by_window,
    sample_labels,
)
from fracevent_cli.dataset.frame_reader import FrameReader, MovingPictureReader, ReaderCache
from fracevent_cli.dataset.sampling import SampleChoices, SampleView, SamplingRules
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.sensors.profile import BASELINES, SensorProfile
from fracevent_cli.sensors.schema import with_values

_Draw = Mapping[str, float]  # values for some keys of a profile, such as its seed

_RANDOM_START = "effects.random_start"
_FRAMES_AT_ONCE = 16
_ROOM_FOR_EVENTS = 8  # for each pixel; clearing the usual room takes longer than a short sample
_NO_PIXELS = np.empty((0, 0))
_JITTER_REACH = 5  # standard deviations; no event comes earlier
_ROUNDING = 1e-6  # seconds; an event so soon after a frame may still count as being at its time


class _Simulated(NamedTuple):
    frames: list[Frame]  # of the sample, as the reader gives them; with pixels only for labels
    pictures: PictureStack
    chunks: list[Events]  # the sample's events, and some around them


class SimulatedClip(DatasetClip):
    def __init__(
        self,
        clip: Clip,
        cameras: RunSettings,
        rules: SamplingRules,
        warm_up: int | None,
        cache: ReaderCache,
    ) -> None:
        self.name, self.columns, self.identity = clip.name, clip.columns, clip.name
        self._clip, self._cameras, self._cache, self._warm_up = clip, cameras, cache, warm_up
        self._settings = cameras.settings_of(clip)
        self._moves_a_picture = self._settings.moves_a_still
        self._has_random_starts = bool(rules.windows_per_clip)
        self._frame_count = 0
        options = self._settings.options
        # A `DataLoader` has a process for each core already.
        self._options = dataclasses.replace(options, threads=options.threads or 1)
        if options.label_rate or options.represent:
            raise UsageError(
                f"{clip.name}: a sample has the boxes of its frames, and the dataset's own "
                "represent. Drop label_rate, and any column named represent."
            )
        if cameras.ranges and self._moves_a_picture and warm_up is None and not options.fps:
            raise UsageError(
                "with motion and vary, each draw would have its own length. Add fps, or warm_up."
            )

    @property
    def frame_count(self) -> int:
        # Not a `cached_property`, whose lock in Python 3.11 would let one clip be listed at a time.
        if not self._frame_count:
            self._frame_count = len(self._reader())
        return self._frame_count

    @property
    def is_linear(self) -> bool:
        return self._reader().tone != "display"

    def prepare(self, rules: SamplingRules) -> bool:
        """Lists the frames if their number decides that of the samples, or if samples seek."""
        counts_windows = rules.window is not None and not self._has_random_starts
        seeks = self._warm_up is not None and not self._moves_a_picture
        if counts_windows or seeks:
            return self.frame_count > (rules.span or 1)
        return True

    def take(self, choices: SampleChoices) -> SampleContent:
        rules, reader = choices.rules, self._reader()
        if isinstance(reader, MovingPictureReader) and (path_draw := self._path_draw(choices)):
            motion = resolve(self._options, self._profile(path_draw)).footage.motion
            reader = reader.with_motion(motion, rules.span or 1)
        first = choices.frame_indices(len(reader)).start
        view = choices.view(reader.size, float(reader.times[0]))
        start = 0 if self._warm_up is None else max(first - self._warm_up, 0)
        draw = self._camera_draw(choices, start)
        profile = self._profile(draw, mid_clip=start > 0)
        simulated = self._simulate(reader, view, profile, start, first, rules)
        times = view.times(np.array([frame.t for frame in simulated.frames]))
        return SampleContent(
            view,
            events_by_window(simulated.chunks, times, rules, first == 0, self._options.label_noise),
            times,
            np.array([frame.cut for frame in simulated.frames]),
            simulated.pictures.array(),
            sample_labels(reader.labels, simulated.frames, view, rules),
            draw,
        )

    def _epoch_draw(self, choices: SampleChoices) -> _Draw:
        """Shared by the clip's samples. Epoch k draws what a batch draws for its copy k."""
        return self._cameras.draw_for(self._clip, self._settings, choices.epoch)

    def _sample_draw(self, choices: SampleChoices) -> _Draw:
        copy = random_bits("camera", choices.epoch, choices.number)
        return self._cameras.draw_for(self._clip, self._settings, copy)

    def _camera_draw(self, choices: SampleChoices, start: int) -> _Draw:
        """With `warm_up` a sample has its own, unless it can have a plain conversion's events."""
        has_own_path = self._moves_a_picture and self._has_random_starts
        if self._warm_up is not None and (start > 0 or self._cameras.ranges or has_own_path):
            return self._sample_draw(choices)
        return self._epoch_draw(choices)

    def _path_draw(self, choices: SampleChoices) -> _Draw:
        """The draw whose seed steers a moving picture. An empty one keeps the listed path."""
        if self._warm_up is None:
            return self._epoch_draw(choices) if self._cameras.ranges else {}
        if self._has_random_starts:
            return self._sample_draw(choices)
        if choices.rules.window is None:
            return self._epoch_draw(choices)
        return {}  # windows that follow each other were counted on the listed path

    def _simulate(
        self,
        reader: FrameReader,
        view: SampleView,
        profile: SensorProfile,
        start: int,
        first: int,
        rules: SamplingRules,
    ) -> _Simulated:
        """Simulate from the index `start` on, and keep the sample that begins at `first`."""
        # Frames after the last can still put events before it. The rounding matters only to a
        # sample that is to have exactly the events of a conversion.
        overrun = _JITTER_REACH * profile.effects.jitter + (_ROUNDING if start == 0 else 0)
        overrun *= view.speed  # on the clip's own clock
        stop = len(reader)
        if rules.span:
            end_time = reader.times[min(first + rules.span, stop - 1)] + overrun
            stop = int(reader.times.searchsorted(end_time)) + 1 + reader.lookahead
        read_from = max(start - reader.history, 0)
        sensor = Sensor(
            profile,
            threads=self._options.threads,
            label_noise=self._options.label_noise,
            chunk_frames=_FRAMES_AT_ONCE,
            chunk_events=_ROOM_FOR_EVENTS * view.crop.width * view.crop.height,
        )
        wanted = rules.span + 1 if rules.span else len(reader)
        frames: list[Frame] = []
        chunks: list[Events] = []
        pictures = PictureStack(wanted)
        with closing(reader.frames(slice(read_from, stop))) as stream:
            for frame in stream:
                if frame.number < reader.numbers[start]:
                    continue  # it was read only to find cuts and repeats
                shown = view.frame(frame)
                if frame.number >= reader.numbers[first] and len(frames) < wanted:
                    pixels = frame.pixels if reader.labels else _NO_PIXELS
                    frames.append(dataclasses.replace(frame, pixels=pixels))
                    if rules.frames:
                        pictures.add(shown.pixels)
                ready = list(sensor.push(shown))
                if frames:  # earlier events belong to the warm-up
                    chunks.extend(ready)
                is_past = len(frames) == wanted and frame.t >= frames[-1].t + overrun
                if is_past and not frame.repeat:  # a repeat's events come with the next frame
                    break
        chunks.extend(sensor.finish())
        return _Simulated(frames, pictures, chunks)

    def _reader(self) -> FrameReader:
        settings = resolve(self._options, self._plain_profile)
        return self._cache.get(self._clip.path, settings.footage, settings.labels)

    @functools.cached_property
    def _plain_profile(self) -> SensorProfile:
        return profile_of(self._settings.keys, self.name)

    def _profile(self, draw: _Draw, mid_clip: bool = False) -> SensorProfile:
        """In mid-clip the pixels start at random, because from rest they fire too little."""
        profile = with_values(self._plain_profile, draw, self.name)
        user_decided = _RANDOM_START in self._clip.keys or _RANDOM_START in self._options.overrides
        if not mid_clip or user_decided or profile.model.kind in BASELINES:
            return profile
        effects = dataclasses.replace(profile.effects, random_start=True)
        return dataclasses.replace(profile, effects=effects)
