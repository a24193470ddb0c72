"""Keeps a step from saying what another step says too."""

import contextlib
import logging
from collections.abc import Iterator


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
