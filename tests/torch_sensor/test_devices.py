"""The work stays on the frames' device, and the host waits for it as rarely as the docs say.

A `meta` tensor has no values, so any step that needs one on the host fails. The few numbers that
`devices.read_numbers` fetches are recorded on the CPU and played back.
"""

import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import fracevent_cli as fe
from fracevent_cli.torch_sensor import devices
from tests.torch_sensor.support import EVERY_EFFECT, TIMES, clips

OVERRIDES = EVERY_EFFECT | {
    "model.theta_on": [0.2, 0.3, 0.4],
    "model.interval_reset": True,
    "model.beta": 0.5,
    "solver.root_bisection_steps": 2,
}


class Watch(TorchDispatchMode):
    """Notes each operation that touches a tensor which is not on `meta`."""

    def __init__(self):
        super().__init__()
        self.count, self.elsewhere = 0, []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.count += 1
        if not all(t.is_meta for t in tensors) and operation != torch.ops.aten.lift_fresh.default:
            self.elsewhere.append((operation, tensors[-1].device.type))
        return result


@pytest.fixture
def reads(monkeypatch):
    """What each wait fetched, with a GPU's size of work."""
    reads, read = [], devices.read_numbers
    monkeypatch.setattr(devices, "_ON_CPU", devices._ON_GPU)
    monkeypatch.setattr(devices, "read_numbers", lambda *n: reads.append(read(*n)) or reads[-1])
    return reads


def film(frames):
    sensor = fe.TorchSensor("video", OVERRIDES)
    return sensor(frames[:, :3], TIMES[:3]), *sensor.events(frames[:, 3:5], TIMES[3:5])


@pytest.mark.parametrize("white", [255, 1.0])
def test_nothing_is_made_on_another_device(reads, monkeypatch, white):
    frames = clips() if white == 255 else clips() / 255
    expected = film(frames)
    assert len(reads) == 3, "one wait for each call, and one more for the number of events"
    assert max(map(len, reads)) < 16

    seeded = []
    monkeypatch.setattr(devices, "read_numbers", lambda *_: reads.pop(0))
    monkeypatch.setattr(devices, "seeded_generator", lambda _, device: seeded.append(device.type))
    frames = frames.to("meta")
    with Watch() as watch:
        results = film(frames)
    assert [(r.shape, r.dtype) for r in results] == [(e.shape, e.dtype) for e in expected]
    assert all(result.is_meta for result in results) and {*seeded} == {"meta"} and not reads
    # The timestamps of each call, and the two tables of settings, go to the device.
    assert watch.elsewhere == [(torch.ops.aten._to_copy.default, "meta")] * 4


def test_more_pixels_and_events_take_no_more_operations(reads):
    counts = []
    for frames in (clips(), clips().repeat(1, 1, 3, 3)):
        with Watch() as watch:
            film(frames)
        counts.append(watch.count)
    assert counts[0] == counts[1] > 100


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_itself_counts_as_many_waits():
    frames = clips("cuda")
    film(frames)
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True) as waits:
            warnings.simplefilter("always")
            film(frames)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert sum("synchronizing" in str(wait.message) for wait in waits) == 3
