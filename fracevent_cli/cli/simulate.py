import json
from typing import Annotated, Any

import typer

from fracevent_cli.cli.report import reporting
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.reference import convert_like_the_reference
from fracevent_cli.pipeline.settings import resolve


def _flag(metavar: str, summary: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=summary)


def simulate_command(
    config: Annotated[str, _flag("FILE.yaml", "A YAML file, or a built-in profile.")] = "davis346",
    path: Annotated[str | None, _flag("PATH", "NPZ, HDF5, video or folder.", "--input")] = None,
    output: Annotated[str | None, _flag("FILE", ".h5 or .hdf5, else NPZ. Replaces events.")] = None,
    timestamps: Annotated[str | None, _flag("FILE", "One time per frame.")] = None,
    timestamps_scale: Annotated[float | None, _flag("S", "That file's unit, in seconds.")] = None,
    fps: Annotated[float | None, _flag("N", "For a folder or video.")] = None,
    max_frames: Annotated[int | None, _flag("N", "Convert the first N frames.")] = None,
    alpha: Annotated[float | None, _flag("N", "Overrides model.alpha.")] = None,
    modes: Annotated[int | None, _flag("N", "Overrides model.modes.")] = None,
    theta_on: Annotated[float | None, _flag("N", "Overrides model.theta_on.")] = None,
    theta_off: Annotated[float | None, _flag("N", "Overrides model.theta_off.")] = None,
    tau_ref: Annotated[float | None, _flag("S", "Overrides model.tau_ref.")] = None,
    device: Annotated[str | None, _flag("NAME", "No effect: the engine runs on the CPU.")] = None,
) -> None:
    """Convert with the flags and habits of the paper's reference code."""
    flags = {
        "input.path": path,
        "input.timestamps": timestamps,
        "input.timestamps_scale": timestamps_scale,
        "input.fps": fps,
        "input.max_frames": "null" if max_frames == 0 else max_frames,
        "model.alpha": alpha,
        "model.modes": modes,
        "model.theta_on": theta_on,
        "model.theta_off": theta_off,
        "model.tau_ref": tau_ref,
        "solver.device": device,
    }
    overrides = {key: value for key, value in flags.items() if value is not None}
    with reporting(quiet=False) as show:
        settings = resolve(ConvertOptions(sensor=config, overrides=overrides))
        summary = convert_like_the_reference(settings, output, show)
    print(json.dumps({key: vars(summary)[key] for key in ("events", "height", "width", "output")}))
