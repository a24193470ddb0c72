import copy
import dataclasses
import inspect
import multiprocessing
import pickle
import subprocess
import sys

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.api.keywords import ConvertKeywords
from fracevent_cli.core.types import Events
from fracevent_cli.pipeline.options import ConvertOptions
from tests.support import assert_same_events, noise_frames, read_events

FRAMES, TIMES = noise_frames(6, 48, 64), np.arange(6) / 25


def joined(parts):
    return Events.join([Events(part.x, part.y, part.t, part.p) for part in parts])


def test_the_import_is_light_and_its_names_are_those_promised():
    code = "import sys, fracevent_cli; print([m for m in ('numpy', 'numba') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"[]\n"
    assert all(callable(getattr(fe, name)) for name in fe.__all__)


def test_every_option_is_a_keyword_and_those_for_files_are_refused_for_arrays():
    names = {field.name for field in dataclasses.fields(ConvertOptions)}
    assert ConvertKeywords.__annotations__.keys() == names
    with pytest.raises(TypeError, match="unexpected keyword 'compress'"):
        fe.Simulator(compress=True)


@pytest.mark.parametrize("function", [fe.convert, fe.simulate, fe.Simulator.__init__])
def test_help_spells_out_the_keywords(function):
    assert {"sensor", "resize", "seed"} <= inspect.signature(function).parameters.keys()
    assert "resize : WxH|sensor\n    Scale by area averaging, after `crop`." in function.__doc__


def test_overrides_stay_typed():
    rows, picture = [[0, 0, 0], [0.1, 3, 0]], noise_frames()[0]
    moving = fe.MovingPicture(picture, "path", overrides={"setup.path": rows})
    np.testing.assert_allclose(moving.flow(0, 0.1).mean((1, 2)), [3, 0], atol=1e-6)
    events = fe.simulate(picture, overrides={"setup.motion": "path", "setup.path": rows})
    assert 0.09 < events.t[-1] <= 0.1 + 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sensor": "davis240", "overrides": {"model.theta_on": 0.3}, "gamma": "srgb"},
        {"crop": (2, 4, 40, 30), "resize": (20, 10), "threads": 1},
        {"sensor": "v2e-noisy", "seed": 3},
    ],
)
def test_arrays_steps_and_files_give_the_same_events(tmp_path, options):
    np.save(tmp_path / "a.npy", FRAMES)
    summary = fe.convert(tmp_path / "a.npy", tmp_path / "a.h5", fps=25, **options)
    expected = read_events(tmp_path / "a.h5")
    events = fe.simulate(FRAMES, TIMES, **options)
    assert (len(events), events.width, events.height) == (
        summary.events,
        summary.width,
        summary.height,
    )
    assert_same_events(events, expected)
    assert_same_events(fe.simulate(iter(FRAMES), fps=25, **options), expected)
    simulator = fe.Simulator(**options)
    assert_same_events(joined([*map(simulator.step, FRAMES, TIMES), simulator.finish()]), expected)


def test_a_renderer_may_draw_into_one_buffer():
    def render():
        buffer = np.empty((48, 64, 3), np.uint8)
        for frame in FRAMES:
            buffer[:] = frame[..., None]
            yield buffer

    assert_same_events(fe.simulate(render(), TIMES), fe.simulate(FRAMES, TIMES))


def test_a_simulator_survives_a_refusal_a_copy_and_a_reset():
    simulator = fe.Simulator()
    parts = [simulator.step(FRAMES[n], TIMES[n]) for n in range(3)]
    assert len(parts[0]) == 0
    for frame, t in ((FRAMES[3], 0.0), (FRAMES[3, :5], 1.0), (FRAMES[3] * np.nan, 1.0)):
        with pytest.raises(fe.FraceventError, match="frame 3"):
            simulator.step(frame, t)
    for twin in (copy.deepcopy(simulator), pickle.loads(pickle.dumps(simulator)), simulator):
        rest = [*map(twin.step, FRAMES[3:], TIMES[3:]), twin.finish()]
        assert_same_events(joined([*parts, *rest]), fe.simulate(FRAMES, TIMES))
    simulator.step(FRAMES[4], TIMES[4])
    simulator.reset()
    again = [*map(simulator.step, FRAMES, TIMES), simulator.finish()]
    assert_same_events(joined(again), fe.simulate(FRAMES, TIMES))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((FRAMES,), {}, "either timestamps, in seconds, or fps"),
        ((FRAMES, TIMES[:5]), {}, "5 times for 6 frames"),
        ((iter(FRAMES), TIMES[:5]), {}, "time 5 is missing"),
        ((FRAMES, TIMES[::-1]), {}, "frame 1 .*must increase"),
        ((FRAMES, TIMES + 1.4e18), {}, "no time in seconds"),
        ((FRAMES[:1], TIMES[:1]), {}, "need two frames"),
        ((FRAMES.astype(int), TIMES), {}, "bit-depth"),
        ((FRAMES[0], np.arange(48) / 25), {}, "shape"),
        ((FRAMES[:3].T,), {"fps": 25}, "one picture"),
        (("clip.mp4",), {"fps": 25}, "use convert"),
        ((FRAMES, np.arange(6).astype("m8[ms]")), {}, "no time in seconds"),
        ((FRAMES,), {"fps": 0}, "fps is 0"),
        ((FRAMES, TIMES), {"resize": (1, 2, 3)}, "resize"),
        ((FRAMES, TIMES), {"sensor": "davis364"}, "Did you mean davis346"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(fe.FraceventError, match=message):
        fe.simulate(*arguments, **options)


def test_a_misspelt_keyword():
    with pytest.raises(TypeError, match="Did you mean sensor"):
        fe.simulate(FRAMES, TIMES, senor="davis240")


def test_representations_of_known_events():
    columns = [
        np.uint16([1, 1, 2]),
        np.uint16([0, 0, 1]),
        np.array([1, 1.5, 2]),
        np.int8([1, 1, -1]),
    ]
    events = fe.EventArray(*columns, width=3, height=2)
    assert events.count_image().tolist() == [[[0, 0, 0], [0, 0, 1]], [[0, 2, 0], [0, 0, 0]]]
    assert events.voxel_grid(2)[:, 0, 1].tolist() == [1.5, 0.5]
    assert events.stacked_histogram(2, start=1, end=3)[:, 0, 1].tolist() == [0, 0, 2, 0]
    assert events.time_surface(0.5)[1, 0, 1] == pytest.approx(np.exp(-1))
    assert events.to_tonic()["t"].tolist() == [1_000_000, 1_500_000, 2_000_000]
    assert events.between(1.5, 2).t.tolist() == events[events.p > 0][1:].t.tolist() == [1.5]


def in_a_worker(simulator, file):
    return (
        simulator.step(FRAMES[2], TIMES[2]),
        fe.simulate(FRAMES, TIMES, threads=2),
        file.interval(1),
    )


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_worker_processes_after_the_parent_has_used_its_threads(tmp_path, method):
    np.save(tmp_path / "a.npy", FRAMES)
    file = fe.open_events(fe.convert(tmp_path / "a.npy", tmp_path / "a.h5", fps=25).output)
    simulator = fe.Simulator(threads=2)
    for n in range(2):
        simulator.step(FRAMES[n], TIMES[n])
    with multiprocessing.get_context(method).Pool(1) as pool:
        theirs = pool.apply_async(in_a_worker, (simulator, file)).get(timeout=120)
    for got, expected in zip(theirs, in_a_worker(simulator, file), strict=True):
        assert_same_events(got, expected)
