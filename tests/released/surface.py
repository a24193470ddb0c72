"""Everything that users' scripts can depend on, as a flat mapping from a name to a JSON value.

`surface.json` is this mapping for the last release. When there is a new one, add its names with
`python -m tests.released.surface`. The names that are there never change.
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import numpy as np
import typer
import yaml
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.cli.main import _build_app
from fracevent_cli.sensors.loading import built_in_profiles, load_profile
from tests.compare.camera import film, write_folder
from tests.support import clip_frames, encode, fracevent

PINNED = Path(__file__).with_suffix(".json")

FRAME_KEYWORDS = {
    **{"sensor": "ideal", "overrides": {"model.gain": 2}, "seed": 1, "crop": (0, 0, 8, 8)},
    **{"resize": (6, 4), "gamma": "srgb", "bit_depth": 8, "interpolate": "off"},
    **{"scene_cuts": "reset", "label_noise": True, "threads": 1},
}
FILE_KEYWORDS = FRAME_KEYWORDS | {
    **{"timestamps": None, "time_unit": None, "fps": 50, "time_origin": "zero", "start": 0},
    **{"end": 1, "max_frames": 4, "array": None, "motion": None, "duration": None},
    **{"allow_truncated": True, "format": "npz", "compress": True},
}


def commands(folder):
    """A flag that leaves its default to the profile counts with what a plain conversion stores."""
    np.save(folder / "plain.npy", np.zeros((2, 4, 4), np.uint8))
    fe.convert(folder / "plain.npy", folder / "plain.h5", fps=25)
    stored = fe.open_events(folder / "plain.h5").metadata["options"] | {"fps": None}
    root = typer.main.get_command(_build_app([]))
    for name, command in {"": root, **root.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield f"{name} arguments", [[p.nargs, p.required] for p in arguments]
        for option in (p for p in command.params if p not in arguments):
            default = stored.get(option.name) if option.default is None else option.default
            for flag in option.opts:
                yield (
                    f"{name} {flag}",
                    {
                        "default": default or None,
                        "switch": option.is_flag,
                        "repeats": option.multiple,
                        "required": option.required,
                    },
                )


def json_keys(folder):
    pictures, times, events = film(count=12)
    write_folder(folder / "camera", pictures, times, events)
    (folder / "clips").mkdir()
    encode(folder / "clips" / "a.mkv", pictures)
    Image.fromarray(pictures[0]).save(folder / "a.png")
    for line in (
        "convert camera -o a.h5 --json",
        "convert camera -o b.h5 --dry-run --json",
        "info a.h5 --stats --json",
        "recode a.h5 a.npz --json",
        "batch clips -o out --dry-run --json",
        "batch clips -o out --json",
        "compare a.h5 camera --json",
        "calibrate camera -o fit.yaml --evaluations 3 --json",
        "simulate --config davis240 --input camera --output c.npz",
        "transfer flow --train clips/a.mkv --test camera --steps 1 --threads 1 --json",
    ):
        result = fracevent(*line.split(), cwd=folder)
        assert result.returncode == 0, result.stderr
        yield from _keys(f"{line}:", json.loads(result.stdout))
    yield from _keys("manifest:", json.loads((folder / "out" / "manifest.json").read_text()))
    yield from _keys("metadata:", fe.open_events(folder / "a.h5").metadata)
    yield from _keys("sample:", fe.EventDataset.from_batch(folder / "out", bins=2)[0])


def _keys(path, value):
    if isinstance(value, list) and value:
        yield from _keys(path, value[0])
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path} {key}", True
            if key != "profile":  # `profiles` has those
                yield from _keys(f"{path} {key}", inner)


def profiles(folder):
    """Every key's default, and for each built-in profile its other values and its event count."""
    (folder / "bare.yaml").write_text(yaml.safe_dump({"format_version": 1}))
    defaults = _flat(load_profile(str(folder / "bare.yaml")))
    yield from defaults.items()
    frames = clip_frames("bikes.mp4")[32:44, ::4, ::4]
    for name in built_in_profiles():
        values = _flat(load_profile(name)).items()
        yield f"{name} values", {key: value for key, value in values if value != defaults[key]}
        yield f"{name} events", len(fe.simulate(frames, fps=25, sensor=name, interpolate="off"))


def _flat(profile):
    sections = dataclasses.asdict(profile).items()
    return {f"{name}.{key}": value for name, keys in sections for key, value in keys.items()}


def python(folder):
    for name in fe.__all__:
        thing = getattr(fe, name)
        yield name, "class" if inspect.isclass(thing) else "function"
        if name in ("simulate", "convert", "open_events", "Simulator", "MovingPicture"):
            yield from _parameters(name, thing)
        if inspect.isclass(thing):
            yield from _members(name, thing)

    frames = film(count=5)[0]
    video = encode(folder / "keywords.mkv", frames)
    for name, keywords, call in (
        ("simulate", FRAME_KEYWORDS, lambda **given: fe.simulate(frames, fps=25, **given)),
        ("Simulator", FRAME_KEYWORDS, fe.Simulator),
        ("convert", FILE_KEYWORDS, lambda **given: fe.convert(video, folder / "k.npz", **given)),
        ("from_videos", FILE_KEYWORDS, lambda **given: fe.EventDataset.from_videos(video, **given)),
    ):
        call(**keywords)
        yield from ((f"{name} takes {keyword}", True) for keyword in keywords)


def _members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    yield from ((f"{name}.{field.name}", place) for place, field in enumerate(fields))
    for member, value in vars(kind).items():
        is_protocol = member in ("__len__", "__getitem__", "__enter__", "__exit__")
        if isinstance(value, property) or is_protocol:
            yield f"{name}.{member}", "property" if isinstance(value, property) else "method"
        elif not member.startswith("_") and callable(getattr(kind, member)):
            yield f"{name}.{member}", "method"
            yield from _parameters(f"{name}.{member}", getattr(kind, member))


def _parameters(name, function):
    required = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind == parameter.VAR_KEYWORD:
            continue
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        by_name_only = parameter.kind == parameter.KEYWORD_ONLY
        default = None if parameter.default is parameter.empty else parameter.default
        yield f"{name}({parameter.name})", [None if by_name_only else place, default]
    yield f"{name} requires", required


PARTS = {part.__name__: part for part in (commands, json_keys, profiles, python)}


def current(part, folder):
    return json.loads(json.dumps(dict(PARTS[part](folder))))


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    blocks = []
    for part in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            names = current(part, Path(scratch)) | pinned.get(part, {})
        rows = ",\n".join(f"  {json.dumps(name)}: {json.dumps(names[name])}" for name in names)
        blocks.append(f' "{part}": {{\n{rows}\n }}')
    PINNED.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
