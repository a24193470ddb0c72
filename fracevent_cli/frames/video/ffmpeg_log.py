"""Makes sense of what ffmpeg writes to standard error."""

import enum
import re
from collections import Counter
from collections.abc import Generator, Iterable
from fractions import Fraction
from typing import NamedTuple

from fracevent_cli.core.types import Size
from fracevent_cli.frames.video.luma import LumaPlane, luma_plane
from fracevent_cli.frames.video.orientation import Orientation

# While decoding, ffmpeg logs only warnings and errors. Its chatty levels print lines in pieces,
# and an error from another thread that lands between two pieces loses its tag. So sizes come as a
# warning from a filter that changes no pixel, and times come from the encoder's statistics.
DECODING_LEVEL = "warning"
_AV_LOG_WARNING = 24
_WIDTH_SCALE = 2**20  # `print` takes one number, so it holds both sides
SIZE_FILTER = f"setsar='print(w*{_WIDTH_SCALE}+h,{_AV_LOG_WARNING});1'"
# The added 1/64 identifies this number in the log, where it may lose its `[warning]` tag.
SCAN_FILTER = f"select='print(interlace_type+1/64,{_AV_LOG_WARNING});1'"
_SCAN = re.compile(r"([012])\.015625$")
ANNOUNCE_TIMES = ("-stats_enc_pre", "pipe:2", "-stats_enc_pre_fmt", "@frame {pts} {tb}")
_SIZE = re.compile(r"\[warning\] (\d+)\.0+$")
_TIME = re.compile(r"@frame (-?\d+) (\d+/[1-9]\d*)$")

_MESSAGE = re.compile(r"(?:\[([^]]*) @ [^]]*\] )*\[(warning|error|fatal|panic)\] (.*)")
_DAMAGE_WARNING = re.compile("corrupt input packet|corrupt decoded frame|Packet corrupt")
_HARMLESS_ERROR = re.compile(
    "mmco: unref short failure"  # H.264 that was cut at an open GOP
    "|unable to decode APP fields"  # a webcam's own notes in its JPEG frames
    "|non monotonically increasing dts to muxer"  # the times are checked later, unless replaced
)
# Filters and the output come after the decoder, so their failures say nothing about the file.
_AFTER_DECODING = re.compile(r"\[(swscaler|Parsed_|auto_|graph |AVFilter|vf#|vost#|out#)")
NO_DECODER = "no decoder found"
NO_VIDEO = "it has no video stream"

_CONTAINER = re.compile(r"^\[info\] Input #0, (\S+), from", re.MULTILINE)
_DURATION = re.compile(r"^\[info\]   Duration: (\d+):(\d+):([\d.]+)", re.MULTILINE)
_STREAM_START = re.compile(r"^\[info\] {3,5}Stream #0:", re.MULTILINE)
_VIDEO = re.compile(r"(\d+)\S*: Video: (.*)")
_PIXEL_ASPECT = re.compile(r"SAR ([1-9]\d*):([1-9]\d*)")  # the codec's, and then the container's
_FIELD_ORDER = re.compile(r"[( ](top|bottom) (?:coded )?first")
_MATRIX = re.compile(
    r"[( ](bt709|fcc|smpte240m|ycgco|bt2020|smpte2085|chroma-derived|ictcp|ipt-c2)"
)
_ROTATION = re.compile(r"rotation of (-?\d+\.\d+) degrees")  # counter-clockwise
_CAPTURE_FPS = re.compile(r"com\.android\.capture\.fps *: (\d{1,9}(?:\.\d{1,20})?)", re.IGNORECASE)
_CURVE = re.compile(r"[(/ ](arib-std-b67|smpte2084|log100|log316|linear)\b")
_CURVE_NAMES = {"arib-std-b67": "HLG", "smpte2084": "PQ"}
_STATED_SIZE = re.compile(r", (\d+)x(\d+)")
# Exactly the formats with more than 8 bits a channel name a byte order, but for packed RGB.
_DEEP_FORMAT = re.compile(r", (?!(?:rgb|bgr)(?:565|555|444))(\w+)(?:le|be)[(,]")
_TEXT_ART = ("tty", "bin", "xbin", "adf", "idf")  # ffmpeg would draw the text as a video
_BARE_STREAM = re.compile(r"h26[134]|hevc|vvc|av1|obu|m4v|vc1|dirac|dnxhd|mp?jpeg|image2|\w+_pipe")
_GUESSED_INTERVAL = Fraction(1, 25)  # what ffmpeg assumes for a bare stream that states no rate


class DecodeError(Exception):
    """What ffmpeg complained of. The caller adds the name of the file and the way out."""


class Complaint(NamedTuple):
    from_container: bool  # else from a decoder
    text: str
    is_damage: bool = True  # else ffmpeg cannot handle something that is intact


class FieldOrder(enum.Enum):
    """The values are those of `interlace_type` in ffmpeg's `select` filter."""

    PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = range(3)


