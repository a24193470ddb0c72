"""Bounds that more than one part relies on."""

MAX_SIDE = 65_535  # coordinates are stored as uint16
MAX_PIXELS = 2**27  # four 8K frames; the engine needs about 120 bytes per pixel
MAX_MODES = 16
MAX_THREADS = 256
MIN_THRESHOLD = 1e-4  # a hundred times the rounding error of the float32 voltage
MAX_SECONDS = 1e12  # keeps whole seconds, and their digits in text, within bounds
