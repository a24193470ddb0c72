"""A clip, and what shapes its events: the run's flags, its row in a list, and its draw."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fracevent_cli.clips.draws import Vary, as_profile_keys, draw, with_random_cameras
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import digest
from fracevent_cli.frames.opening import clip_stem
from fracevent_cli.labels.settings import LABEL_KINDS, LabelSettings
from fracevent_cli.pipeline.options import THRESHOLD_KEYS, ConvertOptions
from fracevent_cli.pipeline.settings import label_settings, output_settings, resolve
from fracevent_cli.pipeline.targets import Target, targets_for
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import BASELINES, SensorProfile
from fracevent_cli.sensors.schema import (
    KEYS,
    Setting,
    build_profile,
    unquoted,
    value_of,
)

log = logging.getLogger(__name__)

_DEFAULT_OPTIONS = ConvertOptions().recorded()
_WITHOUT_EFFECT = ("input.path", "output.")
_TIMESTAMPS_KEY = "input.timestamps"


@dataclass(frozen=True)
class Clip:
    path: Path  # absolute, so that a worker elsewhere finds it
    name: str  # its path below the input that it was found in; decides its draws and its shard
    stem: str  # its output's path below OUTDIR, without a suffix
    options: Mapping[str, Any] = field(default_factory=dict)  # by field of `ConvertOptions`
    keys: Mapping[str, str] = field(default_factory=dict)  # by profile key
    columns: Mapping[str, str] = field(default_factory=dict)  # the rest of its row in a list
    origin: str = ""  # that row, for errors
    input_name: str = ""  # the `name` of its input, if that row names its output otherwise


def clip_below(root: Path, path: Path, is_folder: bool) -> Clip:
    name = path.name if path == root else path.relative_to(root).as_posix()
    if not is_folder:
        return Clip(path, name, stem=name.removesuffix(path.suffix))
    if path.name == "img1" and clip_stem(path) != "img1":  # MOT's, so named after its sequence
        return Clip(path, name, stem=name.rpartition("/")[0] or clip_stem(path))
    return Clip(path, name, stem=name)


# What a key means that a manifest does not list. That is fixed, also where a default has changed.
_UNLISTED = {key: field.default for key, field in KEYS.items()} | {
    "input.scene_cuts": "warn",
    "input.repeats": "warn",
    "input.deinterlace": False,
}


def changed_keys(profile: SensorProfile) -> dict[str, Any]:
    values = {key: value_of(profile, key) for key in KEYS}
    return {key: value for key, value in values.items() if value != _UNLISTED[key]}


def profile_of(keys: Mapping[str, Any], origin: str) -> SensorProfile:
    """The reverse of `changed_keys`."""
    keys = {key: _UNLISTED[key] for key in KEYS if _UNLISTED[key] != KEYS[key].default} | {**keys}
    texts = {key: None if value is None else unquoted(str(value)) for key, value in keys.items()}
    return build_profile([Setting(key, text, origin) for key, text in texts.items()], origin)


def _target(options: ConvertOptions) -> Target:
    return targets_for(Path("_"), [], output_settings(options))[0]


@dataclass(frozen=True)
class ClipSettings:
    """Only what differs from the defaults counts, so a later release may add options and keys."""

    options: ConvertOptions
    keys: Mapping[str, Any]  # of the profile

    @functools.cached_property
    def changed_options(self) -> dict[str, Any]:
        recorded = self.options.recorded().items()
        return {name: value for name, value in recorded if value != _DEFAULT_OPTIONS[name]}

    @functools.cached_property
    def target(self) -> Target:
        """The format of the outputs. Its path is `_` followed by the ending of their names."""
        return _target(self.options)

    @functools.cached_property
    def labels(self) -> LabelSettings:
        return label_settings(self.options)

    @property
    def keeps_class_ids(self) -> bool:
        """Whether there are boxes whose ids come from their labels, and not from --classes."""
        return "boxes" in self.labels.paths and not self.labels.classes

    @functools.cached_property
    def moves_a_still(self) -> bool:
        return bool(self.options.motion) or "setup.motion" in self.keys

    @property
    def gives_frame_times(self) -> bool:
        keys = self.keys.keys() & {"input.fps", _TIMESTAMPS_KEY}
        return bool(self.options.fps or self.options.timestamps or self.options.time_unit or keys)

    @functools.cached_property
    def files(self) -> dict[str, Path]:
        """Files that the settings name, such as timestamps, but not labels. They count as input."""
        files = {
            name: value
            for name, value in vars(self.options).items()
            if isinstance(value, Path) and name not in LABEL_KINDS
        }
        if _TIMESTAMPS_KEY in self.keys:
            files[_TIMESTAMPS_KEY] = Path(self.keys[_TIMESTAMPS_KEY])
        return files

    def inputs_beside(self, clip: Path) -> list[Path]:
        """The files that count as a clip's input, other than its frames and their times."""
        files = [*self.files.values()]
        if self.options.rig:
            from fracevent_cli.frames.rigs import find_rig

            with contextlib.suppress(FraceventError):  # the conversion says what is wrong
                files += find_rig(clip, self.options.camera).files
        return files

    @functools.cached_property
    def fingerprint(self) -> str:
        """It differs between settings that give different outputs."""
        values = {}
        for name, value in {**self.changed_options, **self.keys}.items():
            if name == "sensor" or name.startswith(_WITHOUT_EFFECT):  # the keys describe the sensor
                continue
            # A file may move. Its content is compared by the stamps of the input.
            values[name] = True if name in self.files or name in LABEL_KINDS else value
        return digest(values, self.target.format.name, self.target.compress)

    def fingerprint_with(self, draw: Mapping[str, float]) -> str:
        return digest(self.fingerprint, draw)


