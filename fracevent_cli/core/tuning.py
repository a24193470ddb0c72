"""Process-wide speed settings for the command line. The Python API does not apply them."""

import contextlib
import ctypes
import gc
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's mallopt


def tune_process() -> None:
    """Call it before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would burn CPU time
    gc.set_threshold(300_000)  # imports make many objects and no garbage
    sys.setswitchinterval(0.0005)  # each stage needs the GIL only briefly, but often
    if sys.platform == "linux":  # make malloc reuse large blocks, because fresh pages are slow
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 2**25)
            mallopt(_M_TRIM_THRESHOLD, 2**26)
