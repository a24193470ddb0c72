"""Fits a set-up and a pixel to real N-MNIST samples. `nmnist_study.py fit` runs it.

The path and the pixel are fitted in turns. The path's positions are many but act smoothly, so
Gauss-Newton steps move them. The pixel's few keys are left to CMA-ES.
"""

import dataclasses
import functools
import math
import sys

import numpy as np
from cmaes import CMA

from fracevent_cli.core.types import Events, Frame
from fracevent_cli.frames.motion import Motion
from fracevent_cli.frames.preparer import FramePreparer
from fracevent_cli.frames.source import FrameTime, Picture
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.saving import profile_as_yaml

SIDE, BORDER, SECONDS = 34, 3, 0.31
KNOTS = np.linspace(0, SECONDS, 32)  # the times of the path's rows
# The dataset's three saccades, roughly: t, x, y.
TRIANGLE = np.array([[0, -3.3, -1.9], [0.103, -0.2, 3.8], [0.207, 2.9, -1.9], [0.31, -3.3, -1.9]])
GAP = 2  # between the samples, which are simulated side by side as one picture

# The digits were shown on a monitor, dark on light.
SHOWN = {"setup.invert": True, "setup.motion": "path", "input.inverse_gamma": True}
# Each key's least value, first guess and largest value.
SHARED = {
    "model.theta_on": (0.05, 0.35, 1),
    "model.theta_off": (0.05, 0.35, 1),
    "effects.refractory": (1e-4, 1e-3, 5e-3),
    "effects.jitter": (2e-5, 2e-4, 3e-3),
    "setup.blur": (0.3, 0.7, 1.5),
}
PIXELS = {  # the profile to start from, its fixed keys, and its free ones
    "fracevent": (
        "davis240",
        {"effects.random_start": True},
        {
            "model.i_dark": (0.003, 0.07, 2),
            "model.tau_ref": (5e-5, 1e-3, 0.02),
            "model.beta": (0.1, 1, 3),
            "effects.mismatch": (0.01, 0.1, 0.5),
        },
    ),
    "esim": (
        "esim",
        {},
        {
            "esim.eps": (0.003, 0.07, 2),
            "esim.sigma_on": (0.002, 0.03, 0.3),
            "esim.sigma_off": (0.002, 0.03, 0.3),
        },
    ),
}
TURNS = (40, 64, 96)  # candidates for the pixel, each time between steps of the path
PATH_STEPS = 3


@dataclasses.dataclass
class Portrait:
    """What is compared of the events of all samples."""

    counts: np.ndarray  # [sample, polarity, span between two knots, y, x]
    gaps: np.ndarray  # quantiles of the logarithm of the time between a pixel's events

    @staticmethod
    def of(samples, sample, events):
        span = np.clip(KNOTS.searchsorted(events.t) - 1, 0, len(KNOTS) - 2)
        shape = (samples, 2, len(KNOTS) - 1, SIDE, SIDE)
        cells = np.ravel_multi_index((sample, events.p > 0, span, events.y, events.x), shape)
        counts = np.bincount(cells, minlength=math.prod(shape)).astype(np.float32).reshape(shape)
        pixel = np.ravel_multi_index((sample, events.y, events.x), (samples, SIDE, SIDE))
        order = np.argsort(pixel, kind="stable")
        gaps = np.diff(events.t[order])[np.diff(pixel[order]) == 0]
        return Portrait(counts, np.log(np.quantile(gaps, np.arange(1, 50) / 50) + 1e-5))

    @functools.cached_property
    def by_stroke(self):
        """The counts in halves of a saccade."""
        return np.add.reduceat(self.counts, [0, 5, 10, 15, 20, 26], axis=2)

    @functools.cached_property
    def tails(self):
        """For each polarity, how many cells hold at least 1, 2, 3 ... events."""
        levels = np.minimum(self.by_stroke, 30).astype(np.intp).swapaxes(0, 1)
        return np.array([np.bincount(c.ravel(), minlength=31)[:0:-1].cumsum() for c in levels])

    def errors(self, real):
        """`place` alone would reward a blurred, quiet pixel. The others hold it to real counts."""

        def relative(own, true):
            return float(np.abs(own - true).sum() / true.sum())

        return {
            "place": relative(self.by_stroke, real.by_stroke),
            "rate": relative(*(p.counts.sum((0, 3, 4)) for p in (self, real))),
            "spread": relative(self.tails, real.tails),
            "gaps": float(np.abs(self.gaps - real.gaps).mean()) / 2,
        }


def portrait_of(recordings):
    sample = np.repeat(np.arange(len(recordings)), [len(events) for events in recordings])
    columns = (np.concatenate([getattr(e, name) for e in recordings]) for name in "xytp")
    return Portrait.of(len(recordings), sample, Events(*columns))


def as_rows(path):
    return "; ".join(f"{t:.2f} {x:.2f} {y:.2f}" for t, (x, y) in zip(KNOTS, path, strict=True))


def profile_of(base, keys):
    return load_profile(base, [f"{key}={value}" for key, value in keys.items()])


def as_yaml(base, keys):
    """Only these keys, in the lines that `fracevent sensors` prints."""
    lines = ["format_version: 1", f"extends: {base}"]
    for block in profile_as_yaml(profile_of(base, keys)).split("\n\n")[1:]:
        heading, *entries = block.splitlines()
        own = [e for e in entries if f"{heading[:-1]}.{e.split(':')[0].strip()}" in keys]
        lines += ["", heading, *own] if own else []
    return "\n".join(lines) + "\n"


