"""The public module: the state between calls, and the order of the work."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.core.limits import EVENTS
from fracevent_cli.core.ticks import TICKS_PER_SECOND
from fracevent_cli.representations.checks import check_whole
from fracevent_cli.representations.kinds import DEFAULT_BINS, MAX_BINS
from fracevent_cli.sensors.loading import DEFAULT_SENSOR, load_profile
from fracevent_cli.sensors.schema import SEED_KEY, with_values
from fracevent_cli.torch_sensor import devices, inputs, outputs
from fracevent_cli.torch_sensor.cameras import (
    CameraBatch,
    lacking_keys,
    load_overridden,
    sample_profiles,
    sample_values,
)
from fracevent_cli.torch_sensor.noise import noise_sources
from fracevent_cli.torch_sensor.pixel import (
    PixelState,
    RawEvents,
    Subintervals,
    count_events,
    resting_state,
    time_subintervals,
    time_whole_intervals,
)

_Output = TypeVar("_Output")


class _ClipState(NamedTuple):
    """All that is kept from one call to the next."""

    cameras: CameraBatch
    size: torch.Size  # height and width
    state: PixelState
    origin: Tensor  # [sample, 1]: the time of the first frame since the reset
    now: Tensor  # [sample, 1]: the time of the latest frame


class _EventSource(NamedTuple):
    """Events that are counted, and not yet timed."""

    make: Callable[[Tensor, Tensor], RawEvents]  # from each event's cell, and its rank there
    counts: devices.EventCounts
    total: float

    def chunks(self) -> Iterator[RawEvents]:
        return itertools.starmap(self.make, self.counts.listed(self.total))


class TorchSensor(torch.nn.Module):
    """The FracEvent pixel for a batch of clips, on the device that their frames are on.

    Call it for voxel grids, or use `events`. Each call goes on where the last one ended, until
    `reset`. It has no parameters, and passes no gradient to the frames.

    Args:
        sensor: A built-in profile's name or a YAML file. A profile that needs what this pixel
            lacks, such as interpolation or a refractory period, is refused. So the default is
            "realistic" without those parts.
        overrides: Profile keys and their values, such as `{"model.theta_on": 0.3}`. These may be
            a list or a tensor, with one value for each sample: in `model`, theta_on, theta_off,
            gain, i_dark, eps, i_ref, tau_ref, tau_min and tau_max; in `effects`, mismatch,
            leak_hz, shot_hz, shot_at_white, shot_on_share, dead_share, hot_share, hot_hz and
            hot_on_share; and `noise.sigma`.
        time_unit: That of the timestamps, "s", "ms", "us" or "ns". Without it they are seconds,
            and frames that lie a second or more apart are refused.
    """

    def __init__(
        self,
        sensor: str | os.PathLike[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        time_unit: str | None = None,
    ) -> None:
        super().__init__()
        if time_unit not in (None, *TICKS_PER_SECOND):
            units = ", ".join(TICKS_PER_SECOND)
            raise UsageError(f"TorchSensor: time_unit is {time_unit!r}. Give one of {units}.")
        self._time_unit = time_unit
        if sensor is None:
            without = lacking_keys(load_profile(DEFAULT_SENSOR))
            sensor, overrides = DEFAULT_SENSOR, {**without, **(overrides or {})}
        self._name = str(sensor)
        self._shared, self._values = load_overridden(sensor, overrides)
        self._clips: _ClipState | None = None
        self._resets = 0
        self.reset()

    def reset(self, overrides: Mapping[str, Any] | None = None) -> None:
        """Forget every frame. The next clips get new draws of mismatch and noise.

        Until the next reset, `overrides` replaces values that may differ between samples. It may
        also give `noise.seed`, which starts the draws again as in a new sensor with that seed.
        """
        if not isinstance(overrides, Mapping | None):
            raise UsageError("TorchSensor: reset takes a dict, such as {'model.theta_on': 0.3}.")
        given = {**(overrides or {})}
        shared, resets = self._shared, self._resets
        if self._clips is not None:  # a reset without frames since the last one draws nothing new
            resets += 1
        if SEED_KEY in given:
            shared = with_values(shared, {SEED_KEY: given.pop(SEED_KEY)}, "TorchSensor")
            resets = 0
        values = self._values | sample_values(given)
        self._profiles = sample_profiles(shared, values)
        self._shared, self._resets, self._clips = shared, resets, None

    def forward(
        self, frames: Tensor, timestamps: Tensor | ArrayLike, bins: int = DEFAULT_BINS["voxel"]
    ) -> Tensor:
        """Voxel grids, float32 [B, bins, H, W]. A call that is refused changes nothing.

        A grid runs from the last frame of the call before, or after a reset from the first frame
        of this one, to the last frame.

        Args:
            frames: Gray [B, T, H, W], as uint8, uint16, or floats with white at 1.
            timestamps: Shaped [T] or [B, T]. They increase, also from one call to the next.
            bins: The number of time bins in a grid.
        """
        bins = check_whole("bins", bins, MAX_BINS)
        return self._advance(frames, timestamps, functools.partial(outputs.voxel_grids, bins=bins))

    def events(self, frames: Tensor, timestamps: Tensor | ArrayLike) -> outputs.TorchEvents:
        """Takes `frames` and `timestamps` as `forward` does, and gives the events themselves."""
        return self._advance(frames, timestamps, outputs.sorted_events)

    def extra_repr(self) -> str:
        return repr(self._name)

    @torch.no_grad()
    def _advance(
        self,
        frames: Tensor,
        timestamps: Tensor | ArrayLike,
        gather: Callable[[Iterator[RawEvents], Tensor, torch.Size], _Output],
    ) -> _Output:
        checks, clips = inputs.DeferredChecks(), self._clips
        inputs.check_frames(frames, checks, are_first=clips is None)
        if clips:
            _check_same_clips(frames, clips)
        per_second, last = TICKS_PER_SECOND[self._time_unit or "s"], clips.now if clips else None
        times = inputs.checked_times(timestamps, per_second, frames, last, checks)
        if not clips:
            clips, frames = self._start(frames, times[0]), frames[:, 1:]
        cameras, state, elapsed = clips.cameras, clips.state, times - clips.origin
        if not (state.intervals or self._time_unit):
            inputs.check_time_unit(elapsed[1:2], checks)

        def chunks() -> Iterator[RawEvents]:
            nonlocal state
            places = state.intensity.numel()
            length = max(devices.work_size(frames.device).cells // places, 1)
            if not frames.shape[1]:
                checks.read()
            for first in range(0, frames.shape[1], length):
                seen = inputs.to_intensities(frames[:, first : first + length], state.intensity)
                state, found = _run(state, seen, elapsed[first:][: len(seen)], cameras, checks)
                for chunk in found:
                    if cameras.works is not None:
                        chunk.signs.mul_(cameras.works.take(chunk.cells % places))
                    yield chunk._replace(cells=chunk.cells + first * places)

        output = gather(chunks(), times, clips.size)
        self._clips = clips._replace(state=state, now=times[-1])
        return output

    def _start(self, frames: Tensor, origin: Tensor) -> _ClipState:
        samples, size, profiles = len(frames), frames.shape[2:], self._profiles
        if len(profiles) not in (1, samples):
            raise UsageError(
                f"TorchSensor: the overrides have values for {len(profiles)} samples, and the "
                f"batch has {samples}. Give reset() one value for each sample."
            )
        seed = random_bits(self._shared.noise.seed, self._resets)
        profiles = profiles * (samples // len(profiles))
        cameras = CameraBatch(profiles, size.numel(), frames.device, seed)
        state = resting_state(inputs.to_intensities(frames[:, :1])[0], cameras)
        return _ClipState(cameras, size, state, origin, origin)


def _check_same_clips(frames: Tensor, clips: _ClipState) -> None:
    now = len(frames), frames.shape[3], frames.shape[2], frames.device
    before = clips.cameras.shape[0], clips.size[1], clips.size[0], clips.cameras.device
    if now != before:
        batch = "{} clips of {}x{} on {}".format
        raise UsageError(
            f"TorchSensor: these are {batch(*now)}, and the call before had {batch(*before)}. "
            "Call reset() before new clips."
        )


def _run(
    state: PixelState,
    intensities: Tensor,
    elapsed: Tensor,
    cameras: CameraBatch,
    checks: inputs.DeferredChecks,
) -> tuple[PixelState, Iterator[RawEvents]]:
    """The state after some intervals, and their events. It usually waits for the device once."""
    durations = elapsed.diff(dim=0)
    noises = noise_sources(cameras, elapsed, intensities, state.intervals)
    run = count_events(state, intensities, durations, cameras, halves=False)
    counts = devices.EventCounts(run.counts)
    most, total, *noise_totals = checks.read(
        run.counts.max(), counts.total, *(noise.counts.total for noise in noises)
    )
    if (mean := (total + sum(noise_totals)) / len(durations)) > EVENTS.value():
        raise FraceventError(
            f"TorchSensor: two frames would have about {mean:.1e} events between them, beyond the "
            "limit. Check that the times are seconds, raise the thresholds, lower the noise rates, "
            f"or raise {EVENTS.variable}."
        )
    sources = [
        _EventSource(noise.make, noise.counts, own_total)
        for noise, own_total in zip(noises, noise_totals, strict=True)
    ]
    if most > cameras.solver.max_events_per_interval:  # rare, so the first try did not look for it
        del run, counts  # frees the device's memory
        run = count_events(state, intensities, durations, cameras, halves=True)
        parts = Subintervals(*(torch.cat(column) for column in zip(*run.subintervals, strict=True)))
        counts, part_counts = devices.EventCounts(run.counts), devices.EventCounts(parts.counts)
        total, part_total = devices.read_numbers(counts.total, part_counts.total)
        time_parts = functools.partial(time_subintervals, run.curves, parts, cameras=cameras)
        sources.append(_EventSource(time_parts, part_counts, part_total))
    time_whole = functools.partial(time_whole_intervals, run.curves, cameras=cameras)
    sources.append(_EventSource(time_whole, counts, total))
    return run.state, itertools.chain.from_iterable(source.chunks() for source in sources)
