"""Time `fracevent batch` against a shell loop, on one and two jobs, and when it resumes.

It ends with the rates from which docs/results.md works out a Kinetics-sized dataset. Linux only.
"""

import dataclasses
import json
import os
import shlex
import shutil
import statistics
import subprocess
import time
from pathlib import Path

from fracevent_cli.batch.plan import Shard, make_plan
from fracevent_cli.clips.settings import RunSettings
from fracevent_cli.clips.stamps import output_stamp
from fracevent_cli.pipeline.options import ConvertOptions
from tests import support

FRACEVENT = shlex.join(support.FRACEVENT)
BATCH = f"{FRACEVENT} batch in -o out"
KINETICS_CLIPS, KINETICS_SIZE, KINETICS_FRAMES = 300_000, "340:256", 300


def make_clips(folder: Path, count: int, source: str, size: str, frames: int) -> None:
    """Links to one H.264 clip, which cost as much to convert as so many files."""
    (folder / "in").mkdir(parents=True)
    scene = ["-stream_loop", -1, "-i", support.clip_path(source), "-an", "-frames:v", frames]
    support.ffmpeg(*scene, "-vf", f"scale={size},setpts=N/30/TB", "-r", 30, folder / "clip.mp4")
    for number in range(count):
        os.link(folder / "clip.mp4", folder / "in" / f"{number:05}.mp4")


def timed(command: str, folder: Path, afresh: bool = True) -> tuple[float, float, str]:
    """Seconds, core-seconds and standard output."""
    if afresh:
        shutil.rmtree(folder / "out", ignore_errors=True)
        (folder / "out").mkdir()
    before, began = os.times(), time.perf_counter()
    result = subprocess.run(["bash", "-ec", command], cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    seconds, after = time.perf_counter() - began, os.times()
    return seconds, sum(after[2:4]) - sum(before[2:4]), result.stdout


def race(folder: Path, clips: int, rounds: int) -> None:
    make_clips(folder, clips, "bikes.mp4", KINETICS_SIZE, 30)
    one_core = f"taskset -c {min(os.sched_getaffinity(0))}"
    loop = f'for f in in/*; do {FRACEVENT} convert "$f" -o "out/${{f#in/}}.h5" -q; done'
    contenders = {
        "batch --jobs 2": f"{BATCH} -q --jobs 2",
        "one single-threaded job, on one core": f"{one_core} {BATCH} -q --jobs 1 --threads 1",
        "the same, with ffmpeg free to use all": f"{BATCH} -q --jobs 1 --threads 1",
        "shell loop over convert (one run)": loop,
    }
    timed(f"{FRACEVENT} convert clip.mp4 -o out/warm.h5 -q", folder)  # compiles
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name, command in contenders.items():
            if command != loop or number == rounds // 2:  # it takes minutes
                seconds[name].append(timed(command, folder)[0])
    medians = {name: statistics.median(runs) for name, runs in seconds.items()}
    print(f"\n{clips} clips of 30 frames, 340x256\n  {'':40}{'seconds':>9}{'vs --jobs 2':>13}")
    for name, median in medians.items():
        print(f"  {name:40}{median:9.2f}{median / medians['batch --jobs 2']:12.2f}x")


def rerun(folder: Path, clips: int, rounds: int) -> None:
    """One clip is converted. Links to its output stand for the others', as a rerun opens none."""
    make_clips(folder, clips, "bikes.mp4", "32:24", 3)
    timed(f"{FRACEVENT} batch in/00000.mp4 -o out -q", folder)
    out = folder / "out"
    plan = make_plan([str(folder / "in")], out, RunSettings(ConvertOptions()), Shard(), False)
    [model] = plan.finished
    counts = {name: getattr(model, name) for name in ("events", "width", "height", "duration")}
    for [entry] in (job.entries for job in plan.jobs):
        os.link(out / model.output, out / entry.output)
        mark = output_stamp(out / entry.output).mark
        plan.manifest.add(dataclasses.replace(entry, **counts, status="done", output_stamp=mark))
    runs = [timed(f"{BATCH} --json", folder, afresh=False) for _ in range(rounds)]
    assert all(json.loads(report)["skipped"] == clips for *_, report in runs)
    print(f"\nRerun over {clips:,} finished clips: {statistics.median(r[0] for r in runs):.2f} s")


def kinetics(folder: Path, clips: int) -> None:
    print(f"\nTen seconds at 30 fps and 340x256, and {KINETICS_CLIPS:,} such clips\n")
    print("| Footage | Flags | Events a clip | Core-seconds a clip | MB a clip | Core-hours | TB |")
    print("|---" * 7 + "|")
    for source in support.CLIP_SHAPES:
        make_clips(folder / source, clips, source, KINETICS_SIZE, KINETICS_FRAMES)
        for flags in ("--format h5", "--format evt3"):
            timed(
                f"{FRACEVENT} batch clip.mp4 -o out -q --max-frames 9 {flags}",
                folder / source,
            )
            _, work, text = timed(f"{BATCH} --json {flags}", folder / source)
            events, size = (json.loads(text)[key] / clips for key in ("events", "bytes"))
            print(
                f"| `{source}` | `{flags}` | {events:,.0f} | {work / clips:.2f} | {size / 1e6:.1f} "
                f"| {work / clips * KINETICS_CLIPS / 3600:.0f} "
                f"| {size * KINETICS_CLIPS / 1e12:.1f} |"
            )


def run(
    scratch: Path, rounds: int, clips: int = 200, finished: int = 10_000, long: int = 10
) -> None:
    race(scratch / "race", clips, rounds)
    rerun(scratch / "rerun", finished, rounds)
    kinetics(scratch / "kinetics", long)