class RunSettings:
    """The settings of a whole run. The constructor refuses those that cannot work."""

    def __init__(
        self,
        options: ConvertOptions,
        ranges: tuple[Vary, ...] = (),
        copies: int = 1,
        random_cameras: bool = False,
    ) -> None:
        files = {name: v for name, v in vars(options).items() if isinstance(v, Path)}
        absolute: dict[str, Any] = {name: Path(os.path.abspath(v)) for name, v in files.items()}
        profile = resolve(options).profile
        if random_cameras:
            if profile.model.kind in BASELINES:
                raise UsageError(
                    f"--random-cameras draws the FracEvent pixel, and {options.sensor} has "
                    "another. Drop --sensor, or give its own keys to --vary."
                )
            ranges = with_random_cameras(ranges, [*options.overrides, *options.profile_keys()])
        self.ranges, self.copies = ranges, copies
        self.is_random = bool(ranges) or copies > 1
        self.common = ClipSettings(dataclasses.replace(options, **absolute), changed_keys(profile))
        self.fingerprint = digest(self.common.fingerprint, ranges, self.is_random)
        self._keys_of_sensor = {options.sensor: self.common.keys}
        if copies > 1 and not ranges:
            log.warning("without --vary, copies differ only in their noise, if the sensor has any.")
        if ranges:  # building the profiles at both ends refuses a range that conflicts with a key
            for ends in ({v.key: v.low for v in ranges}, {v.key: v.high for v in ranges}):
                keys = {**self.common.keys, **as_profile_keys(ends, self.common.keys)}
                resolve(options, profile_of(keys, "--vary"))

    def settings_of(self, clip: Clip) -> ClipSettings:
        """A row's cells beat the flags."""
        if not (clip.options or clip.keys):
            return self.common
        given = vars(self.common.options)
        if clip.options.keys() & {"fps", "timestamps"}:  # either replaces the other
            given = given | {"fps": None, "timestamps": None}
        try:
            options = ConvertOptions.parse({**given, **clip.options})
            if options.sensor not in self._keys_of_sensor:
                profile = load_profile(options.sensor, options.overrides)
                self._keys_of_sensor[options.sensor] = changed_keys(profile)
            _target(options)
        except FraceventError as error:
            raise FraceventError(
                f"{clip.origin}: {error} If that column is no setting, rename it."
            ) from error
        keys = {**self._keys_of_sensor[options.sensor], **options.profile_keys(), **clip.keys}
        profile = profile_of(keys, clip.origin)
        try:
            resolve(options, profile)
        except FraceventError as error:
            raise FraceventError(f"{clip.origin}: {error}") from error
        return ClipSettings(options, changed_keys(profile))

    def draw_for(self, clip: Clip, settings: ClipSettings, copy: int) -> dict[str, float]:
        """Without --vary and --copies, copy 0 draws nothing and so has `convert`'s seed."""
        if not (self.is_random or copy):
            return {}
        set_by_row = [*clip.keys, *(THRESHOLD_KEYS if "threshold" in clip.options else ())]
        ranges = [vary for vary in self.ranges if vary.profile_key not in set_by_row]
        return draw(ranges, settings.keys, clip.name, copy)