class VideoStream(NamedTuple):
    number: int
    container: str
    bit_depth: int
    duration: float | None
    fps: float | None
    opening_complaints: list[Complaint]  # from decoders that sample every track, sound included
    orientation: Orientation = Orientation()
    has_display_matrix: bool = False
    transfer: str | None = None  # an HDR, logarithmic or linear curve
    capture_fps: Fraction | None = None  # a phone's tag, as on slow motion and time lapse
    nominal_fps: float | None = None  # ffmpeg's guess, whereas `fps` may be a mean
    counts_milliseconds: bool = False  # its time base, as usual in Matroska
    pixels: int | None = None  # in a frame, as stated
    luma: LumaPlane | None = None
    codec: str = ""  # with its profile
    is_described: bool = True  # false if ffmpeg has not seen enough to know the frames' layout
    stored_aspect: Fraction = Fraction(1)  # the width of a pixel over its height, before any turn
    scan: FieldOrder = FieldOrder.PROGRESSIVE
    has_other_matrix: bool = False  # than BT.601's, which is the default

    @property
    def pixel_aspect(self) -> float:
        return float(1 / self.stored_aspect if self.orientation.swaps_sides else self.stored_aspect)

    @property
    def scan_of_unmarked_frames(self) -> FieldOrder:
        # Every MPEG-2 frame states its own, and the stream's only repeats that of one of them.
        return FieldOrder.PROGRESSIVE if self.codec.startswith("mpeg2video") else self.scan

    def comes_in_fields(self, deinterlace: bool) -> bool:
        """Whether to expect two frames for each stored one. Frames may have marks of their own."""
        return deinterlace and self.scan is not FieldOrder.PROGRESSIVE

    def is_split_as_stored(self, deinterlace: bool) -> bool:
        """Whether ffmpeg must leave the turning to us, because fields are the stored rows."""
        return self.comes_in_fields(deinterlace) and not self.orientation.is_askew

    def may_be_guessed(self, interval: Fraction) -> bool:
        return interval == _GUESSED_INTERVAL and bool(_BARE_STREAM.fullmatch(self.container))


def parse_overview(report: str) -> list[VideoStream]:
    """The video streams that are not marked as cover art, from what `ffmpeg -i` prints."""
    opened = _CONTAINER.search(report)
    container = opened[1] if opened else ""
    complaints = [*filter(None, (complaint_in(line, container) for line in report.splitlines()))]
    if not opened:
        raise DecodeError(complaints[0].text if complaints else "ffmpeg failed")
    if container in _TEXT_ART:
        raise DecodeError("it is a text file")
    clock, capture = _DURATION.search(report), _CAPTURE_FPS.search(report)
    streams = []
    for part in _STREAM_START.split(report):
        if not (match := _VIDEO.match(part)) or "(attached pic)" in match[2]:
            continue
        curve, turn = _CURVE.search(match[2]), _ROTATION.search(part)
        size, order = _STATED_SIZE.search(match[2]), _FIELD_ORDER.search(match[2])
        if not size and match[2].startswith("rawvideo"):
            raise DecodeError("it states no frame size")
        aspects = [Fraction(int(w), int(h)) for w, h in _PIXEL_ASPECT.findall(match[2])]
        opening = [complaint for complaint in complaints if not complaint.from_container]
        stream = VideoStream(
            int(match[1]),
            container,
            _bit_depth(match[2]),
            int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3]) if clock else None,
            _rate(match[2], "fps"),
            opening,
            orientation=Orientation(-float(turn[1]) % 360 if turn else 0),
            has_display_matrix=bool(turn),
            transfer=_CURVE_NAMES.get(curve[1], curve[1]) if curve else None,
            capture_fps=Fraction(capture[1]) if capture else None,
            nominal_fps=_rate(match[2], "tbr"),
            counts_milliseconds=", 1k tbn" in match[2],
            pixels=int(size[1]) * int(size[2]) if size else None,
            luma=luma_plane(match[2]),
            codec=match[2].partition(",")[0],
            # The last complaint is always that no output was named.
            is_described=bool(size) and ", none" not in match[2] and len(opening) < 2,
            stored_aspect=aspects[-1] if aspects else Fraction(1),
            scan=FieldOrder[f"{order[1].upper()}_FIRST"] if order else FieldOrder.PROGRESSIVE,
            has_other_matrix=bool(_MATRIX.search(match[2])),
        )
        streams.append(stream)
    if not streams:
        raise DecodeError(NO_VIDEO)
    return streams


def _rate(details: str, unit: str) -> float | None:
    rate = re.search(rf", ([\d.]+)(k?) {unit}", details)
    return float(rate[1]) * (1000 if rate[2] else 1) if rate else None


def _bit_depth(details: str) -> int:
    deep = _DEEP_FORMAT.search(details)
    if not deep:
        return 8
    stated = re.search(r"(9|10|12|14)(?:msb)?$", deep[1])
    return int(stated[1]) if stated else 16


def parse_decoding(
    log: Iterable[bytes], stream: VideoStream
) -> Generator[Size | FieldOrder | Fraction | Complaint, None, None]:
    """The frame size whenever it is set, each frame's scan and time in seconds, and complaints."""
    # Opening the file repeats its complaints. Those about the video come again when it is decoded.
    excused = Counter(stream.opening_complaints)
    interrupted = ""  # statistics bypass the log's lock, so they can land inside a message
    for raw in log:
        line, interrupted = interrupted + raw.decode(errors="replace").rstrip("\r\n"), ""
        if match := _TIME.search(line):
            interrupted = line[: match.start()]
            yield int(match[1]) * Fraction(match[2])
        elif match := _SCAN.search(line):
            yield FieldOrder(int(match[1]))
        elif match := _SIZE.search(line):
            yield Size(*divmod(int(match[1]), _WIDTH_SCALE))
        elif complaint := complaint_in(line, stream.container):
            excused[complaint] -= 1
            if excused[complaint] < 0:
                yield complaint


def complaint_in(line: str, container: str) -> Complaint | None:
    if not (match := _MESSAGE.match(line)):
        return None
    speaker, level, text = match[1] or "", match[2], match[3].strip()
    if _HARMLESS_ERROR.search(text) or (level == "warning" and not _DAMAGE_WARNING.search(text)):
        return None
    is_damage = not (_AFTER_DECODING.match(line) or NO_DECODER in text)
    return Complaint(speaker.startswith("in#") or speaker == container, text, is_damage)
