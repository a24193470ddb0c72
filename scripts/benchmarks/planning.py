"""Time the plan of a batch of 1,000 and of 10,000 labelled clips. Planning opens no video."""

import json
import statistics
import time
from pathlib import Path

from fracevent_cli.batch.plan import Shard, make_plan
from fracevent_cli.clips.settings import RunSettings
from fracevent_cli.pipeline.options import ConvertOptions

COUNTS = (1_000, 10_000)
FRAMES = 10


def make_dataset(folder: Path, count: int) -> dict[str, Path | str]:
    """Returns the value of --boxes for each way of keeping the same boxes."""
    (folder / "in").mkdir(parents=True)
    names = [f"clip{number:05}" for number in range(count)]
    headings, rows = "video,frame,x,y,w,h,class\n", []
    for number, name in enumerate(names):
        own = [f"{name},{frame},1,2,30,40,class{number % 20}\n" for frame in range(FRAMES)]
        (folder / "in" / f"{name}.mp4").touch()
        (folder / "in" / f"{name}.csv").write_text(headings + "".join(own))
        rows += own
    (folder / "all.csv").write_text(headings + "".join(rows))
    images = range(count * FRAMES)
    coco = {
        "videos": [{"id": number, "name": name} for number, name in enumerate(names)],
        "images": [{"id": n, "video_id": n // FRAMES, "frame_id": n % FRAMES} for n in images],
        "annotations": [{"image_id": n, "bbox": [1, 2, 30, 40], "category_id": 1} for n in images],
        "categories": [{"id": 1, "name": "car"}],
    }
    (folder / "all.json").write_text(json.dumps(coco))
    return {
        "one CSV": folder / "all.csv",
        "one COCO file": folder / "all.json",
        "a CSV each": "auto",
    }


def seconds_to_plan(folder: Path, boxes: Path | str) -> float:
    if isinstance(boxes, Path):
        boxes.touch()  # or the file would be remembered from the round before
    began = time.perf_counter()
    settings = RunSettings(ConvertOptions.parse({"boxes": boxes}))
    plan = make_plan([str(folder / "in")], folder / "out", settings, Shard(), False, {"train": 1})
    seconds = time.perf_counter() - began
    assert all(job.entries[0].label_stamp for job in plan.jobs)  # all labels could be read
    return seconds


def run(scratch: Path, rounds: int, counts: tuple[int, int] = COUNTS) -> None:
    datasets = {count: make_dataset(scratch / str(count), count) for count in counts}
    print(f"\nSeconds to plan a batch\n  {'Boxes in':16}{counts[0]:9,}{counts[1]:9,}{'ratio':>9}")
    for layout in datasets[counts[0]]:
        seconds_to_plan(scratch / str(counts[0]), datasets[counts[0]][layout])  # imports
        runs = [
            [seconds_to_plan(scratch / str(count), datasets[count][layout]) for count in counts]
            for _ in range(rounds)
        ]
        few, many = map(statistics.median, zip(*runs, strict=True))
        print(f"  {layout:16}{few:9.2f}{many:9.2f}{many / few:8.1f}x")
