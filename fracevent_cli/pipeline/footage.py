"""An input, opened: what was inferred about it, and its frames as the pixels are to see them."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.streams import describe
from fracevent_cli.core.types import Array, Frame, Size
from fracevent_cli.formats.contents import Header
from fracevent_cli.frames.geometry import Geometry
from fracevent_cli.frames.intensity import Normaliser, stated_bits
from fracevent_cli.frames.motion import Motion
from fracevent_cli.frames.opening import open_picture
from fracevent_cli.frames.source import (
    Clock,
    DamagedInput,
    FrameTime,
    ReadSettings,
    Selection,
    Source,
)
from fracevent_cli.frames.times.cells import TIME_UNITS
from fracevent_cli.frames.video.orientation import Orientation
from fracevent_cli.pipeline.intake import FramePreparer
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.recorded_frames import open_any_source
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_dict

log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_footage(
    path: Path, options: ConvertOptions, profile: SensorProfile, ahead: bool = False
) -> Iterator["Footage"]:
    """`ahead` spends memory to keep a spare core decoding while the caller gets ready."""
    request = request_for(options, profile)
    request = dataclasses.replace(request, ahead=ahead and request.threads > 1)
    is_still = options.moves_a_still(profile)
    with open_picture(path) if is_still else open_any_source(path, request) as source:
        if options.time_unit and not source.clock.unit:
            raise UsageError(
                f"--time-unit describes a timestamps file, but the times of {describe(path)} come "
                f"from {source.clock.origin}. Add --timestamps FILE, or drop --time-unit."
            )
        yield Footage(path, source, options, profile)


def request_for(options: ConvertOptions, profile: SensorProfile) -> ReadSettings:
    """A flag beats the profile's `input` section."""
    defaults = profile.input
    fps, timestamps = options.fps, options.timestamps
    if not (fps or timestamps):
        timestamps = Path(defaults.timestamps) if defaults.timestamps else None
        fps = None if timestamps else defaults.fps
    unit = None if defaults.timestamps_scale == 1 else Decimal(repr(defaults.timestamps_scale))
    return ReadSettings(
        Selection(options.start, options.end, options.max_frames or defaults.max_frames),
        fps,
        timestamps,
        TIME_UNITS[options.time_unit] if options.time_unit else unit,
        options.array,
        options.allow_truncated,
        profile.effects.need_colour,
        options.threads or default_threads(),
        deinterlace=defaults.deinterlace,
    )


def plan_motion(
    options: ConvertOptions, profile: SensorProfile, size: Size
) -> tuple[Motion, list[tuple[int, FrameTime]]]:
    """The motion over a still picture, and the number and time of each frame that is wanted."""
    motion = Motion(options.setup_of(profile), size, profile.noise.seed)
    request = request_for(options, profile)
    count, rate = motion.times(request.fps)
    return motion, request.selection.among(Clock.at_rate(rate).moments, count)


def moving_frames(
    picture: Array, motion: Motion, wanted: Sequence[tuple[int, FrameTime]]
) -> Generator[Frame, None, None]:
    pictures = motion.frames(picture, (moment.elapsed for _, moment in wanted))
    for (number, moment), pixels in zip(wanted, pictures, strict=True):
        yield Frame(*moment, pixels, number)


@dataclasses.dataclass(frozen=True)
class Outline:
    """Where a footage's frames lie in its source. It outlives the footage, and can be pickled."""

    geometry: Geometry
    source_size: Size
    orientation: Orientation  # which made the stored frames upright
    position: Callable[[int], float]  # as of the `Source`
    time_offset: float
    motion: Motion | None


