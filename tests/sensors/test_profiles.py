import contextlib
import dataclasses
import re

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import fracevent_cli as fe
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.sensors.loading import (
    built_in_profiles,
    load_profile,
    parse_overrides,
    profile_from_dict,
)
from fracevent_cli.sensors.saving import profile_as_dict, profile_as_yaml
from tests.support import clip_frames

FIXED = {
    "kind": "fracevent",
    "weights": "fractional",
    "relaxation_log_range": 3.0,
    "tau_ref": 0.0025,
    "tau_min": 5e-5,
    "tau_max": 0.03,
    "i_ref": 0.5,
    "beta": 1.0,
    "i_dark": 0.001,
    "eps": 1e-6,
    "gain": 1.0,
    "interval_reset": False,
}


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "mine.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_profile(str(tmp_path / "mine.yaml"), overrides)

    return load


@pytest.mark.parametrize(
    ("name", "size", "fitted"),
    [
        ("davis240", (240, 180), {"alpha": 0.76, "modes": 4, "theta_on": 0.5625, "theta_off": 0.4}),
        ("DAVIS346", (346, 260), {"alpha": 0.72, "modes": 6, "theta_on": 0.45, "theta_off": 0.5}),
    ],
)
def test_the_papers_values(name, size, fitted):
    profile = load_profile(name)
    assert dataclasses.asdict(profile.model) == FIXED | fitted
    assert dataclasses.astuple(profile.solver)[:3] == (12, 64, 1e-6)
    assert dataclasses.astuple(profile.sensor) == size


@pytest.mark.parametrize("name", built_in_profiles())
def test_each_built_in_key_has_its_unit_and_meaning(name):
    keys = [line for line in built_in_profiles()[name].read_text().splitlines() if line[:2] == "  "]
    assert len(keys) == 18 if name in ("davis240", "davis346") else keys
    assert all(re.search(r"# \[.+\] \w", line) for line in keys)
    assert set(keys) <= set(profile_as_yaml(load_profile(name)).splitlines())


@pytest.mark.parametrize("name", built_in_profiles())
def test_a_built_in_profile_prints_and_loads_without_a_notice(name, load, caplog):
    assert load(profile_as_yaml(load_profile(name))) == load_profile(name)
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "key"),
    [("v2e", "model.tau_ref"), ("esim", "v2e.refractory"), ("davis346", "esim.refractory")],
)
def test_a_key_of_another_model_gets_a_warning(name, key, caplog):
    load_profile(name, [f"{key}=0.002", "model.theta_on=0.3"])
    assert caplog.messages[0].endswith(f"which ignores {key}.")


@pytest.mark.parametrize("name", ["esim", "v2e"])
def test_a_threshold_that_a_baseline_would_raise_is_refused(name):
    with pytest.raises(FraceventError, match=r"at least 0\.01"):
        load_profile(name, ["model.theta_off=0.005"])


def test_a_printed_profile_reads_back(load):
    profile = load_profile("davis240", ["model.tau_min=1e-7", 'input.path=a "b": #c\né'])
    text = profile_as_yaml(profile)
    assert load(text) == profile
    assert yaml.safe_load(text)["model"] == dataclasses.asdict(profile.model)


def test_a_printed_or_stored_profile_has_only_the_keys_that_act_on_it():
    idle = {"solver.device": "cuda", "solver.dtype": "float64", "input.color_mode": "rgb"}
    idle |= {"output.sort_by_time": False}
    shared = {"format_version", "sensor", "model", "effects", "setup", "input", "noise"}
    for form in (profile_as_dict, lambda profile: yaml.safe_load(profile_as_yaml(profile))):
        ours, baseline = form(load_profile("davis346", idle)), form(load_profile("v2e"))
        assert ours == form(load_profile("davis346"))
        assert (ours.keys(), baseline.keys()) == (shared | {"solver"}, shared | {"v2e"})
        assert not {"device", "dtype", "path", "normalize"} & {*ours["solver"], *ours["input"]}
        assert [*baseline["model"]] == ["kind", "gain", "theta_on", "theta_off"]
        assert "mismatch" in ours["effects"].keys() - baseline["effects"].keys()


def test_a_stored_profile_names_no_file_of_simulate():
    profile = load_profile("davis346", {"input.path": "/home/me/a", "output.path": "/home/me/b"})
    assert "/home/me" not in str(profile_as_dict(profile))


@pytest.mark.parametrize("name", built_in_profiles())
def test_a_stored_profile_reads_back_and_so_does_one_with_every_key(name):
    profile = load_profile(name)
    assert profile_from_dict(profile_as_dict(profile)) == profile
    assert profile_from_dict(dataclasses.asdict(profile)) == profile


