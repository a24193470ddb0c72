"""Grids, the state between calls, and what is refused."""

import copy
import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

import fracevent_cli as fe
from fracevent_cli.core.types import Events, Size
from fracevent_cli.representations.kinds import Representation
from fracevent_cli.sensors import schema
from fracevent_cli.torch_sensor import cameras, devices
from tests.support import assert_same_events
from tests.torch_sensor.support import EPOCH, EVERY_EFFECT, TIMES, clips, in_calls, of_sample


def noisy(**more):
    return fe.TorchSensor("video", EVERY_EFFECT | more)


def assert_same(actual, expected):
    """A GPU adds a grid's shares in any order."""
    assert expected.abs().sum() > 100
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("bins", [1, 2, 5])
@pytest.mark.parametrize(("origin", "tolerance"), [(0, 1e-5), (EPOCH, 2e-4)])
def test_a_grid_is_that_of_the_calls_own_events(device, bins, origin, tolerance):
    frames, times = clips(device), origin + np.outer([1, 2, 3], TIMES + TIMES**2)
    sensor, twin = noisy(), noisy()
    for part, start in ((slice(0, 4), 0), (slice(4, 8), 3), (slice(8, 9), 7)):
        grids = sensor(frames[:, part], times[:, part], bins=bins)
        events = twin.events(frames[:, part], times[:, part])
        assert (grids.dtype, grids.device) == (torch.float32, frames.device)
        for n, grid in enumerate(grids.cpu().numpy()):
            own, span = of_sample([events], n, frames), times[n, [start, part.stop - 1]]
            assert len(own) > 100 and span[0] < own.t[0] and own.t[-1] <= span[1]
            columns = Events(own.x, own.y, own.t, own.p)
            expected = Representation("voxel", bins).of(columns, Size(40, 17), *span)
            np.testing.assert_allclose(grid, expected, rtol=0, atol=tolerance, strict=True)


def test_events_are_sorted_columns_on_the_frames_device(device):
    frames = clips(device)
    events = noisy(**{"solver.root_bisection_steps": 2}).events(frames, TIMES)
    assert {column.device for column in events} == {frames.device}
    assert (events.t.dtype, events.p.dtype) == (torch.float64, torch.int8)
    assert events.p.unique().tolist() == [-1, 1]
    order = np.lexsort([c.cpu().numpy() for c in (events.x, events.y, events.t, events.sample)])
    np.testing.assert_array_equal(order, np.arange(len(order)))


def test_neither_the_calls_nor_the_size_of_the_work_nor_the_origin_changes_an_event(
    device, monkeypatch
):
    frames = clips(device)
    whole = [noisy().events(frames, TIMES)]
    monkeypatch.setattr(devices, "work_size", lambda _: devices.WorkSize(5000, 100))
    parts = in_calls(noisy(), frames, TIMES + 1024, [0, 1, 2, 7])
    for n in range(3):
        ours, theirs = (of_sample(calls, n, frames) for calls in (parts, whole))
        ours, theirs = (events[np.lexsort((events.x, events.y))] for events in (ours, theirs))
        assert_same_events(dataclasses.replace(ours, t=ours.t - 1024), theirs, 1e-5)


def test_a_first_frame_only_sets_the_pixels_at_rest(device):
    frames = clips(device)[:, :1]
    assert torch.equal(noisy()(frames, [0.0]), torch.zeros(3, 5, 17, 40, device=device))
    assert [len(column) for column in noisy().events(frames, [0.0])] == [0] * 6


def test_a_reset_draws_anew_and_a_seed_draws_again(device):
    frames, sensor = clips(device), noisy()
    first = sensor(frames, TIMES)
    sensor.reset()
    assert (sensor(frames, TIMES) - first).abs().sum() > 100
    sensor.reset({"noise.seed": 0})
    assert_same(sensor(frames, TIMES), first)
    assert (noisy(**{"noise.seed": 1})(frames, TIMES) - first).abs().sum() > 100