class Bench:
    """All samples in one row, which spares each of them the start of a conversion."""

    def __init__(self, pictures, real, base):
        margin = ((0, 0), (BORDER + GAP,) * 2, (BORDER + GAP,) * 2)
        self._row, self._count = np.hstack(np.pad(pictures, margin)), len(pictures)
        self.real, self._base = real, base

    @functools.lru_cache(maxsize=12)  # noqa: B019
    def _frames(self, rows, blur, fps=None):
        profile = profile_of(self._base, SHOWN | {"setup.path": rows, "setup.blur": blur})
        intake = FramePreparer("the digits", resolve(ConvertOptions(), profile).footage.preparing)
        (still,) = intake.push(0, FrameTime(0, 0), Picture(self._row))
        motion = Motion(profile.setup, still.size, seed=0)
        count, rate = motion.times(fps)
        times = np.arange(count) / rate
        timed = zip(times, motion.frames(still.pixels, iter(times)), strict=True)
        return [Frame(t, t, pixels, n) for n, (t, pixels) in enumerate(timed)]

    def simulate(self, path, keys):
        sensor = Sensor(profile_of(self._base, keys), threads=1)
        events = Events.join([*sensor.watch(self._frames(as_rows(path), keys["setup.blur"]))])
        sample, x = np.divmod(events.x.astype(int), SIDE + 2 * GAP)
        x, y = x - GAP, events.y.astype(int) - GAP
        seen = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < SIDE)
        return Portrait.of(self._count, sample[seen], Events(x, y, events.t, events.p)[seen])

    def step_path(self, path, keys):
        """A span's ON minus OFF count is about the change of log intensity over the threshold.

        That gives the slopes. The error itself is that of the real pixel model.
        """
        frames = self._frames(as_rows(path), keys["setup.blur"], 1 / KNOTS[1])
        offset = keys.get("model.i_dark") or keys["esim.eps"]
        threshold = (keys["model.theta_on"] + keys["model.theta_off"]) / 2
        levels = np.log(np.array([frame.pixels for frame in frames]) + offset) / threshold
        slopes = -np.stack(np.gradient(levels, axis=(2, 1)), axis=1)  # [knot, x or y, row]
        slopes = slopes.reshape(*slopes.shape[:3], self._count, -1)[:, :, GAP:-GAP, :, GAP:-GAP]
        slopes = slopes.swapaxes(2, 3).reshape(len(KNOTS), 2, -1)
        missing = np.diff(self.real.counts - self.simulate(path, keys).counts, axis=1)[:, 0]
        normal, pull = np.zeros((path.size, path.size)), np.zeros(path.size)
        for span in range(len(KNOTS) - 1):
            jacobian = np.concatenate([-slopes[span], slopes[span + 1]])
            ends = slice(2 * span, 2 * span + 4)
            normal[ends, ends] += jacobian @ jacobian.T
            pull[ends] += jacobian @ missing[:, span].ravel()
        return path + np.linalg.solve(normal, pull).reshape(-1, 2)


def leak_rate(real):
    """The ON events of the four corners, which no digit reaches."""
    edge = [0, 1, 2, -3, -2, -1]
    return float(real.counts[:, 1].sum(1)[:, edge][:, :, edge].mean() / SECONDS)


def fit(pictures, recordings, pixel):
    """Returns the profile as YAML."""
    base, fixed, own = PIXELS[pixel]
    bench, free = Bench(pictures, portrait_of(recordings), base), SHARED | own
    fixed = fixed | {"effects.leak_hz": round(leak_rate(bench.real), 2)}
    low, guess, high = np.log([*free.values()]).T

    def keys_at(place):
        values = (float(f"{value:.3g}") for value in np.exp(low + place * (high - low)))
        keys = dict(zip(free, values, strict=True))
        return fixed | keys | {"setup.blur": round(round(keys["setup.blur"] / 0.05) * 0.05, 2)}

    def error_at(place):
        return sum(bench.simulate(path, keys_at(place)).errors(bench.real).values())

    place = (guess - low) / (high - low)
    path = np.column_stack([np.interp(KNOTS, TRIANGLE[:, 0], TRIANGLE[:, n]) for n in (1, 2)])
    for turn, candidates in enumerate(TURNS):
        for _ in range(PATH_STEPS):
            path = bench.step_path(path, keys_at(place))
        tried, bounds = [(error_at(place), place)], np.tile([0.0, 1.0], (len(free), 1))
        strategy = CMA(place, 0.1 / (turn + 1), bounds, seed=turn, population_size=8)
        for _ in range(candidates // 8):
            places = [strategy.ask() for _ in range(8)]
            scores = [*map(error_at, places)]
            strategy.tell([*zip(places, scores, strict=True)])
            tried += zip(scores, places, strict=True)
        error, place = min(tried, key=lambda pair: pair[0])
        print(f"{pixel}, turn {turn + 1}: the error is {error:.3f}", file=sys.stderr)
    setup = SHOWN | {"setup.border": BORDER, "setup.path": as_rows(path)}
    return as_yaml(base, {"sensor.width": SIDE, "sensor.height": SIDE} | keys_at(place) | setup)
