"""Tells a change of the frames' exposure from a change of the light: the events show only one."""

import logging
from collections.abc import Callable, Sequence

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import FitProgress, FitResult, fit, scores_on
from fracevent_cli.frames.steadying import ExposureSteadier
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import with_values

log = logging.getLogger(__name__)

_KEY = "input.steady_exposure"
_LEAST_GAIN = 1.03  # a smaller change is far below any threshold, and not worth a second fit
_CLEARLY_BETTER = 0.98  # times the objective


def fit_trying_steady_exposure(
    start: SensorProfile,
    excerpts: Sequence[Excerpt],
    settings: FitSettings,
    threads: int | None,
    on_progress: Callable[[FitProgress], None],
) -> FitResult:
    """Frames that brighten or darken as a whole are fitted both ways, as the thresholds differ."""
    is_open = settings.search != "grid" and settings.may_measure(_KEY)
    if not (is_open and any(map(_changes_as_a_whole, excerpts))):
        return fit(start, excerpts, settings, threads=threads, on_progress=on_progress)

    def fitted(is_steadied: bool) -> FitResult:
        def show(own: FitProgress) -> None:
            on_progress(FitProgress(own.tried + is_steadied * own.total, 2 * own.total, own.best))

        profile = with_values(start, {_KEY: is_steadied}, "the fit")
        return fit(profile, excerpts, settings, threads=threads, on_progress=show)

    plain, steadied = fitted(False), fitted(True)
    before, after = (plain.objective(scores_on(excerpts, f.profile)) for f in (plain, steadied))
    is_kept = after < _CLEARLY_BETTER * before
    log.info(
        f"The frames change in brightness as a whole. The objective is {after:.3f} with "
        f"--steady-exposure and {before:.3f} without, so the profile "
        f"{'keeps it' if is_kept else 'goes without'}."
    )
    return steadied if is_kept else plain


def _changes_as_a_whole(excerpt: Excerpt) -> bool:
    steadier = ExposureSteadier()
    for frame in excerpt.frames:
        steadier(frame.pixels, frame.cut)
        if not 1 / _LEAST_GAIN < steadier.gain < _LEAST_GAIN:
            return True
    return False