def test_the_values_of_a_reset_hold_until_the_next(device):
    frames, sensor = clips(device), fe.TorchSensor("davis346", {"model.theta_off": [0.3, 0.2, 0.1]})
    plain, values = sensor(frames, TIMES), {"model.theta_on": [0.1, 0.2, 0.3], "model.i_dark": 0.1}
    sensor.reset(values)
    made = fe.TorchSensor("davis346", values | {"model.theta_off": [0.3, 0.2, 0.1]})
    assert_same(sensor(frames, TIMES), made(frames, TIMES))
    sensor.reset()
    assert_same(sensor(frames, TIMES), plain)


def test_the_state_is_its_own_and_can_be_copied(device):
    frames, times, sensor = clips(device) / 255, torch.tensor(TIMES), noisy()
    buffers = frames[:, :4].clone(), times[:4].clone()
    sensor(*buffers)
    assert torch.equal(buffers[0], frames[:, :4])
    copies = copy.deepcopy(sensor), pickle.loads(pickle.dumps(sensor))
    for buffer in buffers:
        buffer.zero_()
    expected = sensor(frames[:, 4:], times[4:])
    for other in copies:
        assert_same(other(frames[:, 4:], times[4:]), expected)


def test_the_modes_of_a_training_loop_change_nothing(device):
    frames = clips(device) / 255
    expected, sensor = noisy()(frames, TIMES), noisy().half().eval()
    with torch.inference_mode():
        sensor(frames[:, :1], TIMES[:1])
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast(device.type):
            grids = sensor(frames.requires_grad_()[:, 1:], TIMES[1:])
    finally:
        torch.set_default_dtype(torch.float32)
    assert_same(grids, expected)
    assert not grids.requires_grad and not sensor.state_dict()


def spoiled(frames, value):
    frames = frames / 255
    frames[2, 1, 5, 5] = value
    return frames


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, t: (f.cpu().numpy(), t), "of type ndarray.*from_numpy"),
        (lambda f, t: (f[0], t), r"shape \[5, 17, 40\].*frames\[None\]"),
        (lambda f, t: (f[..., :3], t), "Give gray frames"),
        (lambda f, t: (f[:, :0], t[:0]), r"shape \[3, 0, 17, 40\]"),
        (lambda f, t: (f.long(), t), "int64 has no agreed white"),
        (lambda f, t: (spoiled(f, np.nan), t), "frame 1 of sample 2 holds NaN"),
        (lambda f, t: (spoiled(f, -0.1), t), "frame 1 of sample 2 holds NaN"),
        (lambda f, t: (f[:2], t), r"2 clips of 40x17.*had 3 clips.*reset\(\)"),
        (lambda f, t: (f.mT, t), r"clips of 17x40.*reset\(\)"),
        (lambda f, t: (f, t[1:]), r"shape \[4\].*give \[5\] or \[3, 5\]"),
        (lambda f, t: (f, None), "no table of numbers"),
        (lambda f, t: (f, t * np.nan), "frame 0 of sample 0 is at nan"),
        (lambda f, t: (f, t + 1e15), "no time in seconds"),
        (lambda f, t: (f, t[::-1]), "frame 1 of sample 0 is at 0.28 s, not after 0.32"),
        (lambda f, t: (f, TIMES[3:8]), r"frame 0 of.*not after 0.12.*reset\(\).*later frames"),
        (lambda f, t: (f, np.float32(t + EPOCH)), "float32 is too coarse.*float64"),
        (lambda f, t: (f, t * 1e9), "events between them, beyond the limit"),
        (lambda f, t: (f, t, 0), "bins must be a whole number"),
    ],
)
def test_a_refused_call_says_why_and_changes_nothing(device, call, message):
    frames, sensor = clips(device), noisy()
    sensor(frames[:, :4], TIMES[:4])
    twin = copy.deepcopy(sensor)
    with pytest.raises(fe.FraceventError, match=message):
        sensor(*call(frames[:, 4:], TIMES[4:]))
    assert_same(sensor(frames[:, 4:], TIMES[4:]), twin(frames[:, 4:], TIMES[4:]))


def test_a_bad_first_frame_is_refused_when_it_comes_alone():
    with pytest.raises(fe.FraceventError, match="frame 0 of sample 2 holds NaN"):
        noisy()(spoiled(clips(), np.inf)[:, 1:2], [0])


