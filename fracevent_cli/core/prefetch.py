"""Runs a stage in its own thread, a bounded number of items ahead of its consumer."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Generic, TypeVar

from fracevent_cli.core.interruption import is_interrupted

_T = TypeVar("_T")

_SECONDS_TO_STOP = 0.3  # after a signal; a stage that is compiling would take far longer


class Prefetch(Generic[_T]):
    """The stage's error is raised after the items before it. `close` works from any thread."""

    def __init__(
        self, stage: Generator[_T, None, None], depth: int, wake: Callable[[], None] = lambda: None
    ) -> None:
        """`wake` ends whatever the stage may be waiting for, so that it can be closed."""
        self._wake = wake
        self._ready: deque[_T] = deque()
        self._changed = threading.Condition()
        self._ended = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._produce, args=(stage, depth), daemon=True)
        self._thread.start()

    def __iter__(self) -> Iterator[_T]:
        return self

    def __next__(self) -> _T:
        with self._changed:
            self._changed.wait_for(lambda: self._ready or self._ended)
            if self._ready:
                self._changed.notify_all()
                return self._ready.popleft()
        raise self._error or StopIteration

    def is_empty(self) -> bool:
        """Whether asking for the next item may have to wait."""
        return not self._ready

    def close(self) -> None:
        """End the stream here, and wait until the stage has cleaned up."""
        with self._changed:
            self._ready.clear()
            self._end()
        self._wake()
        self._thread.join(_SECONDS_TO_STOP if is_interrupted() else None)

    def _end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _produce(self, stage: Generator[_T, None, None], depth: int) -> None:
        try:
            with closing(stage):
                for item in stage:
                    with self._changed:
                        self._changed.wait_for(lambda: len(self._ready) < depth or self._ended)
                        if self._ended:
                            return
                        self._ready.append(item)
                        self._changed.notify_all()
        except BaseException as error:
            self._error = error
        finally:
            self._end()
