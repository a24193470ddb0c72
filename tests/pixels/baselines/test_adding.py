"""Adds a toy pixel model to a copy of the package, by the steps of docs/development.md."""

import json
import os
import shutil
import subprocess
import sys

from tests.support import ROOT

MODEL = """
import numpy as np

from fracevent_cli.sensors.profile import ToySection
from fracevent_cli.core.types import Events, to_intensity


class Toy:
    def __init__(self, first, profile, threads):
        self._step = profile.section(ToySection).step
        self.restart(first)

    def restart(self, frame):
        self._last = to_intensity(frame.pixels)

    def advance(self, frames):
        for frame in frames:
            y, x = np.nonzero(to_intensity(frame.pixels) - self._last > self._step)
            events = Events.allocate(len(x))
            events.x[:], events.y[:], events.t[:], events.p[:] = x, y, frame.t, 1
            self.restart(frame)
            yield events
"""
ROW = """
@dataclass(frozen=True)
class ToySection(BaselineSection):
    kind, least_threshold = "toy", 0.05
    fitted = (("step", 0.01, 1),)

    step: float = _key(0.5, "[intensity] rise that fires an event", UP_TO_ONE)

"""
PROFILE = "model:\n  kind: toy\ntoy:\n  step: 0.25\n"
USE = """
import json, pickle, sys

import numpy as np

import fracevent_cli as fe
from fracevent_cli.calibrate.parameters import paper_grid
from fracevent_cli.calibrate.parameters import free_parameters
from fracevent_cli.sensors.loading import load_profile

profile = load_profile("toy")
assert "numba" not in sys.modules
assert pickle.loads(pickle.dumps(profile)) == profile
found = {"fitted": [p.key for p in free_parameters(profile)]}
found["grid"] = len(paper_grid(profile, "davis240"))
try:
    load_profile("toy", ["model.theta_on=0.04"])
except fe.FraceventError as error:
    found["refusal"] = str(error)

frames = np.zeros((3, 4, 4), np.uint8)
frames[1:, 2, 3], frames[2, 0, 1] = 100, 30
np.save("frames.npy", frames)
fe.convert("frames.npy", "toy.h5", fps=10, sensor="toy")
file = fe.open_events("toy.h5")
events = file.between(0, 1)
found["events"] = [events.x.tolist(), events.y.tolist(), events.t.tolist()]
print(json.dumps(found | {"stored": file.metadata["profile"]}))
"""


def test_a_model_needs_only_its_file_one_row_and_its_profile(tmp_path):
    for folder in ("fracevent_cli", "profiles"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=lambda *_: ["__pycache__"])
    (tmp_path / "fracevent_cli/pixels/baselines/toy.py").write_text(MODEL)
    table, end = tmp_path / "fracevent_cli/sensors/profile.py", "\nBASELINE_SECTIONS = "
    table.write_text(table.read_text().replace(end, ROW + end))
    (tmp_path / "profiles/toy.yaml").write_text(PROFILE)

    result = subprocess.run(
        [sys.executable, "-c", USE],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["events"] == [[3], [2], [0.1]]
    assert found["stored"]["toy"] == {"step": 0.25}
    sections = [name for name in found["stored"] if name != "format_version"]
    assert sections[:4] == ["sensor", "model", "toy", "effects"]
    assert found["fitted"] == ["model.theta_on", "model.theta_off", "toy.step", "effects.delay"]
    assert found["grid"] == 240
    assert "below the floor of toy" in found["refusal"]
