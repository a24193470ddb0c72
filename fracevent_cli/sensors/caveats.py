"""What a valid profile will not do, although its user may expect it."""

import logging
from collections.abc import Iterator

from fracevent_cli.sensors.profile import SensorProfile, V2eSection, VoltmeterSection

log = logging.getLogger(__name__)


def tell_caveats(profile: SensorProfile, label_noise: bool) -> None:
    for caveat in caveats(profile, label_noise):
        log.log(*caveat)


def caveats(profile: SensorProfile, label_noise: bool) -> Iterator[tuple[int, str]]:
    """Each with its level of logging."""
    if (device := profile.solver.device).lower() != "cpu":
        yield (
            logging.INFO,
            f"solver.device is {device}, which has no effect: the CPU does the work.",
        )
    for cause, keys, effect in _unmarked_noise(profile) if label_noise else ():
        yield (
            logging.WARNING,
            f"--label-noise cannot mark {cause}, so those events count as signal. "
            f"For exact labels, set {keys} to 0 and use {effect}.",
        )


def _unmarked_noise(profile: SensorProfile) -> Iterator[tuple[str, str, str]]:
    """The noise, the keys that turn it off, and the sensor effects that can stand in for it."""
    if profile.model.kind == V2eSection.kind:
        v2e = profile.section(V2eSection)
        if v2e.leak_hz:  # it moves the reference, so it and the scene cause each event together
            yield "the v2e pixel's leak", "v2e.leak_hz", "effects.leak_hz"
        if v2e.shot_noise_hz and profile.effects.shape_the_readout:  # which labels events anew
            cause = "the v2e pixel's shot noise once sensor effects are on"
            yield cause, "v2e.shot_noise_hz", "effects.shot_hz"
    elif profile.model.kind == VoltmeterSection.kind:  # one random walk holds signal and noise
        voltmeter = profile.section(VoltmeterSection)
        if keys := [f"voltmeter.{k}" for k in ("k3", "k4", "k5", "k6") if getattr(voltmeter, k)]:
            cause = "the DVS-Voltmeter pixel's own noise"
            yield cause, ", ".join(keys), "effects.leak_hz and effects.shot_hz"
