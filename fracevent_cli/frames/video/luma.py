"""A shortcut to ffmpeg's `gray`, for video where that is just the luma plane at full range.

ffmpeg stretches the plane in its general scaler, which costs half as much as decoding H.264.
"""

import re

_PLANAR = re.compile(r", (yuv4(?:20|22|44)p)(?:\((.*?)\))?, \d+x\d+")
# With any matrix but BT.601's, which is also the default, ffmpeg's gray mixes in the chroma.
_HARMLESS_TAG = re.compile(r"tv$|(unknown|bt470bg|smpte170m)(/|$)|progressive$|top |bottom ")


def luma_filters(details: str) -> str | None:
    """The filters that give the plane, or None if it won't do. `details` describe the stream."""
    match = _PLANAR.search(details)
    if not match or not all(map(_HARMLESS_TAG.match, match[2].split(", ") if match[2] else ())):
        return None
    # `scale` does nothing unless the tags change in mid-stream. The last filter keeps ffmpeg from
    # stretching the plane after all.
    return (
        f"scale=out_range=tv:out_color_matrix=bt601,format={match[1]},"
        "extractplanes=y,setparams=range=pc"
    )