@pytest.mark.parametrize("key", ["zzz", "model.threshold", "x" * 100_000], ids=len)
def test_an_unknown_key_gets_at_most_three_names(key):
    with pytest.raises(FraceventError, match="The nearest are") as refusal:
        load_profile("davis346", {key: 1})
    assert str(refusal.value).count(",") == 2


def test_an_alias_may_repeat_a_value(load):
    model = load("model: {theta_on: &both 0.3, theta_off: *both}").model
    assert (model.theta_on, model.theta_off) == (0.3, 0.3)


NESTED_ALIASES = "a0: &a0 [x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)
)
WIDE_ALIASES = f"setup:\n  path: [&row [{'1, ' * 2000}], {'*row, ' * 2000}]"
LONG_ALIASES = f"setup:\n  path: [&cell {'1' * 2000}, {'*cell, ' * 2000}]"


@pytest.mark.parametrize("text", [NESTED_ALIASES, WIDE_ALIASES, LONG_ALIASES], ids=len)
def test_aliases_that_multiply_the_text_are_refused(load, text):
    with pytest.raises(FraceventError, match=r"mine\.yaml.*its aliases make it larger"):
        load(text)


# Twelve frames of a real clip. The paper's profiles never change, and nor do their events.
PAPER_COUNTS = {
    **{"davis240": 13139, "davis346": 13203, "first-order": 14462, "second-order": 12484},
    **{"interval-reset": 13198, "shared-threshold": 12696, "uniform-weights": 11347},
}


@pytest.mark.parametrize(("name", "count"), PAPER_COUNTS.items())
def test_the_event_counts_of_the_papers_profiles(name, count):
    frames = clip_frames("bikes.mp4")[32:44, ::4, ::4]
    assert len(fe.simulate(frames, fps=25, sensor=name, interpolate="off")) == count


def test_set_beats_the_file_which_beats_what_it_extends(load, tmp_path):
    (tmp_path / "base.yaml").write_text("extends: davis240\nmodel: {theta_on: 0.1, beta: 2}")
    text = "extends: base.yaml\nmodel: {theta_on: 0.3, theta_off: 0.2}"
    model = load(text, "model.theta_off=0.7").model
    assert (model.alpha, model.beta, model.theta_on, model.theta_off) == (0.76, 2, 0.3, 0.7)


def test_typed_overrides_give_the_profile_that_their_text_gives():
    typed = {"model.theta_on": np.float64(0.3), "model.modes": np.int8(3), "model.beta": 2}
    typed |= {"setup.invert": np.True_, "input.interpolate": 4, "input.fps": None}
    texts = ["model.theta_on=0.3", "model.modes = 3", "model.beta=9", "model.beta=2"]
    texts += ["setup.invert=yes", "input.interpolate=4", "input.fps=null"]
    profile = load_profile("davis346", typed)
    assert profile == load_profile("davis346", parse_overrides(texts))
    values = (profile.model.theta_on, profile.model.modes, profile.model.beta, profile.setup.invert)
    assert [(type(v), v) for v in values] == [(float, 0.3), (int, 3), (float, 2), (bool, True)]


def test_a_motion_path_may_be_rows_an_array_or_a_file(tmp_path):
    rows = [[0, 0, 0], [0.1, 3, 0]]
    (tmp_path / "a.csv").write_text("0,0,0\n0.1,3,0\n")
    for path in (rows, np.array(rows), list(np.array(rows)), tmp_path / "a.csv"):
        assert load_profile("ideal", {"setup.path": path}).setup.path == "0 0 0; 0.1 3 0"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("model.modes", 2.5),
        ("model.modes", True),
        ("model.gain", None),
        ("model.gain", [1, 2]),
        ("model.gain", 10**400),
        ("model.gain", np.nan),
        ("setup.invert", 2),
        ("setup.path", []),
        ("setup.path", [[0, 0], [1, 1]]),
        ("setup.path", [[0, 0, 0], [1, None, 1]]),
    ],
)
def test_a_typed_override_of_the_wrong_kind_is_refused(key, value):
    with pytest.raises(FraceventError, match=key):
        load_profile("davis346", {key: value})


