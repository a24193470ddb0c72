"""The paper's 240-candidate grid against whole conversions of the same sequence.

Both are whole commands, so the grid's time includes reading the real events and scoring the
held-out frames. It needs the Event Camera Dataset's `slider_depth`, where the tests look for it.
"""

from pathlib import Path

from benchmarks.race import convert, race, writing
from tests import support


def run(scratch: Path, rounds: int) -> None:
    recording, profile = support.DATA / "paired" / "ecd_slider_depth", scratch / "fit.yaml"
    if not recording.is_dir():
        print(f"\nCalibration is left out: there is no {recording}. Set FRACEVENT_DATA.")
        return
    grid = ["calibrate", recording, "-o", profile, "--search", "grid", "--fit-frames", 40]
    contenders = {"convert": convert(recording, scratch / "events.h5", "--sensor", "davis240")}
    contenders["240 candidates on 40 frames"] = writing(profile, *support.FRACEVENT, *grid)
    race("Calibration, slider_depth", contenders, rounds)
