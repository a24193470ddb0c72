"""A conversion that behaves like the paper's reference code, so that scripts for it work."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path

import numpy as np

from fracevent_cli.core.atomic import writing
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Array
from fracevent_cli.formats.recognising import is_event_file
from fracevent_cli.frames.archives import ARCHIVES, file_kind
from fracevent_cli.frames.footage import Footage, FootageSettings
from fracevent_cli.frames.intensity import Normaliser
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.source import Ambiguous, NoTimes, Picture, ReadSettings, Selection
from fracevent_cli.pipeline.convert import Progress, SensorJob, Summary, run_conversion
from fracevent_cli.pipeline.settings import Settings
from fracevent_cli.pipeline.targets import Target, plan_targets
from fracevent_cli.sensors.profile import InputSection, OutputSection

log = logging.getLogger(__name__)

_OVERSHOOT = 1.5  # times white; a resampled picture rings up to there, and is clipped


def convert_like_the_reference(
    settings: Settings, output: str | None, on_progress: Callable[[Progress], None]
) -> Summary:
    """The profile's `input` and `output` sections name the files, unless `output` does."""
    profile = settings.profile
    if profile.effects.need_colour:
        raise UsageError(f"{settings.sensor_name} has a colour filter. Use fracevent convert.")
    if not profile.input.path:
        raise UsageError(f"{settings.sensor_name} has no input.path. Add --input.")
    recording = SensorJob(profile, [_target(profile.output, output)])
    path = Path(profile.input.path)
    opener = functools.partial(_open_footage, given=profile.input)
    try:
        results = run_conversion(
            path, [recording], settings, overwrite=True, on_progress=on_progress, opener=opener
        )
    except Ambiguous as error:
        raise FraceventError(f"{error} Such flags belong to `fracevent convert`.") from error
    return results[0].summary


def _target(section: OutputSection, flag: str | None) -> Target:
    name = flag or section.path
    if not name:
        raise UsageError("the profile has no output.path. Add --output.")
    hdf5 = (Path(flag).suffix[1:] if flag else section.format).lower() in ("h5", "hdf5")
    path = Path(name if hdf5 or name.endswith(".npz") else f"{name}.npz")  # as NumPy saves it
    if os.path.isfile(path) and not is_event_file(path):  # there is no --overwrite to ask for
        raise FraceventError(
            f"{path} already exists and is no event file. Move it away, or name another output."
        )
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return plan_targets([path], "h5" if hdf5 else "npz", compress=True)[0]


@contextlib.contextmanager
def _open_footage(path: Path, settings: FootageSettings, given: InputSection) -> Iterator[Footage]:
    request = ReadSettings(Selection(max_frames=given.max_frames), fps=given.fps)
    if given.timestamps:
        unit = Decimal(repr(given.timestamps_scale))
        request = ReadSettings(request.selection, timestamps=Path(given.timestamps), unit=unit)
    elif os.path.isfile(path) and file_kind(path) in ARCHIVES:  # its own times beat any rate
        request = ReadSettings(request.selection, unit=Decimal(1))
    fields = settings.reading
    request = dataclasses.replace(
        request, deinterlace=fields.deinterlace, only_combed=fields.only_combed
    )
    with contextlib.ExitStack() as stack:
        try:
            source = stack.enter_context(open_source(path, request))
        except NoTimes:
            if not given.fps:
                raise UsageError(f"{path} has no times. Add --fps or --timestamps.") from None
            request = dataclasses.replace(request, fps=given.fps)
            source = stack.enter_context(open_source(path, request))
        yield Footage(path, source, settings, _ByContent(path, given.normalize))


class _ByContent(Normaliser):
    """Where the type states no white, it is 255 if the first lit frame exceeds 1, and else 1."""

    def __init__(self, path: Path, divides: bool) -> None:
        super().__init__()
        self._path, self._white = path, None if divides else 1

    def __call__(self, picture: Picture) -> Array:
        values = picture.values
        if values.dtype.kind in "if" or (values.dtype.kind == "u" and values.itemsize > 2):
            values = values.astype(np.float32)
            brightest = values.max(initial=0)
            if self._white is None and brightest > 0:
                self._white = 255 if brightest > _OVERSHOOT else 1
                if self._white > 1:
                    log.info(f"{self._path} has values above 1, so they are divided by 255.")
            white = self._white or 1
            if brightest > _OVERSHOOT * white:
                raise FraceventError(
                    f"{self._path} has the value {brightest:g}, and white is {white}. "
                    "Scale the frames, or use fracevent convert with --bit-depth."
                )
            picture = Picture(np.clip(values / np.float32(white), 0, 1))
        return super().__call__(picture)
