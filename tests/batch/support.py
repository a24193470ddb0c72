import json
import time

from fracevent_cli.batch.jobs import run_job
from fracevent_cli.batch.plan import Shard, make_plan
from fracevent_cli.batch.run import run_plan
from fracevent_cli.clips.draws import parse_vary
from fracevent_cli.clips.settings import RunSettings
from fracevent_cli.clips.splits import parse_split
from fracevent_cli.pipeline.options import ConvertOptions
from tests.support import PAPER


def plan_for(source, outdir, vary=(), copies=1, shard="0/1", overwrite=False, **options):
    random_cameras = options.pop("random_cameras", False)
    shares = parse_split(options.pop("split")) if "split" in options else None
    recipe = RunSettings(
        ConvertOptions.parse(PAPER | options), parse_vary(vary), copies, random_cameras
    )
    return make_plan([str(source)], outdir, recipe, Shard.parse(shard), overwrite, shares)


def batch(source, outdir, **settings):
    """A batch in this process, which spares starting workers."""
    plan = plan_for(source, outdir, **settings)
    return run_plan(plan, lambda jobs: (run_job(job, 1) for job in jobs), lambda *_: None)


def rows(outdir):
    return {
        row["output"]: row for row in json.loads((outdir / "manifest.json").read_text())["clips"]
    }


def outputs(outdir):
    """Each output's identity on disk, which a new conversion changes."""
    found = [path for path in outdir.rglob("*.h5") if ".part" not in str(path)]
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in found}


def hidden(outdir):
    return [*outdir.rglob(".*")]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result
