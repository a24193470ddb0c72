import numpy as np
import torch

import fracevent_cli as fe
from tests.support import clip_frames

TIMES = np.arange(9) / 25
EPOCH = 1_589_163_147.365215
EVERY_EFFECT = {
    "effects.mismatch": 0.1,
    "effects.random_start": True,
    "effects.leak_hz": 2,
    "effects.shot_hz": 3,
    "effects.hot_share": 0.01,
    "effects.dead_share": 0.05,
    "noise.enabled": True,
    "noise.sigma": 0.05,
}


def clips(device="cpu"):
    """Three clips of nine frames, 40x17."""
    frames = clip_frames("bikes.mp4")[:, ::16, ::16]
    return torch.tensor(np.stack([frames[n : n + 9] for n in (25, 70, 130)]), device=device)


def of_sample(calls, sample, frames):
    """One sample's events from several calls, as an `EventArray`."""
    columns = {
        name: torch.cat([getattr(e, name)[e.sample == sample] for e in calls]).cpu().numpy()
        for name in ("x", "y", "t", "p", "noise")
    }
    return fe.EventArray(**columns, width=frames.shape[-1], height=frames.shape[-2])


def in_calls(sensor, frames, times, starts):
    """The events of calls that begin at the frames `starts`."""
    parts = map(slice, starts, [*starts[1:], None])
    return [sensor.events(frames[:, part], times[..., part]) for part in parts]
