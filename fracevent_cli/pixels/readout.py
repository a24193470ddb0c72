"""Between a pixel's crossing and the output: delay, noise, and events that are lost."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fracevent_cli.core.jit import kernel
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.pixels.bus import Bus
from fracevent_cli.pixels.draws import fork, stream_key
from fracevent_cli.pixels.flaws import NORMAL_BITS, DrawPurpose, normal_table, shuffled_pixels
from fracevent_cli.pixels.noise import Noise
from fracevent_cli.pixels.pulses import Pulses, Sorter
from fracevent_cli.sensors.profile import SensorProfile

_EARLIEST = 4.1  # standard deviations of jitter; a bound on it lets other events leave
_NOISE_AT_ONCE = 2**20
_SIGNAL_AT_ONCE = 2**18  # so that the copies of a busy moment stay small


class Readout:
    """Events wait here until no later one can come before them. Each leaves labelled."""

    def __init__(self, first: Frame, profile: SensorProfile) -> None:
        effects, pixels = profile.effects, first.pixels.size
        self._effects, self._seed = effects, first.seed
        self._start, self._width = float(first.t), first.size.width
        self._soonest = effects.delay - _EARLIEST * effects.jitter
        has_roles = effects.hot_share or effects.dead_share
        shuffled = shuffled_pixels(profile, pixels if has_roles else 0)
        self._noise = Noise(first, profile, shuffled)
        self._slabs: Iterator[tuple[Pulses, float]] | None = None  # the current batch's noise
        self._sort = Sorter(first.t, pixels)
        self._fired = np.zeros(pixels if effects.jitter else 0, np.uint32)  # events of each pixel
        self._bus = Bus(first, effects) if effects.shape_the_bus else None
        self._noise_until = self._start
        self._waiting_signal = self._waiting_noise = Pulses.join([])
        # The time of each pixel's last event, or infinity if it is dead. Empty if none is lost.
        loses = effects.refractory or effects.dead_share
        self._last_events = np.full(pixels if loses else 0, -np.inf)
        self._last_events[shuffled[::-1][: round(effects.dead_share * pixels)]] = np.inf

    def advance(self, frames: Sequence[Frame], chunk: Events | None) -> Iterator[Events]:
        """Take the next chunk of the pixels' events for a batch of frames, or None at its end."""
        slabs = self._slabs = self._slabs or self._noise.slabs(frames)
        end = frames[-1].t
        if chunk:
            for first in range(0, len(chunk), _SIGNAL_AT_ONCE):
                self._take(part := chunk[first : first + _SIGNAL_AT_ONCE])
                yield from self._release(min(part.t[-1] + self._soonest, end), slabs)
        elif chunk is None:
            yield from self._release(min(end + self._soonest, end), slabs)
            rest = (lot for lot, _ in slabs)
            self._waiting_noise = self._sort(Pulses.join([self._waiting_noise, *rest]))
            self._noise_until, self._slabs = end, None

    def finish(self) -> Iterator[Events]:
        return self._merged(math.inf)

    @property
    def has_exceeded_rate(self) -> bool:
        return bool(self._bus and self._bus.has_exceeded_rate)

    def _take(self, chunk: Events) -> None:
        held, effects = self._waiting_signal, self._effects
        count = len(held.t)
        both = Pulses(np.empty(count + len(chunk)), np.empty(count + len(chunk), np.uint32))
        both.t[:count], both.sources[:count] = held
        timing = (effects.delay, effects.jitter, normal_table(), self._start, self._seed)
        new = self._fired, *both.part(slice(count, None))
        in_order = _delay(chunk.x, chunk.y, chunk.t, chunk.p, self._width, *timing, *new)
        if effects.jitter:
            both = self._sort(both)
        elif not in_order:  # adding the delay rounded two times to one
            both = both.part(np.lexsort((both.sources >> 1, both.t)))
        elif count:
            tie = both.part(slice(*(both.t.searchsorted(held.t[-1], s) for s in ("left", "right"))))
            tie.sources[:] = tie.sources[np.argsort(tie.sources >> 1, kind="stable")]
        self._waiting_signal = both

    def _release(self, before: float, slabs: Iterator[tuple[Pulses, float]]) -> Iterator[Events]:
        while self._noise_until < before:
            lots, count = [self._waiting_noise], 0
            while self._noise_until < before and count < _NOISE_AT_ONCE:
                lot, self._noise_until = next(slabs, (Pulses.join([]), math.inf))
                lots.append(lot)
                count += len(lot.t)
            self._waiting_noise = self._sort(Pulses.join(lots))
            yield from self._merged(min(self._noise_until, before))
        yield from self._merged(before)

    def _merged(self, before: float) -> Iterator[Events]:
        signal, noise = self._waiting_signal, self._waiting_noise
        signals, noises = signal.t.searchsorted(before), noise.t.searchsorted(before)
        self._waiting_signal = signal.part(slice(signals, None))
        self._waiting_noise = noise.part(slice(noises, None))
        out = Events.allocate(int(signals + noises), labelled=True)
        if out:
            leaving = (signal.part(slice(signals)), noise.part(slice(noises)))
            losses = (self._last_events, self._effects.refractory)
            out = out[: _merge(*leaving, *losses, self._width, *out.columns().values())]
        if self._bus:
            out = self._bus.carry(out, before)
        if out:
            yield out