def test_a_likely_wrong_white_or_an_open_unit_is_refused():
    expected = fe.TorchSensor()(clips() / 255, np.arange(9) / 25)
    with pytest.raises(fe.FraceventError, match="If white is 255"):
        fe.TorchSensor()(clips().float(), np.arange(9) / 25)
    with pytest.raises(fe.FraceventError, match="time_unit="):
        fe.TorchSensor()(clips() / 255, range(0, 360, 40))
    assert expected.any()
    assert_same(fe.TorchSensor(time_unit="ms")(clips() / 255, range(0, 360, 40)), expected)


@pytest.mark.parametrize(
    ("sensor", "overrides", "message"),
    [
        ("realistic", {}, "lacks .*input.interpolate=auto"),
        ("video", {"effects.blind_time": 0.001}, "lacks effects.blind_time"),
        ("video", {"effects.threshold_noise": 0.1}, "lacks effects.threshold_noise"),
        ("video", {"effects.highlight_gain": 0.5}, "lacks effects.highlight_gain"),
        ("video", {"effects.row_wait": 0.001}, "lacks effects.row_wait"),
        ("dvxplorer", {}, "lacks .*effects.scan_period.*effects.max_rate"),
        ("video", {"setup.lux": 1}, "lacks setup.lux"),
        ("v2e", {}, "lacks model.kind=v2e.*EventDataset"),
        ("video", {"effects.refractory": 0.001}, "overrides={'effects.refractory': 0.0}"),
        ("video", {"effects.color_filter": "rggb"}, "lacks effects.color_filter=rggb"),
        ("video", {"setup.blur": 1}, "lacks setup.blur=1"),
        ("video", {"input.inverse_gamma": True}, "lacks input.inverse_gamma"),
        ("video", {"effects.delay": [0, 0.1]}, "effects.delay cannot differ"),
        ("video", {"model.thetaon": [1, 2]}, "Did you mean model.theta_on"),
        ("video", {"model.theta_on": [0.2, -1]}, "sample 1: model.theta_on is '-1.0'"),
        ("video", {"model.theta_on": ["a", 1]}, "one for each sample"),
        ("video", {"model.theta_on": [1, 2], "model.gain": [1, 2, 3]}, "model.gain has 3 values"),
        ("video", {"model.theta_on": [1, 2]}, "for 2 samples, and the batch has 3"),
        ("video", {"noise.sigma": [0, 0.1, 0]}, "until noise.enabled is true"),
    ],
)
def test_what_it_lacks_is_named(sensor, overrides, message):
    with pytest.raises(fe.FraceventError, match=message):
        fe.TorchSensor(sensor, overrides)(clips(), TIMES)


def test_the_way_out_that_the_error_gives_works():
    with pytest.raises(fe.FraceventError) as refusal:
        fe.TorchSensor("realistic")
    overrides = eval(str(refusal.value).split("overrides=")[1].split(". Otherwise")[0])
    expected = fe.TorchSensor()(clips(), TIMES)  # which is `realistic` without interpolation
    assert_same(fe.TorchSensor("realistic", overrides)(clips(), TIMES), expected)


def test_a_key_that_it_was_not_told_of_is_refused(monkeypatch):
    assert {*cameras.SAMPLE_KEYS, *cameras._BATCH_KEYS, *cameras._IDLE_KEYS} <= {*schema.KEYS}
    monkeypatch.setattr(cameras, "SAMPLE_KEYS", ("model.theta_on",))
    with pytest.raises(fe.FraceventError, match=r"lacks .*effects\.shot_hz=0\.04"):
        fe.TorchSensor("video")


IMPORTS = """
import sys
from fracevent_cli import *
import fracevent_cli as fe
assert "torch" not in sys.modules
sys.modules["torch"] = None
try:
    from fracevent_cli import TorchSensor
except FraceventError as error:
    print(error)
del sys.modules["torch"]
sys.modules["numba"] = None
import torch
print(fe.TorchSensor("video")(torch.rand(1, 2, 8, 8), [0, 0.1]).shape)
"""


def test_only_its_name_imports_torch_and_it_needs_no_numba():
    missing, shape = subprocess.check_output(
        [sys.executable, "-c", IMPORTS], text=True
    ).splitlines()
    assert missing.startswith("TorchSensor needs the package torch") and '".[torch]"' in missing
    assert shape == "torch.Size([1, 5, 8, 8])"
