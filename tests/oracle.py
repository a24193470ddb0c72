"""The paper's algorithm in plain float64 NumPy. It shares no code with the engine.

The paper splits a dense interval; here, as in the engine, only the pixels over the cap are split.
"""

from dataclasses import dataclass

import numpy as np

TIE = 1e-6
# NumPy is slow on tiny arrays, and on those that outgrow the cache. Neither changes a result.
PIXELS_AT_ONCE = 8192
CROSSINGS_AT_ONCE = 1024


@dataclass
class Result:
    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    p: np.ndarray
    tied_at: np.ndarray  # per pixel: start of the first interval that ended on a threshold
    splits: int


def offsets_and_weights(model):
    if model.modes == 1:
        return np.zeros(1), np.ones(1)
    xi = np.linspace(-model.relaxation_log_range, model.relaxation_log_range, model.modes)
    if model.weights == "uniform":
        return xi, np.ones(model.modes) / model.modes
    if model.weights == "cascade":
        tau1, tau2 = np.exp(xi)
        return xi, np.array([tau1, -tau2]) / (tau1 - tau2)
    raw = np.sin(np.pi * model.alpha) / (np.cosh(model.alpha * xi) + np.cos(np.pi * model.alpha))
    return xi, raw / raw.sum()


def modes_after(delta, z, level, slope, tau):
    """The closed-form step."""
    a = np.exp(-delta / tau)
    rest = 1 - a
    return a * z + rest * level + slope * (delta - tau * rest)


class Oracle:
    def __init__(self, profile, first, track_ties=True):
        self.model, self.solver = profile.model, profile.solver
        self.xi, self.weights = offsets_and_weights(self.model)
        self.on = self.model.theta_on / self.model.gain
        self.off = self.model.theta_off / self.model.gain
        self.intensity = self.to_intensity(first)
        self.level = self.to_level(self.intensity)
        self.z = np.tile(self.level, (self.model.modes, 1))
        self.reference = self.weights @ self.z
        self.pixels = np.arange(first.size)
        self.tied_at = np.full(first.size, np.inf)
        self.track_ties = track_ties
        self.splits = 0
        self.untimed, self.untimed_count = [], 0
        self.found = [(np.zeros(0, int), np.zeros(0), np.zeros(0, int))]

    @staticmethod
    def to_intensity(frame):
        white = 1 if frame.dtype.kind == "f" else np.iinfo(frame.dtype).max
        return frame.ravel().astype(np.float64) / white

    def to_level(self, intensity):
        return np.log(intensity + self.model.i_dark + self.model.eps)

    def step(self, frame, t0, t1):
        m = self.model
        intensity = self.to_intensity(frame)
        level = self.to_level(intensity)
        brightness = np.maximum((intensity + self.intensity) / 2 + m.i_dark, m.eps)
        tau0 = np.clip(m.tau_ref * (m.i_ref / brightness) ** m.beta, m.tau_min, m.tau_max)
        tau = np.exp(self.xi)[:, None] * tau0
        self.interval_start, dt = t0, t1 - t0
        reference = self.reference.copy()
        self.z = self.solve(self.pixels, self.z, self.level, (level - self.level) / dt, tau, 0, dt)
        if m.interval_reset:
            self.z = np.where(self.reference != reference, self.reference, self.z)
        self.intensity, self.level = intensity, level

    def solve(self, pixels, z, level, slope, tau, offset, dt):
        """Emit the events of [offset, offset + dt] and return the modes at its end."""
        z_end = modes_after(dt, z, level, slope, tau)
        d = self.weights @ z_end - self.reference[pixels]
        spacing = np.where(d > 0, self.on, -self.off)
        thresholds = d / spacing
        counts = np.floor(thresholds).astype(int)
        if self.track_ties:
            nearest = np.rint(thresholds)
            tied = pixels[(nearest > 0) & (np.abs(d - nearest * spacing) < TIE)]
            self.tied_at[tied] = np.minimum(self.tied_at[tied], self.interval_start)

        cap = self.solver.max_events_per_interval
        dense = np.flatnonzero(counts > cap)
        if dense.size and dt > self.solver.min_recursive_dt:
            self.splits += dense.size
            who, start, s, taus = pixels[dense], level[dense], slope[dense], tau[:, dense]
            half = dt / 2
            middle = self.solve(who, z[:, dense], start, s, taus, offset, half)
            z_end[:, dense] = self.solve(
                who, middle, start + s * half, s, taus, offset + half, half
            )
            counts[dense] = 0
        counts = np.minimum(counts, cap)

        each = np.repeat(np.arange(counts.size), counts)
        if each.size:
            j = 1 + np.arange(each.size) - np.searchsorted(each, each)
            who, step = pixels[each], spacing[each]
            target = self.reference[who] + j * step
            curve = [values.take(each, axis=-1) for values in (z, level, slope, tau)]
            span = np.full((3, each.size), [[self.interval_start], [offset], [dt]])
            self.untimed.append((who, np.sign(step), target, span, *curve))
            self.untimed_count += each.size
            self.reference[pixels] += counts * spacing
        if self.untimed_count >= CROSSINGS_AT_ONCE:
            self.time_crossings()
        return z_end

    def time_crossings(self):
        """Bisection. It can wait, because nothing later depends on an event's time."""
        if not self.untimed:
            return
        columns = (np.concatenate(column, axis=-1) for column in zip(*self.untimed, strict=True))
        who, polarity, target, (start, offset, high), *curve = columns
        low = np.zeros(who.size)
        for _ in range(self.solver.root_bisection_steps):
            mid = (low + high) / 2
            crossed = polarity * (self.weights @ modes_after(mid, *curve) - target) >= 0
            low, high = np.where(crossed, low, mid), np.where(crossed, mid, high)
        self.found.append((who, start + (offset + high), polarity))
        self.untimed, self.untimed_count = [], 0


def simulate(frames, times, profile, track_ties=True):
    flat, found, tied_at, splits = [frame.ravel() for frame in frames], [], [], 0
    for first in range(0, flat[0].size, PIXELS_AT_ONCE):
        block = slice(first, first + PIXELS_AT_ONCE)
        oracle = Oracle(profile, flat[0][block], track_ties)
        for k in range(1, len(flat)):
            oracle.step(flat[k][block], times[k - 1], times[k])
        oracle.time_crossings()
        found += [(first + pixel, t, p) for pixel, t, p in oracle.found]
        tied_at.append(oracle.tied_at)
        splits += oracle.splits
    pixel, t, p = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.lexsort((pixel, t))
    y, x = np.divmod(pixel[order], frames[0].shape[1])
    tied_at = np.concatenate(tied_at).reshape(frames[0].shape)
    return Result(x, y, t[order], p[order].astype(np.int8), tied_at, splits)