@kernel
def _delay(
    x: Array,
    y: Array,
    t: Array,
    p: Array,
    width: int,
    delay: float,
    jitter: float,
    normals: Array,
    start: float,
    seed: int,
    fired: Array,
    delayed: Array,
    sources: Array,
) -> bool:
    """Returns whether distinct times stayed in order and distinct."""
    draws = stream_key(seed, DrawPurpose.JITTER.value, 0)
    for event in range(len(t)):
        sources[event] = 2 * (y[event] * width + x[event]) + (p[event] > 0)
        delayed[event] = t[event] + delay
    if jitter:
        for event in range(len(t)):
            pixel = sources[event] >> 1
            key = fork(fork(draws, pixel), fired[pixel])  # not by the time, whose origin may move
            fired[pixel] += 1
            late = delay + jitter * normals[key >> np.uint64(64 - NORMAL_BITS)]
            delayed[event] = max(t[event] + late, start)
        return False
    merged = 0
    for event in range(1, len(t)):
        merged += (delayed[event] == delayed[event - 1]) & (t[event] != t[event - 1])
    return merged == 0


@kernel
def _merge(
    signal: Pulses,
    noise: Pulses,
    last_events: Array,
    refractory: float,
    width: int,
    x: Array,
    y: Array,
    t: Array,
    p: Array,
    labels: Array,
) -> int:
    """Interleave two sorted streams, leaving out what comes too soon. Returns how many are kept."""
    signals = noises = count = np.uint64(0)  # unsigned, which spares a check at each index
    one = np.uint64(1)
    for _ in range(len(t)):
        is_noise = signals == len(signal.t) or (
            noises < len(noise.t)
            and noise.t[noises] <= signal.t[signals]
            and (
                noise.t[noises] < signal.t[signals]
                or noise.sources[noises] < signal.sources[signals]
            )
        )
        if is_noise:
            time, source, noises = noise.t[noises], noise.sources[noises], noises + one
        else:
            time, source, signals = signal.t[signals], signal.sources[signals], signals + one
        pixel = np.uint32(source >> 1)
        if len(last_events):
            if time - last_events[pixel] < refractory:
                continue
            last_events[pixel] = time
        row = pixel // np.uint32(width)
        x[count], y[count], t[count] = pixel - row * width, row, time
        p[count], labels[count] = 2 * (source & 1) - 1, is_noise
        count += one
    return np.int64(count)  # type: ignore[return-value]
