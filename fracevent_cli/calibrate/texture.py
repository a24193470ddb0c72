"""A quick stand-in for the judges: how far apart two streams lie for a linear classifier.

The seven errors set events beside the camera's one by one, so they favour a pixel without any
randomness. These statistics ask only whether the events look like the camera's.
"""

from collections.abc import Sequence

import numpy as np

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.compare.judge import samples
from fracevent_cli.compare.summary import WindowSummary
from fracevent_cli.core.types import Array, Events
from fracevent_cli.sensors.profile import SensorProfile

_MOST_WINDOWS = 12  # of each excerpt
_ANCHORS = 12_000  # events of each stream, whose neighbourhoods are looked at
_FEWEST_ANCHORS = 2000
_RIDGE = 0.05  # of each feature's variance, so that no odd combination of features decides
_COUNT_WEIGHT = 8.0  # 5% too many events of one polarity are as bad as a judge's 58%
_EQUAL_GAPS = 0.2  # two gaps within about this share of each other are nearly equal


class Texture:
    """The camera's statistics on some excerpts, to set profiles against."""

    def __init__(self, excerpts: Sequence[Excerpt]) -> None:
        self._excerpts = [
            Excerpt(excerpt.recording, excerpt.frames, windows)
            for excerpt in excerpts
            if (
                windows := samples.sampling_windows(
                    excerpt.windows[0].start, excerpt.windows[-1].end, _MOST_WINDOWS
                )
            )
        ]
        self._real = [summary for excerpt in self._excerpts for summary in excerpt.real]
        self.is_measurable = False
        if self._real:
            features, self._counts = _features_and_counts(self._real)
            self.is_measurable = len(features) >= _FEWEST_ANCHORS
        if self.is_measurable:
            covariance = np.cov(features, rowvar=False)
            covariance += np.diag(_RIDGE * np.diag(covariance) + 1e-4)
            self._mean = features.mean(axis=0)
            self._whitening = np.linalg.inv(np.linalg.cholesky(covariance))

    def misfit(self, profile: SensorProfile) -> Array:
        """Independent differences from the camera, in standard deviations of single events."""
        summaries = [s for excerpt in self._excerpts for s in excerpt.summaries(profile)]
        features, counts = _features_and_counts(summaries)
        mean = features.sum(axis=0) / max(len(features), 1)
        excess = np.log((counts + 1) / (self._counts + 1))
        return np.concatenate([self._whitening @ (mean - self._mean), _COUNT_WEIGHT * excess])


def _features_and_counts(summaries: Sequence[WindowSummary]) -> tuple[Array, Array]:
    """[anchor, feature] for a sample of the events, and the numbers of all OFF and ON events."""
    random = np.random.default_rng(0)
    streams = [samples.dithered(s.events, s.window.start, random) for s in summaries]
    cores = [
        samples.clear_of_margins(events, summary.window.length)
        for events, summary in zip(streams, summaries, strict=True)
    ]
    counts = np.bincount(Events.join(cores).p > 0, minlength=2)
    share = _ANCHORS / max(counts.sum(), 1)
    features = np.concatenate(
        [
            samples.neighbourhoods(events, core[random.random(len(core)) < share], summary.size)
            for events, core, summary in zip(streams, cores, summaries, strict=True)
        ]
    ).astype(float)
    # A network derives these from the gaps before and after an event. A linear classifier cannot.
    before, after = features[:, samples.GAP_BEFORE], features[:, samples.GAP_AFTER]
    change = np.abs(before + after)
    derived = change, np.minimum(change, _EQUAL_GAPS), before**2, after**2
    return np.column_stack([features, *derived]), counts