def test_a_file_of_the_reference_code_gets_its_defaults(load):
    text = "input:\n  path: null\nmodel:\n  tau_min: 1e-5\nsolver:\n  device: cuda\nnoise:\n"
    profile = load(text.encode("utf-8-sig"))
    defaults = {"alpha": 0.85, "modes": 6, "tau_ref": 0.004, "theta_on": 0.2, "theta_off": 0.2}
    assert dataclasses.asdict(profile.model) == FIXED | defaults | {"tau_min": 1e-5}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.theta_on=0", "model.theta_on is '0'. It must be a number above 0"),
        ("model.theta_off=nan", "model.theta_off is 'nan'"),
        ("model.theta_off=1e-9", "at least 0.0001"),
        ("model.alpha=1.5", "above 0 and at most 1"),
        ("model.alpha=1", "Set model.modes to 1"),
        ("model.modes=2.5", "a whole number from 1 to 16"),
        ("model.modes=", "model.modes is empty"),
        ("model.tau_ref=-1", "model.tau_ref"),
        ("model.tau_min=1", "must not exceed tau_max"),
        ("model.theta_of=1", "Did you mean model.theta_off?"),
        ("alpha=0.5", "Did you mean model.alpha?"),
        ("model.alpha", "KEY=VALUE"),
        ("noise.enabled=perhaps", "true or false"),
        ("sensor.width=null", "Give both"),
        ("model.kind=vid2e", "one of fracevent, esim, v2e, voltmeter"),
        ("model.weights=cascade", "Set model.modes to 2"),
        ("voltmeter.k2=0", "from 0.01 to"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(FraceventError, match=re.escape(message)):
        load_profile("davis346", [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        (b"\x89PNG\0", "not a YAML profile"),
        ("model: [", "line 1"),
        ("[" * 5000, "not a YAML profile"),
        ("- a", "`key: value`"),
        ("model: 3", "`key: value`"),
        ("modle: {alpha: 0.5}", "Did you mean model?"),
        ("extend: davis346", "Did you mean extends?"),
        ("model:\n  alpha: [1]", "line 2"),
        ("model:\n  alpha: 0.5\n  alpha: 0.6", "line 3: alpha appears twice"),
        ("extends: mine.yaml", "circle"),
        ("extends: davis364", "Did you mean davis346?"),
        ("extends: gone.yaml", "gone.yaml: no such profile"),
        ("format_version: 2", "Upgrade"),
        ("model: {i_dark: 0, eps: 0}", "no logarithm"),
        ("extends: v2e\nnoise: {enabled: true, sigma: 0.1}", "belong to the FracEvent pixel"),
    ],
)
def test_bad_files(load, text, message):
    with pytest.raises(FraceventError, match=rf"mine\.yaml.*{re.escape(message)}"):
        load(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_a_profile_saved_again_is_the_same_profile(tmp_path, encoding, end):
    lines = ["# 50 µs, für die Kamera", "extends: DAVIS346", "", "model:  ", "  tau_min: 6e-5", ""]
    (tmp_path / "a.yaml").write_bytes(end.join(lines).encode(encoding))
    assert load_profile(str(tmp_path / "a.yaml")) == load_profile(
        "davis346", ["model.tau_min=6e-5"]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model:\n  theta_on: 0,3", "theta_on is '0,3'. It must be a number"),
        ("model:\n\ttheta_on: 0.3", "line 2"),
        ("extends: davis346".encode("utf-16-le"), "save it as UTF-8"),
        ("My camera\nmodel:\n  theta_on: 0.3", "line 2"),
        ("model: " + "[" * 100_000, "limit of 16 levels"),
        ("#" * 2**21, "limit of 1048576 bytes"),
    ],
    ids=["decimal comma", "tab", "no byte order mark", "title", "nesting", "size"],
)
def test_a_mangled_profile_gets_its_cause_named(load, text, message):
    with pytest.raises(FraceventError, match=message):
        load(text)


PIECES = ["model", "theta_on", "modes", "extends", "davis346", "format_version", "input.fps", ": "]
PIECES += [
    ":",
    "\n",
    "\n  ",
    "- ",
    "1",
    "0.3",
    "1e999",
    "nan",
    "&a ",
    "*a",
    "!!int ",
    "[",
    "]",
    "{",
]
PIECES += ["}", '"', "\\0", "\\Uffffffff", "? ", "---", "%YAML 9.9", "<<", "~", "/", "."]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=20).map("".join).map(str.encode) | st.binary())
def test_any_bytes_give_a_profile_or_our_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_bytes(content)
    with contextlib.suppress(FraceventError):
        profile = load_profile(str(path))
        path.write_text(profile_as_yaml(profile))
        assert profile_as_yaml(load_profile(str(path))) == profile_as_yaml(profile)


@pytest.mark.parametrize("name", ["imx646", "EVK3", "Prophesee EVK4-HD", "gen4.1", "SilkyEvCam"])
def test_a_prophesee_camera_points_to_the_nearest_profile_and_to_calibrate(name):
    with pytest.raises(FraceventError, match=r"unknown sensor.*prophesee-gen4.*calibrate"):
        load_profile(name)


def test_cameras_lead_to_their_sensors():
    assert load_profile("EVK4") == load_profile("imx636")
    with pytest.raises(FraceventError, match="The nearest profile is dvxplorer"):
        load_profile("dvxplorer-mini")


@pytest.mark.parametrize("name", ["dvs128", "CeleX-V"])
def test_a_camera_without_a_profile_points_to_calibrate_alone(name):
    with pytest.raises(FraceventError, match=r"\. No built-in profile [^.]*calibrate`\.$"):
        load_profile(name)
