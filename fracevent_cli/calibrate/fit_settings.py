"""What a calibration is asked to do. It must not import Numba, because --help imports it."""

from dataclasses import dataclass

from fracevent_cli.compare.windows import WINDOW_COUNT, WINDOW_SECONDS, check_window_flags
from fracevent_cli.core.errors import UsageError, suggest

SEARCHES = ("continuous", "grid")
PAPER_OBJECTIVES = {"paper240": "davis240", "paper346": "davis346"}  # with their sensors
OBJECTIVES = ("seven", *PAPER_OBJECTIVES)
EVALUATIONS = 400
MOST_DEFAULT_FIT_FRAMES = 120

_MOST_EVALUATIONS = 10**6
_FEWEST_FOR_MECHANISMS = 100  # a shorter search needs all its candidates for the main keys


@dataclass(frozen=True)
class FitSettings:
    search: str = "continuous"
    objective: str | None = None
    evaluations: int = EVALUATIONS  # a grid has its own number
    fit_frames: int | None = None
    window_length: float = WINDOW_SECONDS
    window_count: int = WINDOW_COUNT
    free: tuple[str, ...] = ()  # KEY or KEY=LOW:HIGH
    overrides: tuple[str, ...] = ()  # the keys that --set gives

    def __post_init__(self) -> None:
        check_window_flags(self.window_length, self.window_count)
        if self.search not in SEARCHES:
            raise UsageError(f"--search {self.search} is unknown. {suggest(self.search, SEARCHES)}")
        if (name := self.objective) is not None and name not in OBJECTIVES:
            raise UsageError(f"--objective {name} is unknown. {suggest(name, OBJECTIVES)}")
        if not 1 <= self.evaluations <= _MOST_EVALUATIONS:
            raise UsageError(
                f"--evaluations is {self.evaluations}. It must be from 1 to {_MOST_EVALUATIONS}."
            )
        if self.search == "grid" and self.evaluations != EVALUATIONS:
            raise UsageError("a grid has its own number of candidates. Drop --evaluations.")
        if self.search == "grid" and self.free:
            raise UsageError("a grid has its own keys. Drop --free, or --search grid.")
        if self.fit_frames is not None and self.fit_frames < 2:
            raise UsageError(f"--fit-frames is {self.fit_frames}. It must be at least 2.")

    def objective_for(self, sensor: str) -> str:
        """The objective's name. A grid defaults to the paper's objective for this sensor."""
        if self.objective:
            return self.objective
        if self.search == "grid":
            return next(name for name in PAPER_OBJECTIVES if PAPER_OBJECTIVES[name] == sensor)
        return "seven"

    @property
    def fits_mechanisms(self) -> bool:
        return self.search != "grid" and self.evaluations >= _FEWEST_FOR_MECHANISMS

    def may_measure(self, *prefixes: str) -> bool:
        """Whether the user has neither set nor freed a key with one of these prefixes."""
        return not any(text.strip().startswith(prefixes) for text in self.overrides + self.free)

    def fit_frames_of(self, frames: int) -> int:
        default = min(frames // 2, MOST_DEFAULT_FIT_FRAMES)
        return min(self.fit_frames or default, frames)
