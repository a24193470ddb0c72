"""Keeps OpenCV off its pool of threads, which a forked process inherits without the threads.

Whatever shrinks that pool in such a process waits for ever for threads that are not there.
`cv2.setNumThreads(1)` shrinks it, and so may any parallel call. `cv2.setNumThreads(0)` makes every
call sequential and leaves the pool alone. But it crashes a parallel call that another thread is
making, so every call of a conversion goes inside `sequential_opencv`.
"""

import contextlib
import os
import threading
from collections.abc import Iterator

import cv2


class _Sequential:
    """The setting belongs to the whole process, so it is put back when the last user is done."""

    def __init__(self) -> None:
        self._users, self._threads_before = 0, 0
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._threads_before = cv2.getNumThreads()
                if self._threads_before > 1:
                    cv2.setNumThreads(0)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                # OpenCV reports a setting of 0 as 1, and restoring that 1 would shrink the pool.
                if not self._users and self._threads_before > 1:
                    cv2.setNumThreads(self._threads_before)


sequential_opencv = _Sequential()

if hasattr(os, "register_at_fork"):  # another thread may hold the lock at the moment of the fork
    os.register_at_fork(after_in_child=sequential_opencv.renew_lock)
