"""What a step has to tell the user, as data. The caller decides whether and when it is said."""

import contextlib
import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

log = logging.getLogger(__name__)


class Notice(NamedTuple):
    level: int  # of `logging`
    text: str

    @staticmethod
    def remark(text: str) -> "Notice":
        return Notice(logging.INFO, text)

    @staticmethod
    def warning(text: str) -> "Notice":
        return Notice(logging.WARNING, text)


def tell(notices: Iterable[Notice]) -> None:
    for notice in notices:
        log.log(notice.level, notice.text)


@contextlib.contextmanager
def muted(up_to: int = logging.WARNING) -> Iterator[None]:
    """Our messages of this level and below are dropped during the block."""
    logger = logging.getLogger("fracevent_cli")
    before = logger.level
    logger.setLevel(max(up_to + 1, logger.getEffectiveLevel()))
    try:
        yield
    finally:
        logger.setLevel(before)
