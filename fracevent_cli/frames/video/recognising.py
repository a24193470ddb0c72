"""Tells videos from other files, and asks ffmpeg only about the few that leave a doubt."""

import re
from pathlib import Path

from fracevent_cli.frames.video.ffmpeg import VideoInput, video_streams
from fracevent_cli.frames.video.ffmpeg_log import NO_VIDEO, DecodeError

# These count even if they are damaged, so that converting them fails aloud.
VIDEO_SUFFIXES = {
    *(".3gp", ".avi", ".flv", ".gif", ".m2ts", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg"),
    *(".mpg", ".mts", ".mxf", ".ogv", ".ts", ".webm", ".wmv", ".y4m"),
    *(".264", ".265", ".h264", ".h265", ".hevc", ".mjpeg", ".mjpg"),  # which have no signature
}
_OTHER_SUFFIXES = {".png", ".jpg", ".jpeg", ".m4a", ".mka", ".oga", ".opus", ".wma"}
_HEAD_BYTES = 400
_SIGNATURES = (
    rb"....ftyp(?!avif|hei[cx]|mif1|crx |M4A )",  # the exceptions are photos and sound
    rb"....(moov|mdat|wide)",
    rb"\x1a\x45\xdf\xa3",  # Matroska
    rb"RIFF....AVI ",
    rb"\x30\x26\xb2\x75\x8e\x66",  # ASF
    rb"\x00\x00\x01[\xb3\xba]",  # MPEG video, or its program stream
    rb"(G[\x00-\x1f\x40-\x7f].{186}){2}G|(....G.{187}){2}....G",  # transport streams
    rb"\x06\x0e\x2b\x34",  # MXF
    rb"\x1f\x07\x00",  # DV
    rb"CI\x2c\x00",  # Phantom's cine
    rb"FLV\x01|OggS|YUV4MPEG2|DKIF|nut/multimedia|\.RMF|GIF8[79]a|LUCAM-RECORDER",
)
_CONTAINER = re.compile(b"|".join(_SIGNATURES), re.DOTALL)


def is_video(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix in VIDEO_SUFFIXES or suffix in _OTHER_SUFFIXES:
        return suffix in VIDEO_SUFFIXES
    try:
        if not path.is_file():  # opening a pipe would wait
            return False
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        return bool(_CONTAINER.match(head) and video_streams(VideoInput(path)))
    except OSError:
        return False
    except DecodeError as error:  # text may pass for a transport stream, which is too weak a sign
        return str(error) != NO_VIDEO and b"\0" in head
