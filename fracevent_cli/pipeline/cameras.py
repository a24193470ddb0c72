"""The cameras of a conversion: one, or a rig's. Each has its footage, and may store frames."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.formats.streams import SAMPLE_TYPES, Calibration, CameraFrame
from fracevent_cli.frames.footage import Footage, FootageSettings, open_footage
from fracevent_cli.pipeline.exposure import FrameSettings, Shutter, coding_of
from fracevent_cli.pipeline.interleaving import Piece, event_pieces, sample_pieces
from fracevent_cli.pipeline.settings import Settings
from fracevent_cli.sensors.profile import SensorProfile

if TYPE_CHECKING:
    from fracevent_cli.frames.rigs import Rig

_MOST_WAITING_FRAMES, _MOST_WAITING_PIXELS = 512, 80_000_000

Opener = Callable[[Path, FootageSettings], AbstractContextManager[Footage]]


class Camera:
    """Its stored frames wait here from when they are taken until the events have caught up."""

    def __init__(self, number: int, footage: Footage) -> None:
        self.number, self.footage = number, footage
        self.calibration: Calibration | None = None
        self._shutter: Shutter | None = None
        self._colour: Footage | None = None
        self._waiting: deque[CameraFrame] = deque()

    @property
    def is_crowded(self) -> bool:
        """Whether so many frames wait that the sensor must give up the events that it holds."""
        pixels = len(self._waiting) * math.prod(self.footage.size)
        return len(self._waiting) > _MOST_WAITING_FRAMES or pixels > _MOST_WAITING_PIXELS

    def own_profile(self, profile: SensorProfile) -> SensorProfile:
        """The seed decides a sensor's flaws and noise, and no two cameras share those."""
        if not self.number:
            return profile
        seed = random_bits("camera", profile.noise.seed, self.number)
        return dataclasses.replace(profile, noise=dataclasses.replace(profile.noise, seed=seed))

    def store_frames(
        self, path: Path, wanted: FrameSettings, settings: FootageSettings, stack: ExitStack
    ) -> None:
        coding = coding_of(self.footage, settings.preparing.gamma)
        self._shutter = Shutter(wanted, coding, self.footage.name)
        if wanted.colour and not settings.preparing.colour:
            # Gray from RGB differs from a video's own, and the events must not depend on a flag
            # that only adds frames. So the input is read a second time.
            if not (path.is_file() or path.is_dir()):
                raise UsageError(
                    f"--with-frames rgb reads its input twice, and {self.footage.name} is a pipe. "
                    "Save it to a file, or use --with-frames gray."
                )
            settings = settings.with_reading(colour=True).with_preparing(
                colour=True, scene_cuts="ignore", repeats="keep", sensitivity=None
            )
            self._colour = stack.enter_context(open_footage(path, settings))

    def taking_frames(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Passes each frame on to the sensor once all frames up to its time are taken."""
        held: deque[Frame] = deque()
        for frame in frames:
            held.append(frame)
            if self._shutter:
                self._waiting.extend(self._shutter.push(self._in_colour(frame)))
            while held and not (self._shutter and held[0].t >= self._shutter.next_time):
                yield held.popleft()
        if self._shutter:
            self._shutter.finish()
        yield from held

    def pieces(self, events: Events, settled: float) -> Iterator[Piece]:
        """The events, and the frames among them and up to the time `settled`."""
        for piece in event_pieces([events], self.number):
            assert isinstance(piece.content, Events)
            yield from self._frames_up_to(piece.content.t[-1])
            yield piece
        yield from self._frames_up_to(settled)

    def _frames_up_to(self, t: float) -> Iterator[Piece]:
        while self._waiting and self._waiting[0].t <= t:
            frame = self._waiting.popleft()
            yield Piece(frame.t, frame, self.number)

    def _in_colour(self, frame: Frame) -> Frame:
        if self._colour is None:
            return frame
        for twin in self._colour.frames:
            if twin.number == frame.number:
                return dataclasses.replace(frame, pixels=twin.pixels, flow=None)
        raise FraceventError(f"{self._colour.name} changed while it was read. Convert it again.")


def open_cameras(
    path: Path, settings: Settings, opener: Opener, stack: ExitStack
) -> tuple[list[Camera], "Rig | None"]:
    rig, inputs = None, [(path, settings.footage)]
    if settings.rig:
        from fracevent_cli.frames.rigs import find_rig

        rig = find_rig(path, settings.footage.reading.camera)
        inputs = [(its.path, settings.footage.with_reading(camera=its.name)) for its in rig.cameras]
        _check_settings_fit(rig, settings)
    cameras = []
    for number, (place, reading) in enumerate(inputs):
        cameras.append(Camera(number, stack.enter_context(opener(place, reading))))
        if settings.frames:
            cameras[-1].store_frames(place, settings.frames, reading, stack)
    if rig:
        _join(cameras, rig)
    return cameras, rig


def rig_samples(rig: "Rig", cameras: Sequence[Camera], settings: Settings) -> list[Iterator[Piece]]:
    """Samples before the first frame are kept, unless --start or --time-origin begins there."""
    origin, first = cameras[0].footage.time_offset, -math.inf
    if settings.footage.from_zero or settings.footage.reading.selection.start:
        first = origin + min(camera.footage.expected_span[0] for camera in cameras)
    streams = [stream for stream in SAMPLE_TYPES if stream in rig.sample_streams]
    return [sample_pieces(s, rig.samples(s), (first, math.inf), origin) for s in streams]


def _check_settings_fit(rig: "Rig", settings: Settings) -> None:
    reading = settings.footage.reading
    if reading.fps and rig.sample_streams:
        raise UsageError(
            f"--fps would take the frames of {rig.name} off the clock of its "
            f"{' and '.join(sorted(rig.sample_streams))}. Drop --fps or --rig."
        )
    if len(rig.cameras) > 1 and (settings.labels.paths or reading.timestamps):
        raise UsageError(
            f"{rig.name} has {len(rig.cameras)} cameras, and labels and --timestamps are for one. "
            "Pick it with --camera."
        )


def _join(cameras: Sequence[Camera], rig: "Rig") -> None:
    """Give the cameras one clock, and each its calibration."""
    from fracevent_cli.frames.rigs import moved_calibration

    if len(sizes := {str(camera.footage.size) for camera in cameras}) > 1:
        raise FraceventError(
            f"the cameras of {rig.name} have the sizes {' and '.join(sorted(sizes))}, and a "
            "recording has one. Add --resize, or pick one with --camera."
        )
    origin = min(camera.footage.time_offset for camera in cameras)
    for camera, found in zip(cameras, rig.cameras, strict=True):
        camera.footage.count_from(origin)
        if found.calibration:
            camera.calibration = moved_calibration(found.calibration, camera.footage)
