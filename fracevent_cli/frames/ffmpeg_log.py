"""Makes sense of what ffmpeg writes to standard error."""

import re
from collections import Counter
from collections.abc import Generator, Iterable
from fractions import Fraction
from typing import NamedTuple

from fracevent_cli.core.types import Size

# While decoding, ffmpeg logs only warnings and errors. Its chatty levels print lines in pieces,
# and an error from another thread that lands between two pieces loses its tag. So sizes come as a
# warning from a filter that changes no pixel, and times come from the encoder's statistics.
DECODING_LEVEL = "warning"
_AV_LOG_WARNING = 24
_WIDTH_SCALE = 2**20  # `print` takes one number, so it holds both sides
ANNOUNCE = (
    *("-vf", f"setsar='print(w*{_WIDTH_SCALE}+h,{_AV_LOG_WARNING});1'"),
    *("-stats_enc_pre", "pipe:2", "-stats_enc_pre_fmt", "@frame {pts} {tb}"),
)
_SIZE = re.compile(r"\[warning\] (\d+)\.0+$")
_TIME = re.compile(r"@frame (-?\d+) (\d+/[1-9]\d*)$")

_MESSAGE = re.compile(r"(?:\[([^]]*) @ [^]]*\] )*\[(warning|error|fatal|panic)\] (.*)")
_DAMAGE_WARNING = re.compile("corrupt input packet|corrupt decoded frame|Packet corrupt")
_HARMLESS_ERROR = re.compile("mmco: unref short failure")  # H.264 that was cut at an open GOP

_CONTAINER = re.compile(r"^\[info\] Input #0, (\S+), from", re.MULTILINE)
_DURATION = re.compile(r"^\[info\]   Duration: (\d+):(\d+):([\d.]+)", re.MULTILINE)
_STREAM = re.compile(r"^\[info\] {3,5}Stream #0:(\d+)\S*: Video: (.*)", re.MULTILINE)
_FPS = re.compile(r", ([\d.]+)(k?) fps")
# Exactly the formats with more than 8 bits a channel name a byte order, but for packed RGB.
_DEEP_FORMAT = re.compile(r", (?!(?:rgb|bgr)(?:565|555|444))\w+(?:le|be)[(,]")
_TEXT_ART = ("tty", "bin", "xbin", "adf", "idf")  # ffmpeg would draw the text as a video
_BARE_STREAM = re.compile(r"h26[134]|hevc|vvc|av1|obu|m4v|vc1|dirac|dnxhd|mp?jpeg|image2|\w+_pipe")
_GUESSED_INTERVAL = Fraction(1, 25)  # what ffmpeg assumes for a bare stream that states no rate


class DecodeError(Exception):
    """What ffmpeg complained of. Callers know the file and the way out."""


class Complaint(NamedTuple):
    from_container: bool  # else from a decoder
    text: str


class Stream(NamedTuple):
    number: int
    container: str
    deep: bool  # more than 8 bits a channel
    duration: float | None
    fps: float | None
    opening_complaints: list[Complaint]  # from decoders that sample every track, sound included

    def may_be_guessed(self, interval: Fraction) -> bool:
        return interval == _GUESSED_INTERVAL and bool(_BARE_STREAM.fullmatch(self.container))


def parse_overview(report: str) -> Stream:
    """The first video stream that is not cover art, from what `ffmpeg -i` prints."""
    opened = _CONTAINER.search(report)
    container = opened[1] if opened else ""
    complaints = list(filter(None, (_complaint(line, container) for line in report.splitlines())))
    if not opened:
        raise DecodeError(complaints[0].text if complaints else "ffmpeg failed")
    if container in _TEXT_ART:
        raise DecodeError("it is a text file")
    streams = [match for match in _STREAM.finditer(report) if "(attached pic)" not in match[2]]
    if not streams:
        raise DecodeError("it has no video stream")
    number, details = streams[0].groups()
    clock, rate = _DURATION.search(report), _FPS.search(details)
    return Stream(
        int(number),
        container,
        bool(_DEEP_FORMAT.search(details)),
        int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3]) if clock else None,
        float(rate[1]) * (1000 if rate[2] else 1) if rate else None,
        [complaint for complaint in complaints if not complaint.from_container],
    )


def parse_decoding(
    log: Iterable[bytes], stream: Stream
) -> Generator[Size | Fraction | Complaint, None, None]:
    """The frame size whenever it is set, each frame's time in seconds, and signs of damage."""
    # Opening the file repeats its complaints. Those about the video come again when it is decoded.
    excused = Counter(stream.opening_complaints)
    interrupted = ""  # statistics bypass the log's lock, so they can land inside a message
    for raw in log:
        line, interrupted = interrupted + raw.decode(errors="replace").rstrip("\r\n"), ""
        if match := _TIME.search(line):
            interrupted = line[: match.start()]
            yield int(match[1]) * Fraction(match[2])
        elif match := _SIZE.search(line):
            yield Size(*divmod(int(match[1]), _WIDTH_SCALE))
        elif complaint := _complaint(line, stream.container):
            excused[complaint] -= 1
            if excused[complaint] < 0:
                yield complaint


def _complaint(line: str, container: str) -> Complaint | None:
    if not (match := _MESSAGE.match(line)):
        return None
    speaker, level, text = match[1] or "", match[2], match[3].strip()
    if _HARMLESS_ERROR.search(text) or (level == "warning" and not _DAMAGE_WARNING.search(text)):
        return None
    return Complaint(speaker.startswith("in#") or speaker == container, text)
