"""One numbering of the boxes' classes for clips whose labels each have their own."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from fracevent_cli.labels.box_table import SourceBoxes

log = logging.getLogger(__name__)


class ClipClasses(NamedTuple):
    """The classes of one clip's boxes."""

    names: tuple[tuple[int, str], ...]  # each id and its name
    used: frozenset[int] = frozenset()  # the ids of boxes that are not ignored
    has_ids: bool = True  # False if the labels have only names

    @classmethod
    def of(cls, boxes: "SourceBoxes") -> Self:
        ids = (np.unique(rows["class"][~rows["ignored"]]) for rows in boxes.table.chunks())
        used = frozenset(number for some in ids for number in some.tolist())
        # A reader numbers bare names from A to Z, unless a list of names gives another order.
        is_by_list = boxes.classes != dict(enumerate(sorted(boxes.classes.values())))
        return cls((*boxes.classes.items(),), used, boxes.has_class_ids or is_by_list)

    def ids_by_name(self) -> dict[str, int]:
        """Without blank names, and those such as `N/A` that stand for several ids."""
        counts = Counter(name for _, name in self.names)
        return {name: number for number, name in self.names if name and counts[name] == 1}


def renumberings(
    clips: Sequence[ClipClasses | None],
    kept: Iterable[Mapping[str, int]] = (),
    earlier: Iterable[Mapping[str, int]] = (),
) -> list[dict[str, int] | None]:
    """For each clip, the value of --classes that gives it the common ids, if it needs one.

    `earlier` has the ids by name of outputs that exist, and `kept` of those that this run leaves
    alone. Where the labels disagree or have no ids, these ids stay, and new names follow them.
    """
    ids_of_kind = {kind: kind.ids_by_name() for kind in {_kind(c): None for c in clips if c}}
    given = [*kept, *(ids for kind, ids in ids_of_kind.items() if kind.has_ids)]
    common = _merged(given)
    are_agreed = all(ids.items() <= common.items() for ids in given)
    if are_agreed and all(kind.has_ids for kind in ids_of_kind):
        return [None] * len(clips)

    common = _merged([*earlier, *given])
    unnamed = [clip and clip.used - {*ids_of_kind[_kind(clip)].values()} for clip in clips]
    first_free = max([-1, *common.values(), *(max(ids) for ids in unnamed if ids)]) + 1
    new_names = sorted({name for ids in ids_of_kind.values() for name in ids} - common.keys())
    common |= {name: number for number, name in enumerate(new_names, first_free)}
    if not are_agreed:
        log.info("The clips' labels number their classes differently, so they get common ids.")

    def renumbering(clip: ClipClasses, without_name: frozenset[int]) -> dict[str, int] | None:
        own = ids_of_kind[_kind(clip)]
        if clip.has_ids and own.items() <= common.items():
            return None
        by_id = {str(number): number for number in sorted(without_name)}
        return by_id | {name: common[name] for name in own} or None

    pairs = zip(clips, unnamed, strict=True)
    return [clip and renumbering(clip, ids or frozenset()) for clip, ids in pairs]


def _kind(clip: ClipClasses) -> ClipClasses:
    """What most clips of a dataset have in common."""
    return clip._replace(used=frozenset())


def _merged(numberings: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Each name and each id goes to the first that asks for it."""
    merged: dict[str, int] = {}
    taken = set()
    for numbering in numberings:
        for name, number in numbering.items():
            if name not in merged and number not in taken:
                merged[name] = number
                taken.add(number)
    return merged
