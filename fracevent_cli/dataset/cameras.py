"""The sensor's values for each epoch, or for each sample."""

import math
from collections.abc import Mapping

from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.draws import SEED_KEY, parse_vary, random_bits
from fracevent_cli.batch.settings import ClipSettings, RunSettings
from fracevent_cli.core.errors import UsageError
from fracevent_cli.dataset.sampling import Pick, pair
from fracevent_cli.pipeline.options import THRESHOLD_KEYS, ConvertOptions
from fracevent_cli.sensors.schema import KEYS

OFF_RATIO = "off_ratio"  # a key of `vary`: the OFF threshold over the ON threshold
_ON, _OFF = THRESHOLD_KEYS


class Cameras:
    def __init__(self, options: ConvertOptions, vary: Mapping[str, tuple[float, float]]) -> None:
        ranges = {key: pair(f"vary's {key}", span, "(low, high)") for key, span in vary.items()}
        self._ties_off = OFF_RATIO in ranges
        if self._ties_off:
            if _OFF in ranges:
                raise UsageError(f"vary has {OFF_RATIO} and {_OFF}, which it sets. Keep one.")
            low, high = ranges[_OFF] = ranges.pop(OFF_RATIO)  # drawn in its place, then scaled
            if not 0 < low <= high < math.inf:
                raise UsageError(
                    f"vary's {OFF_RATIO} is {low} to {high}. Both must be above 0, the lower first."
                )
        texts = [f"{key}={low}:{high}" for key, (low, high) in ranges.items()]
        self.settings = RunSettings(options, parse_vary(texts))
        self.vary = self.settings.is_random

    def of_epoch(self, clip: Clip, settings: ClipSettings, epoch: int) -> dict[str, float]:
        """The draw of a batch's copy of that number."""
        draw = self.settings.draw_for(clip, settings, epoch)
        if self._ties_off and _OFF in draw:
            draw[_OFF] *= draw.get(_ON) or settings.keys.get(_ON, KEYS[_ON].default)
        return draw

    def of_sample(self, clip: Clip, settings: ClipSettings, pick: Pick) -> dict[str, float]:
        return self.of_epoch(clip, settings, random_bits("camera", pick.epoch, pick.place))


def varied(draw: Mapping[str, float]) -> dict[str, float]:
    return {key: value for key, value in draw.items() if key != SEED_KEY}