class Footage:
    """The constructor reads two frames, which is enough to know an output's header."""

    def __init__(
        self,
        path: Path,
        source: Source,
        options: ConvertOptions,
        profile: SensorProfile,
        normalise: Normaliser | None = None,
    ) -> None:
        self.name, self.source = describe(path), source
        self.files = [*source.files, *filter(None, [source.clock.file])]
        self.truncated = False  # final once the frames have ended
        self._path, self._options = path, options
        self._selection = request_for(options, profile).selection
        self.intake = FramePreparer(
            self.name, options, profile, source.name_of, normalise, source.pixel_aspect
        )
        self._bit_depth = options.bit_depth or source.bit_depth

        stored = self._stored_frames()
        opening = list(itertools.islice(stored, 2))
        is_still = options.moves_a_still(profile)
        if len(opening) < (1 if is_still else 2):
            raise self._too_short(len(opening))
        self.size = self.intake.geometry.size
        frames: Iterator[Frame] = itertools.chain(opening, stored)
        first_t, first_elapsed = opening[0].t, opening[0].elapsed
        self.motion: Motion | None = None  # a frame's `elapsed` is its time in the motion
        self.still = opening[0].pixels if is_still else None  # as it is before it moves
        if is_still:
            first_t, frames = self._moving(opening[0].pixels, profile)
            first_elapsed = first_t
        from_zero = options.time_origin == "zero"
        self.time_offset = first_t if from_zero else 0.0
        start = first_t - self.time_offset
        self.expected_span = (start, start + (self.source.expected_seconds or 0))
        self.frames: Generator[Frame, None, None] = (
            dataclasses.replace(frame, t=frame.elapsed - first_elapsed) if from_zero else frame
            for frame in frames
        )

    @property
    def is_whole(self) -> bool:
        """Whether the frames, once they have ended, have reached the end of the source."""
        wanted = self._selection
        is_narrowed = wanted.end is not None or self.intake.count == wanted.max_frames
        return not (self.truncated or is_narrowed)

    @property
    def outline(self) -> Outline:
        intake, source = self.intake, self.source
        turn = Orientation(source.rotation, source.mirrored)
        frames = source.position, self.time_offset, self.motion
        return Outline(intake.geometry, intake.source_size, turn, *frames)

    def header(self, profile: SensorProfile) -> Header:
        return Header(
            size=self.size,
            profile=profile_as_dict(profile),
            options=self._options.recorded() | {"scene_cuts": profile.input.scene_cuts},
            source=self.facts(),
            source_to_output=self.intake.geometry.source_to_output(),
            time_offset=self.time_offset,
        )

    def facts(self) -> dict[str, Any]:
        return {
            "path": str(self._path),
            **self.intake.source_size._asdict(),
            "times_from": self.source.clock.origin,
            "time_unit": self.source.clock.unit,
            "bit_depth": self._bit_depth,
            "rotation": self.source.rotation,
            "mirrored": self.source.mirrored,
            "pixel_aspect": float(self.source.pixel_aspect),
            "transfer": self.source.transfer,
        }

    def announce(self) -> None:
        """Say what was inferred."""
        source = self.source
        depth = f"{self._bit_depth}-bit" if self._bit_depth else "float"
        turned = ", mirrored" if source.mirrored else ""
        turned += f", rotated {source.rotation:g} degrees clockwise" if source.rotation else ""
        log.info(
            f"Reading {self.name}: {self.intake.source_size}, {depth}{turned}. "
            f"Frame times come from {source.clock.origin}."
        )
        if self._options.deinterlace and not source.was_interlaced():
            log.info(
                f"{self.name} is not marked as interlaced, and --deinterlace leaves frames "
                "without that mark as they are."
            )
        if source.transfer and self._options.gamma != (curve := source.transfer.lower()):
            log.warning(
                f"{self.name} is HDR video. Its {source.transfer} curve is not removed, so "
                f"contrast differs from that of the scene. --gamma {curve} removes it."
            )

    def warn_of_depth(self) -> None:
        if (self.source.bit_depth or 16) >= 16:  # the decoder widens any other depth to 16 bits
            self.intake.warn_of_depth()

    def _stored_frames(self) -> Iterator[Frame]:
        try:
            for number, moment, picture in self.source.pictures:
                if not self.intake.count:
                    self._bit_depth = self._bit_depth or stated_bits(picture)
                yield from self.intake.push(number, moment, picture)
        except DamagedInput as damage:
            if (count := self.intake.count) < 2:
                raise
            if not self._options.allow_truncated:
                way_out = f"{damage.way_out}, or keep the frames before with --allow-truncated"
                raise DamagedInput(damage.cause, way_out) from damage
            self.truncated = True
            log.warning(f"{damage.cause}. Kept {count} frames, and marked the output as truncated.")
        yield from self.intake.finish()

    def _moving(self, still: Array, profile: SensorProfile) -> tuple[float, Iterator[Frame]]:
        """Return the first frame's time, and the frames. Moving after the resize is cheapest."""
        self.motion, wanted = plan_motion(self._options, profile, self.size)
        if len(wanted) < 2:
            raise self._too_short(len(wanted))
        times = [moment.t for _, moment in wanted]
        self.source = dataclasses.replace(
            self.source, expected_frames=len(times), expected_seconds=times[-1] - times[0]
        )
        return times[0], moving_frames(still, self.motion, wanted)

    def _too_short(self, count: int) -> FraceventError:
        narrowed = self._options.start is not None or self._options.end is not None
        return FraceventError(
            f"{self.name} gives {'only one frame' if count else 'no frames'}"
            f"{' between --start and --end' if narrowed else ''}, and events need two. "
            f"{'Widen the range' if narrowed else 'Give a video, or add --motion'}."
        )
