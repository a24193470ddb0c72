"""The metrics' loops over events. Each uses a table with a cell per pixel, to avoid a sort."""

import math

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array


@kernel
def same_pixel_gaps(pixels: Array, t: Array, latest: Array, gaps: Array) -> int:
    """Write the positive gaps between a pixel's events. `latest` starts as infinity."""
    count = 0
    for event in range(len(t)):
        gap = t[event] - latest[pixels[event]]
        latest[pixels[event]] = t[event]
        gaps[count] = gap  # overwritten unless it counts; a branch here is unpredictable
        count += gap > 0
    return count


@kernel
def last_of_each_pixel(
    pixels: Array, t: Array, p: Array, seen: Array, found_pixels: Array, found_times: Array
) -> tuple[int, int]:
    """Write each pixel's last OFF event to row 0 and last ON event to row 1, and count both."""
    offs = ons = 0
    for event in range(len(t) - 1, -1, -1):
        pixel, on = pixels[event], np.int64(p[event] > 0)
        place = offs + on * (ons - offs)
        found_pixels[on, place], found_times[on, place] = pixel, t[event]
        new = 1 - seen[on, pixel]
        seen[on, pixel] = 1
        offs, ons = offs + new * (1 - on), ons + new * on
    return offs, ons


@kernel
def sparse_dot(
    cells: Array, values: Array, other_cells: Array, other_values: Array, zeros: Array
) -> float:
    for index in range(len(cells)):
        zeros[cells[index]] = values[index]
    dot = 0.0
    for index in range(len(other_cells)):
        dot += np.float64(zeros[other_cells[index]]) * other_values[index]
    return dot


@kernel
def sum_and_sum_of_squares(values: Array) -> tuple[float, float]:
    total = squares = 0.0
    for index in range(len(values)):
        value = np.float64(values[index])
        total, squares = total + value, squares + value * value
    return total, squares


@kernel
def histogram_distance(cells: Array, other_cells: Array, zeros: Array) -> float:
    """L1 between two histograms that each sum to 1, or to 0 if empty. Integers keep it exact."""
    count, other_count = max(len(cells), 1), max(len(other_cells), 1)
    for index in range(len(cells)):
        zeros[cells[index]] += other_count
    for index in range(len(other_cells)):
        zeros[other_cells[index]] -= count
    total = 0
    for cell in range(len(zeros)):
        total += abs(zeros[cell])
    return total / (count * other_count)


@kernel
def wasserstein(fewer: Array, more: Array) -> float:
    """The area between the quantile functions of two sorted samples, the shorter one first."""
    # In units of 1 / (n m), a value of `more` is n wide, so it meets at most two of `fewer`.
    n, m = len(fewer), len(more)
    area, place, left = 0.0, 0, m
    for index in range(m):
        first = min(left, n)
        area += first * math.fabs(more[index] - fewer[place])
        left -= n
        if left <= 0 and place < n - 1:
            place, left = place + 1, left + m
            area += (n - first) * math.fabs(more[index] - fewer[place])
    return area / (n * m)
