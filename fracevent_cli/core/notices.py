"""What a step has to tell the user, as data. The caller decides whether and when it is said."""

import logging
from collections.abc import Iterable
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


def warnings_among(notices: Iterable[Notice]) -> list[str]:
    """Their texts, each once."""
    return [*dict.fromkeys(text for level, text in notices if level >= logging.WARNING)]
