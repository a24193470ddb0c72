"""What the sensor effects cost."""

from pathlib import Path

from benchmarks.race import DENSE, SPARSE, engine, looped_frames, race

# Rates like those of a real DAVIS346. The colour filter acts before the engine.
EFFECTS = {"mismatch": 0.1, "random_start": True, "refractory": 5e-4, "delay": 3e-3, "jitter": 2e-4}
EFFECTS |= {"leak_hz": 0.05, "shot_hz": 0.05, "hot_share": 2e-4, "dead_share": 2e-4}
SETTINGS = [f"effects.{key}={value}" for key, value in EFFECTS.items()]
MODE_NOISE = ["noise.enabled=true", "noise.sigma=0.02"]


def run(scratch: Path, rounds: int) -> None:
    for name in (SPARSE, DENSE):
        frames = looped_frames(name)
        contenders = {"plain": engine(frames), "all effects": engine(frames, SETTINGS + MODE_NOISE)}
        contenders["all but noise.sigma"] = engine(frames, SETTINGS)
        race(f"Engine, {name}, {len(frames)} frames", contenders, rounds)
