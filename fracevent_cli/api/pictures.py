"""A still picture in motion: its frames with their exact optical flow, or its events."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.notices import tell
from fracevent_cli.core.types import Events
from fracevent_cli.frames.depth import DepthCheck
from fracevent_cli.frames.footage import Footage
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.frames.motion import Kind, Motion, picture_digest
from fracevent_cli.frames.preparer import FramePreparer
from fracevent_cli.frames.source import Clock, FrameTime, Picture, Selection
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import Settings, resolve
from fracevent_cli.representations.event_array import EventArray, event_array

_NAME = "the picture"


class MovingPicture:
    """The gray frames that `--motion` makes of a picture, for `simulate(frames, timestamps)`.

    `motion` is saccade, pan, random or path. It lasts `duration` seconds: by default 0.3, or as
    long as the path. Without `fps`, no point moves more than half a pixel between two frames.
    `seed` and the picture itself steer pan and random. `overrides` takes the keys of a profile's
    set-up, such as `{"setup.easing": 1}`. `bit_depth` is as in `simulate`.
    """

    def __init__(
        self,
        picture: ArrayLike,
        motion: Kind = "saccade",
        *,
        duration: float | None = None,
        fps: float | None = None,
        seed: int = 0,
        bit_depth: int | None = None,
        tone: Literal["display", "linear"] | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        given = {"motion": motion, "duration": duration, "fps": fps, "seed": seed, "tone": tone}
        options = ConvertOptions.parse(given | {"overrides": overrides, "bit_depth": bit_depth})
        if others := [key for key in options.overrides if not key.startswith("setup.")]:
            raise UsageError(f"{others[0]} is no key of the set-up. Give it to simulate.")
        settings = resolve(options).footage
        assert settings.motion
        preparer = FramePreparer(_NAME, settings.preparing, lambda _: _NAME)
        stored = Picture(np.array(picture))
        if not bit_depth:
            check = DepthCheck(_NAME, checks_floats=tone != "linear")
            check.see(stored)
            check.finish()
        (self._still,) = preparer.push(0, FrameTime(0, 0), stored)
        seed = settings.motion.path_seed(picture_digest(stored, settings.preparing.bit_depth))
        self._motion = Motion(settings.motion.setup, self._still.size, seed)
        count, rate = self._motion.times(settings.reading.fps)
        self.timestamps: NDArray[np.float64] = np.arange(count) / rate

    def frames(self) -> Iterator[NDArray[np.float32]]:
        """One for each of `timestamps`, with white at 1."""
        return self._motion.frames(self._still.pixels, iter(self.timestamps))

    def flow(self, start: float, end: float) -> NDArray[np.float32]:
        """[2, height, width]: how far in x and y what a pixel shows at `start` moves by `end`."""
        return self._motion.flow(start, end)


def is_a_still(frames: Any) -> bool:
    """Whether this is one picture, as an array, a tensor or a Pillow image."""
    if not hasattr(frames, "__array_interface__") and not hasattr(frames, "shape"):
        return False
    shape = tuple(np.shape(frames))
    return len(shape) == 2 or is_one_picture(shape)


def events_of_still(picture: Any, settings: Settings) -> EventArray:
    """What `convert` gives for a file with this picture, if the profile has a motion."""
    from fracevent_cli.frames.stills.indexed import indexed_source

    stored, clock = Picture(np.asarray(picture)), Clock.at_rate(1, "the motion")
    source = indexed_source(1, lambda _: stored, lambda _: _NAME, clock, Selection(), [])
    footage = Footage(Path(_NAME), source, settings.footage)
    sensor = Sensor(settings.profile, threads=settings.threads, label_noise=settings.label_noise)
    events = Events.join([Events.allocate(0, settings.label_noise), *sensor.watch(footage.frames)])
    tell(footage.notices())
    return event_array(events, footage.size)
