"""An input, opened: what was inferred about it, and its frames as the pixels are to see them."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.notices import Notice
from fracevent_cli.core.streams import describe
from fracevent_cli.core.types import Array, Frame, Size, Tone
from fracevent_cli.frames.depth import DepthCheck
from fracevent_cli.frames.findings import Correction, Findings, all_corrections, describe_findings
from fracevent_cli.frames.geometry import Geometry, is_visible
from fracevent_cli.frames.intensity import Normaliser, stated_bits
from fracevent_cli.frames.motion import Motion, MotionSettings, picture_digest
from fracevent_cli.frames.opening import open_picture
from fracevent_cli.frames.preparer import FramePreparer, PrepareSettings
from fracevent_cli.frames.recordings import open_any_source
from fracevent_cli.frames.source import (
    Clock,
    DamagedInput,
    FrameTime,
    Picture,
    ReadSettings,
    Source,
)
from fracevent_cli.frames.tone import plain_name
from fracevent_cli.frames.video.orientation import Orientation


@dataclass(frozen=True)
class FootageSettings:
    """How an input becomes frames. The defaults give its own frames, in gray."""

    reading: ReadSettings = dataclasses.field(default_factory=ReadSettings)
    preparing: PrepareSettings = dataclasses.field(default_factory=PrepareSettings)
    motion: MotionSettings | None = None  # if the input is one picture
    from_zero: bool = False  # whether times count from the first frame that is wanted
    names_time_unit: bool = False  # whether `reading.unit` comes from a flag, and not a profile
    names_deinterlace: bool = False  # likewise

    def with_reading(self, **changes: Any) -> Self:
        return dataclasses.replace(self, reading=dataclasses.replace(self.reading, **changes))

    def with_stored_path(self, facts: Mapping[str, Any]) -> Self:
        """To move a picture as for the output whose metadata has these `Footage.facts`."""
        if not self.motion:
            return self
        seed = facts.get("motion_seed", self.motion.seed)
        motion = self.motion._replace(seed=seed, follows_picture=False)
        return dataclasses.replace(self, motion=motion)

    def with_preparing(self, **changes: Any) -> Self:
        return dataclasses.replace(self, preparing=dataclasses.replace(self.preparing, **changes))


@contextlib.contextmanager
def open_footage(path: Path, settings: FootageSettings, ahead: bool = False) -> Iterator["Footage"]:
    """`ahead` spends memory to keep a spare core decoding while the caller gets ready."""
    reading = dataclasses.replace(settings.reading, ahead=ahead and settings.reading.threads > 1)
    with open_picture(path) if settings.motion else open_any_source(path, reading) as source:
        if settings.names_time_unit and not source.clock.unit:
            raise UsageError(
                f"--time-unit describes a timestamps file, but the times of {describe(path)} come "
                f"from {source.clock.origin}. Add --timestamps FILE, or drop --time-unit."
            )
        yield Footage(path, source, settings)


def plan_motion(
    settings: MotionSettings, reading: ReadSettings, size: Size, digest: str
) -> tuple[Motion, list[tuple[int, FrameTime]]]:
    """The motion over a still picture, and the number and time of each frame that is wanted."""
    motion = Motion(settings.setup, size, settings.path_seed(digest))
    count, rate = motion.times(reading.fps)
    return motion, reading.selection.among(Clock.at_rate(rate).moments, count)


def moving_frames(
    picture: Array, tone: Tone, motion: Motion, wanted: Sequence[tuple[int, FrameTime]]
) -> Generator[Frame, None, None]:
    pictures = motion.frames(picture, (time.elapsed for _, time in wanted))
    for (number, time), pixels in zip(wanted, pictures, strict=True):
        yield Frame(*time, pixels, number, tone=tone)


@dataclass(frozen=True)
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
        settings: FootageSettings,
        normalise: Normaliser | None = None,
    ) -> None:
        self.name, self.source = describe(path), source
        self.files = [*source.files, *filter(None, [source.clock.file])]
        self._path, self._settings = path, settings
        self._preparer = FramePreparer(
            self.name,
            settings.preparing,
            source.name_of,
            source.pixel_aspect,
            normalise,
            source.tone_of,
        )
        self._bit_depth = settings.preparing.bit_depth or source.bit_depth
        self._damage: str | None = None
        self.still_digest = ""  # of the stored picture, if it is moved
        self._depth_check = None
        # The decoder scales video of fewer than 16 bits to the full range of its type.
        is_widened = (source.bit_depth or 16) < 16
        if not (settings.preparing.bit_depth or is_widened or settings.reading.rereads):
            checks_floats = normalise is None and settings.preparing.tone != "linear"
            self._depth_check = DepthCheck(self.name, checks_floats)

        stored = self._stored_frames()
        opening = list(itertools.islice(stored, 2))
        if len(opening) < (1 if settings.motion else 2):
            raise self._too_short(len(opening))
        self.size = self._preparer.geometry.size
        self.tone = self._preparer.tone  # of the prepared frames
        self.linearises_against_source = self._preparer.linearises_against_source
        self.motion: Motion | None = None  # a frame's `elapsed` is its time in the motion
        self.still: Array | None = None  # the picture, before it moves
        frames: Iterator[Frame]
        if settings.motion:
            self.still = opening[0].pixels
            first, frames = self._move(self.still, settings.motion)
        else:
            first = FrameTime(opening[0].t, opening[0].elapsed)
            frames = itertools.chain(opening, stored)

        self.time_offset = first.t if settings.from_zero else 0.0
        start = first.t - self.time_offset
        self.expected_span = (start, start + (self.source.expected_seconds or 0))
        self._delay = 0.0  # of the first frame, if times count from zero
        self.frames = self._on_output_clock(frames, first)

    def count_from(self, time_offset: float) -> None:
        """Take the earlier time 0 of another camera. Call it before any frame is taken."""
        self._delay, self.time_offset = self.time_offset - time_offset, time_offset
        start, end = self.expected_span
        self.expected_span = start + self._delay, end + self._delay

    @property
    def truncated(self) -> bool:
        """Final once the frames have ended."""
        return self._damage is not None

    @property
    def is_whole(self) -> bool:
        """Whether the frames, once they have ended, have reached the end of the source."""
        wanted = self._settings.reading.selection
        is_narrowed = wanted.end is not None or self._preparer.count == wanted.max_frames
        return not (self.truncated or is_narrowed)

    @property
    def outline(self) -> Outline:
        return Outline(
            self._preparer.geometry,
            self._preparer.source_size,
            Orientation(self.source.rotation, self.source.mirrored),
            self.source.position,
            self.time_offset,
            self.motion,
        )

    def facts(self) -> dict[str, Any]:
        """The `source` of an output's metadata."""
        return {
            "path": str(self._path),
            **self._preparer.source_size._asdict(),
            "times_from": self.source.clock.origin,
            "time_unit": self.source.clock.unit,
            "bit_depth": self._bit_depth,
            "rotation": self.source.rotation,
            "mirrored": self.source.mirrored,
            "pixel_aspect": float(self.source.pixel_aspect),
            "transfer": self.source.transfer,
            "tone": plain_name(self._preparer.source_tone),
            **({"motion_seed": self.motion.seed} if self.motion else {}),
        }

    def corrections(self) -> dict[str, Any]:
        """What was done to the input, for JSON. Final once the frames have ended."""
        return {made.key: made.value for made in all_corrections(self.findings())}

    def introduction(self) -> Notice:
        """What was inferred when the input was opened."""
        source = self.source
        depth = f"{self._bit_depth}-bit" if self._bit_depth else "float"
        depth += "" if self._preparer.source_tone == "display" else " linear light"
        turned = ", mirrored" if source.mirrored else ""
        turned += f", rotated {source.rotation:g} degrees clockwise" if source.rotation else ""
        return Notice.remark(
            f"Reading {self.name}: {self._preparer.source_size}, {depth}{turned}. "
            f"Frame times come from {source.clock.origin}."
        )

    def findings(self) -> Findings:
        """What the frames so far have shown."""
        source, settings, found = self.source, self._settings, self._preparer.findings()
        setup_size = settings.motion and settings.motion.sensor_size
        return dataclasses.replace(
            found,
            corrections=(*self._corrections_by_tags(), *source.corrections(), *found.corrections),
            setup_size=None if settings.preparing.size or setup_size == self.size else setup_size,
            needless_deinterlace=settings.names_deinterlace and not source.was_interlaced(),
            kept_combing=source.kept_combing(),
            damage=self._damage,
        )

    def notices(self) -> list[Notice]:
        return [*self.source.notices, *describe_findings(self.name, self.findings())]

    def _corrections_by_tags(self) -> Iterator[Correction]:
        source, preparing = self.source, self._settings.preparing
        yield from source.clock.corrections
        if is_visible(source.pixel_aspect) and (preparing.fit or not preparing.size):
            words = f"made its pixels square, for {self.size}"
            yield Correction("pixel_aspect", source.pixel_aspect, words)
        if preparing.turns_into_sdr(source.transfer):
            yield Correction(
                "to_sdr", source.transfer, f"turned its {source.transfer} curve into SDR"
            )

    def _check_depth(self, picture: Picture) -> None:
        check = self._depth_check
        if check and check.wants_samples(picture) and not self._preparer.count:
            check.judge_by_samples(self.source.seeker())

    def _stored_frames(self) -> Iterator[Frame]:
        preparer = self._preparer
        try:
            for number, time, picture in self.source.pictures:
                if not preparer.count:
                    self._bit_depth = self._bit_depth or stated_bits(picture)
                self._check_depth(picture)
                frames = preparer.push(number, time, picture)
                if self._settings.motion:
                    self.still_digest = picture_digest(picture, self._settings.preparing.bit_depth)
                yield from frames
        except DamagedInput as damage:
            if preparer.count < 2:
                raise
            if not self._settings.reading.allow_truncated:
                way_out = f"{damage.way_out}, or keep the frames before with --allow-truncated"
                raise DamagedInput(damage.cause, way_out) from damage
            self._damage = f"{damage.cause}. Kept {preparer.count} frames"
        if self._depth_check:
            self._depth_check.finish()
        yield from preparer.finish()

    def _move(self, still: Array, settings: MotionSettings) -> tuple[FrameTime, Iterator[Frame]]:
        """Return the first frame's time, and the frames. Moving after the resize is cheapest."""
        self.motion, wanted = plan_motion(
            settings, self._settings.reading, self.size, self.still_digest
        )
        if len(wanted) < 2:
            raise self._too_short(len(wanted))
        (_, first), (_, last) = wanted[0], wanted[-1]
        self.source = dataclasses.replace(
            self.source, expected_frames=len(wanted), expected_seconds=last.t - first.t
        )
        return first, moving_frames(still, self.tone, self.motion, wanted)

    def _on_output_clock(
        self, frames: Iterator[Frame], first: FrameTime
    ) -> Generator[Frame, None, None]:
        for frame in frames:
            if self._settings.from_zero:
                frame = dataclasses.replace(frame, t=frame.elapsed - first.elapsed + self._delay)
            yield frame

    def _too_short(self, count: int) -> FraceventError:
        wanted = self._settings.reading.selection
        found = f"{self.name} gives {'only one frame' if count else 'no frames'}"
        if wanted.start is not None or wanted.end is not None:
            return FraceventError(
                f"{found} between --start and --end, and events need two. Widen the range."
            )
        return FraceventError(f"{found}, and events need two. Give a video, or add --motion.")
