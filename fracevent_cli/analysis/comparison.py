"""Several simulated streams beside a real one, in a single pass over their windows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fracevent_cli.analysis.metrics import METRICS
from fracevent_cli.analysis.portrait import Portrait
from fracevent_cli.analysis.scores import Scores, score
from fracevent_cli.analysis.summary import Summary
from fracevent_cli.analysis.windows import Window
from fracevent_cli.core.types import Size

Named = tuple[str, Iterable[Summary]]


@dataclass(frozen=True)
class Comparison:
    size: Size
    windows: Sequence[Window]
    origin: float  # the time that the user counts from
    real: Portrait
    simulated: list[Portrait]
    scores: list[Scores]  # one for each of `simulated`

    def named_scores(self) -> list[tuple[str, Scores]]:
        return [(p.name, scores) for p, scores in zip(self.simulated, self.scores, strict=True)]


def compare_summaries(
    simulated: Sequence[Named], real: Named, windows: Sequence[Window], size: Size, origin: float
) -> Comparison:
    names, streams = zip(real, *simulated, strict=True)
    portraits = [Portrait(name, size, windows[0].length) for name in names]
    rows, most = [], -1
    for theirs, *ours in zip(*streams, strict=True):
        busiest, most = theirs.count > most, max(theirs.count, most)
        for portrait, summary in zip(portraits, (theirs, *ours), strict=True):
            portrait.add(summary, as_sample=busiest)
        rows.append([score([summary], [theirs], METRICS) for summary in ours])
    scores = [Scores.join(column) for column in zip(*rows, strict=True)]
    return Comparison(size, windows, origin, portraits[0], portraits[1:], scores)
