"""Reads pictures back through libraries that did not write them."""

import base64
import io
import re
from xml.etree import ElementTree

import av
import numpy as np
from PIL import Image, ImageSequence

RED, BLUE, PURPLE, WHITE = (222, 30, 38), (22, 84, 222), (140, 50, 160), (255, 255, 255)


def decode(path, kind):
    """The times at which the pictures appear, and the pictures as RGB arrays."""
    times, pictures = [], []
    if kind == "mp4":
        with av.open(path) as container:
            for frame in container.decode(video=0):
                times.append(frame.time)
                pictures.append(frame.to_ndarray(format="rgb24"))
        return times, pictures
    with Image.open(path, formats=["GIF"]) as gif:
        for frame in ImageSequence.Iterator(gif):
            times.append(frame.info["duration"] / 1000)
            pictures.append(np.asarray(frame.convert("RGB")))
    return np.cumsum([0, *times[:-1]]), pictures


def colour_at(picture, size, x, y, panels=1, panel=0):
    """The colour in the middle of a sensor pixel."""
    pixels = np.asarray(picture)
    zoom = pixels.shape[1] / (panels * size.width)
    return pixels[int((y + 0.5) * zoom), int((panel * size.width + x + 0.5) * zoom)].tolist()


def is_near(colour, expected):
    """Within what lossy video and a GIF's few grays cost."""
    return np.abs(np.subtract(colour, expected)).max() <= 6


def reddish(picture):
    pixels = np.asarray(picture).astype(int)
    return pixels[..., 0] - pixels[..., 2] > 40


def bluish(picture):
    return reddish(np.asarray(picture)[..., ::-1])


def pictures_in(page, kind=None):
    """The pictures of an HTML page as RGB arrays: all, or those of one class."""
    opening = f'<img class="{kind}"' if kind else "<img"
    found = re.findall(opening + r'[^>]*base64,([^"]*)', page)
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(d))).convert("RGB")) for d in found]


def chart_lines(page, colour):
    """The points of each line of this colour in the page's charts. y runs down."""
    return [
        np.array(re.findall(r"[ML] (\S+) (\S+)", path.get("d")), float)
        for svg in re.findall("<svg.*?</svg>", page, re.DOTALL)
        for path in ElementTree.fromstring(svg).findall(".//{*}path")
        if f"stroke: {colour}" in path.get("style", "")
    ]
