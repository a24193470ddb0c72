"""Ends the command promptly and tidily on a signal, whatever its threads are doing.

The main thread is unwound by an exception, as soon as it is somewhere safe. If that takes too long,
as during a compilation, another thread runs the pending clean-ups and ends the process.
Only the command line listens for signals. Elsewhere these helpers are a plain `try` and `finally`.
"""

import _thread
import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NoReturn

_SECONDS_TO_UNWIND = 1.0
_SECONDS_BETWEEN_TRIES = 0.02
# An exception in these can leave a lock held, crash native code, or lose a child process.
_FRAGILE_PACKAGES = ("importlib", "numba", "llvmlite")
_FRAGILE_FUNCTIONS = ("Popen.__init__",)


class _Interrupted(BaseException):
    """Unwinds like Ctrl-C, but passes through Typer."""


class _ThreadState(threading.local):
    may_raise = False  # true only in the main thread, until it has raised
    depth = 0  # of `uninterrupted` blocks


_this_thread = _ThreadState()
_signalled = False
_cleanups: dict[object, Callable[[], object]] = {}
_exit_lock: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()


def is_interrupted() -> bool:
    return _signalled


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """A short block that a signal lets run either whole or not at all."""
    _raise_if_due()
    _this_thread.depth += 1
    try:
        with _exit_lock:
            yield
    finally:
        _this_thread.depth -= 1
    _raise_if_due()


@contextlib.contextmanager
def cleaning_up(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call `cleanup` after the block, even if a signal ends the process inside it."""
    _cleanups[key := object()] = cleanup
    try:
        yield
    finally:
        with uninterrupted():
            _cleanups.pop(key)()


@contextlib.contextmanager
def exiting_on_signals() -> Iterator[None]:
    """After SIGINT, SIGTERM or SIGHUP, exit with 130, however the block ends."""
    try:
        _listen()
        yield
    finally:
        _this_thread.may_raise = False
        if _signalled:
            with contextlib.suppress(Exception):
                sys.stdout.flush()
            _exit()


def _listen() -> None:
    global _exit_lock
    _exit_lock = threading.RLock()
    numbers = [signal.SIGTERM]
    for name in ("SIGINT", "SIGHUP"):  # unless ignored, as under nohup or in a background job
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            numbers.append(number)
    # Python runs a handler only when the main thread leaves native code. This socket hears at once.
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach(), warn_on_full_buffer=False)
    if hasattr(os, "register_at_fork"):  # a child's signals are not ours
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
    sys.unraisablehook = _on_unraisable
    for number in numbers:
        signal.signal(number, _on_signal)
        atexit.register(signal.signal, number, signal.SIG_IGN)  # by then the work is done
    threading.Thread(target=_watch, args=(heard, numbers), daemon=True).start()
    _this_thread.may_raise = True


def _on_signal(_: int, frame: FrameType | None) -> None:
    global _signalled
    _signalled = True
    while frame:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _FRAGILE_PACKAGES or frame.f_code.co_qualname in _FRAGILE_FUNCTIONS:
            return
        frame = frame.f_back
    _raise_if_due()


def _raise_if_due() -> None:
    if _signalled and _this_thread.may_raise and not _this_thread.depth:
        _this_thread.may_raise = False  # a second signal must not cut the unwinding short
        raise _Interrupted


def _on_unraisable(unraisable: Any) -> None:
    """Python discards exceptions raised in a finaliser or callback, so ours is due again."""
    if unraisable.exc_type is _Interrupted:
        _this_thread.may_raise = True
    elif not _signalled:  # objects that were left half made have nothing useful to say
        sys.__unraisablehook__(unraisable)


def _watch(heard: socket.socket, numbers: list[signal.Signals]) -> None:
    global _signalled
    while heard.recv(1)[0] not in numbers:
        pass
    _signalled = True
    deadline = time.monotonic() + _SECONDS_TO_UNWIND
    while time.monotonic() < deadline:
        time.sleep(_SECONDS_BETWEEN_TRIES)
        if sys.platform == "win32":
            _thread.interrupt_main(signal.SIGTERM)
        else:  # a real signal also ends a wait
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    _exit()


def _exit() -> NoReturn:
    """Python's own exit would wait for every thread, and one may be compiling."""
    with _exit_lock:
        for cleanup in reversed(_cleanups.copy().values()):
            with contextlib.suppress(Exception):
                cleanup()
        with contextlib.suppress(OSError):
            os.write(2, b"Interrupted.\n")
        os._exit(130)
