"""The public module: the state between calls, and the order of the work."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fracevent_cli.batch.draws import SEED_KEY, random_bits
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.limits import EVENTS
from fracevent_cli.representations.checks import check_whole
from fracevent_cli.representations.kinds import DEFAULT_BINS, MAX_BINS
from fracevent_cli.sensors.schema import with_values
from fracevent_cli.torch_sensor import devices, inputs, outputs, settings
from fracevent_cli.torch_sensor.cameras import CameraBatch
from fracevent_cli.torch_sensor.curves import Firings, Stretches, time_stretches, time_whole
from fracevent_cli.torch_sensor.dynamics import PixelState, at_rest, count_run
from fracevent_cli.torch_sensor.noise import noise_sources

_Output = TypeVar("_Output")


class _Filming(NamedTuple):
    """All that is kept from one call to the next."""

    cameras: CameraBatch
    size: torch.Size  # height and width
    state: PixelState
    origin: Tensor  # [sample, 1]: the time of the first frame since the reset
    now: Tensor  # and that of the last


class TorchSensor(torch.nn.Module):
    """The FracEvent pixel for a batch of clips, on the device that their frames are on.

    `sensor` is a profile's name or file, and `overrides` maps its keys to values. A threshold,
    `model.i_dark`, the mismatch or a noise rate may be a list, with one value for each sample.
    It has no parameters, and passes no gradient to the frames.
    """

    def __init__(
        self, sensor: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__()
        self._name = str(sensor)
        self._shared, self._values = settings.load(sensor, overrides)
        self._filming: _Filming | None = None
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
        shared, resets = self._shared, self._resets + (self._filming is not None)
        if SEED_KEY in given:
            shared, resets = with_values(shared, {SEED_KEY: given.pop(SEED_KEY)}, "TorchSensor"), 0
        values = self._values | settings.sample_values(given)
        self._profiles = settings.sample_profiles(shared, values)
        self._shared, self._resets, self._filming = shared, resets, None

    def forward(
        self, frames: Tensor, timestamps: Tensor | ArrayLike, bins: int = DEFAULT_BINS["voxel"]
    ) -> Tensor:
        """Voxel grids, float32 [B, bins, H, W], for frames [B, T, H, W] at seconds [T] or [B, T].

        A grid runs from the last frame of the call before, or after a reset from the first frame
        of this one, to the last frame. A call that is refused changes nothing.
        """
        bins = check_whole("bins", bins, MAX_BINS)
        return self._film(frames, timestamps, functools.partial(outputs.voxel_grids, bins=bins))

    def events(self, frames: Tensor, timestamps: Tensor | ArrayLike) -> outputs.TorchEvents:
        """Takes the frames as a call does, and gives the events themselves."""
        return self._film(frames, timestamps, outputs.sorted_events)

    def extra_repr(self) -> str:
        return repr(self._name)

    @torch.no_grad()
    def _film(
        self,
        frames: Tensor,
        timestamps: Tensor | ArrayLike,
        gather: Callable[[Iterator[Firings], Tensor, torch.Size], _Output],
    ) -> _Output:
        doubts, filming = inputs.Doubts(), self._filming
        inputs.check_frames(frames, doubts, are_first=filming is None)
        if filming:
            _check_sequel(frames, filming)
        times = inputs.checked_times(timestamps, frames, filming.now if filming else None, doubts)
        if not filming:
            filming, frames = self._start(frames, times[0]), frames[:, 1:]
        cameras, state, elapsed = filming.cameras, filming.state, times - filming.origin
        if not state.intervals:
            inputs.doubt_the_unit(elapsed[1:2], doubts)

        def lots() -> Iterator[Firings]:
            nonlocal state
            places = state.intensity.numel()
            length = max(devices.work_size(frames.device).cells // places, 1)
            if not frames.shape[1]:
                doubts.read()
            for first in range(0, frames.shape[1], length):
                seen = inputs.to_intensities(frames[:, first : first + length], state.intensity)
                state, found = _run(state, seen, elapsed[first:][: len(seen)], cameras, doubts)
                for lot in found:
                    if cameras.works is not None:
                        lot.signs.mul_(cameras.works.take(lot.cells % places))
                    yield lot._replace(cells=lot.cells + first * places)

        output = gather(lots(), times, filming.size)
        self._filming = filming._replace(state=state, now=times[-1])
        return output

    def _start(self, frames: Tensor, origin: Tensor) -> _Filming:
        samples, size, profiles = len(frames), frames.shape[2:], self._profiles
        if len(profiles) not in (1, samples):
            raise UsageError(
                f"TorchSensor: the overrides have values for {len(profiles)} samples, and the "
                f"batch has {samples}. Give reset() one value for each sample."
            )
        seed = random_bits(self._shared.noise.seed, self._resets)
        profiles = profiles * (samples // len(profiles))
        cameras = CameraBatch(profiles, size.numel(), frames.device, seed)
        state = at_rest(inputs.to_intensities(frames[:, :1])[0], cameras)
        return _Filming(cameras, size, state, origin, origin)


def _check_sequel(frames: Tensor, filming: _Filming) -> None:
    now = len(frames), frames.shape[3], frames.shape[2], frames.device
    before = filming.cameras.shape[0], filming.size[1], filming.size[0], filming.cameras.device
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
    doubts: inputs.Doubts,
) -> tuple[PixelState, Iterator[Firings]]:
    """The state after a run of intervals, and their events. It usually waits once."""
    durations = elapsed.diff(dim=0)
    noises = noise_sources(cameras, elapsed, intensities, state.intervals)
    run = count_run(state, intensities, durations, cameras, halves=False)
    tally = devices.Tally(run.counts)
    most, total, *noise_totals = doubts.read(
        run.counts.max(), tally.total, *(noise.tally.total for noise in noises)
    )
    if (count := (total + sum(noise_totals)) / len(durations)) > EVENTS.value():
        raise FraceventError(
            f"TorchSensor: two frames would have about {count:.1e} events between them, beyond the "
            "limit. Check that the times are seconds, raise the thresholds, lower the noise rates, "
            f"or raise {EVENTS.variable}."
        )
    makers: list[tuple[Callable[[Tensor, Tensor], Firings], devices.Tally, float]]
    makers = [(noise.make, noise.tally, n) for noise, n in zip(noises, noise_totals, strict=True)]
    if most > cameras.solver.max_events_per_interval:  # rare, so the first try did not look for it
        del run, tally
        run = count_run(state, intensities, durations, cameras, halves=True)
        stretches = Stretches(*(torch.cat(column) for column in zip(*run.stretches, strict=True)))
        tally, halved = devices.Tally(run.counts), devices.Tally(stretches.counts)
        total, halved_total = devices.read(tally.total, halved.total)
        time_halved = functools.partial(time_stretches, run.curves, stretches, cameras=cameras)
        makers.append((time_halved, halved, halved_total))
    makers.append((functools.partial(time_whole, run.curves, cameras=cameras), tally, total))
    return run.state, (make(*lot) for make, counts, n in makers for lot in counts.listed(n))
