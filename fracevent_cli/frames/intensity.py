"""The one normalisation: stored values of any type become gray pixels with a known white."""

import functools
from collections.abc import Callable, Hashable
from typing import Literal, TypeVar, get_args

import numpy as np

from fracevent_cli.core.limits import MAX_INTENSITY
from fracevent_cli.core.types import Array, to_intensity, white_level
from fracevent_cli.frames.source import Picture

T = TypeVar("T", bound=Hashable)
Curve = Literal["srgb", "hlg", "pq"]
Gamma = float | Curve
CURVES: tuple[Curve, ...] = get_args(Curve)

_LUMA_THOUSANDTHS = (299, 587, 114)
_TALLEST_SLIVER = 8
# HDR's reference white (ITU-R BT.2408) becomes 1, so that a scene is as bright as in other video.
_HLG_WHITE_SIGNAL, _PQ_WHITE_NITS = 0.75, 203
_LOG_DECADES = {"log100": 2, "log316": 2.5}  # ITU-T H.273
_WHOLE_TYPES = {8: np.uint8, 16: np.uint16}


def stated_bits(picture: Picture) -> int | None:
    """The depth that the file states, if it does. Floats need none: their white is 1."""
    dtype = picture.values.dtype
    usual = 8 * dtype.itemsize if dtype.kind == "u" and dtype.itemsize <= 2 else None
    return picture.bits or (1 if dtype.kind == "b" else usual)


def is_one_picture(shape: tuple[int, ...]) -> bool:
    """Whether this is (height, width, colours), and not a stack of frames 3 or 4 pixels wide."""
    return len(shape) == 3 and shape[2] in (3, 4) and shape[1] > _TALLEST_SLIVER


class Normaliser:
    """Scales by the stated depth, never by content. A `ValueError` gives cause and way out."""

    def __init__(self, bit_depth: int | None = None, colour: bool = False) -> None:
        self._bit_depth, self._colour = bit_depth, colour

    def __call__(self, picture: Picture) -> Array:
        values = without_alpha(picture.values)
        bits = self._bit_depth or stated_bits(picture)
        if not bits and values.dtype.kind != "f":
            raise ValueError(f"{values.dtype.name} has no agreed white. State it with --bit-depth")
        white = 2**bits - 1 if bits else 1
        if values.dtype.kind != "u" or white < white_level(values):
            _check_range(values, bits)
        mix = np.asarray if self._colour else luma
        if values.dtype.kind == "f" or (bits or 0) > 16:
            return np.asarray(mix(values) / white if bits else mix(values), np.float32)
        gray = mix(values.astype(np.uint8 if white < 256 else np.uint16, copy=False))
        return gray if bits in _WHOLE_TYPES else np.divide(gray, white, dtype=np.float32)


def without_alpha(values: Array) -> Array:
    channels = values.shape[2] if values.ndim == 3 else 1
    if values.dtype.kind not in "buif":
        raise ValueError(f"it holds {values.dtype.name}, not brightness. Give integers or floats")
    if values.ndim not in (2, 3) or channels > 4 or not values.size:
        raise ValueError(f"its shape is {values.shape}. Give (height, width) or (height, width, 3)")
    return values if values.ndim == 2 else values[..., :3] if channels > 2 else values[..., 0]


def _check_range(values: Array, bits: int | None) -> None:
    low, high = float(values.min()), float(values.max())
    if not (low >= 0 and high <= MAX_INTENSITY):  # NaN fails both
        raise ValueError("it holds NaN, infinite or negative values. Replace them")
    if bits and values.dtype.kind != "f" and high >= 2**bits:
        raise ValueError(
            f"it holds {high:.0f}, which {bits} bits cannot. Raise or drop --bit-depth"
        )


def luma(values: Array) -> Array:
    """0.299 R + 0.587 G + 0.114 B, rounded exactly; Pillow's own weights are approximate."""
    if values.ndim == 2:
        return values
    whole = values.dtype in _WHOLE_TYPES.values()
    weighted = np.full(values.shape[:2], 500 * whole, np.uint32 if whole else np.float64)
    for channel, weight in enumerate(_LUMA_THOUSANDTHS):
        weighted += np.multiply(values[..., channel], weight, dtype=weighted.dtype)
    return np.asarray((weighted // 1000).astype(values.dtype) if whole else weighted / 1000)


def needs_sdr(curve: str | None, gamma: Gamma) -> bool:
    """HLG is close to SDR by design. A `gamma` that names an HDR curve takes the stored signal."""
    return curve in ("PQ", *_LOG_DECADES) and gamma not in ("hlg", "pq")


def as_sdr(pixels: Array, curve: str) -> Array:
    """The same light under the sRGB curve. Highlights stay, above 1."""
    return _by_table(_encode_as_srgb, pixels, curve)


def for_display(light: Array) -> Array:
    """Encode linear light with the sRGB curve."""
    return as_sdr(light, "linear")


def linearise(pixels: Array, gamma: Gamma) -> Array:
    """Undo a display's encoding."""
    return _by_table(_decode, pixels, gamma)


def _by_table(convert: Callable[[Array, T], Array], pixels: Array, curve: T) -> Array:
    if pixels.dtype.kind == "f":
        return convert(pixels, curve)
    return np.asarray(_table(convert, pixels.dtype.name, curve).take(pixels))


@functools.cache
def _table(convert: Callable[[Array, T], Array], dtype: str, curve: T) -> Array:
    return convert(to_intensity(np.arange(np.iinfo(dtype).max + 1, dtype=dtype)), curve)


def _encode_as_srgb(signal: Array, curve: str) -> Array:
    light = signal
    if curve == "PQ":
        light = _decode(signal, "pq")
    elif curve in _LOG_DECADES:
        light = 10 ** (_LOG_DECADES[curve] * (signal - 1))
    encoded = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.asarray(encoded, np.float32)


def _decode(encoded: Array, gamma: Gamma) -> Array:
    with np.errstate(over="ignore"):
        if gamma == "srgb":  # IEC 61966-2-1
            linear = np.where(
                encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4
            )
        elif gamma == "hlg":
            linear = _hlg_light(encoded) / float(_hlg_light(np.array(_HLG_WHITE_SIGNAL)))
        elif gamma == "pq":
            linear = (_pq_nits(encoded) / _PQ_WHITE_NITS).astype(encoded.dtype)
        else:
            linear = encoded**gamma
    return np.asarray(np.minimum(linear, MAX_INTENSITY))


def _hlg_light(signal: Array) -> Array:
    """The scene's light from 0 to 1: the inverse OETF of ITU-R BT.2100."""
    a, b, c = 0.17883277, 0.28466892, 0.55991073
    return np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - c) / a) + b) / 12)


def _pq_nits(signal: Array) -> Array:
    """The EOTF of SMPTE ST 2084. It ends at a signal of 1, and cancels too much for float32."""
    m1, m2, c1, c2, c3 = 2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128
    root = np.minimum(signal, 1, dtype=np.float64) ** (1 / m2)
    return np.asarray(10_000 * (np.maximum(root - c1, 0) / (c2 - c3 * root)) ** (1 / m1))
