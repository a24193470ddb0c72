"""Starts the command by forking a process that has already imported the slow libraries.

Importing them is most of a short command's time. Each command still gets a process of its own, with
its own pipes, imports all of fracevent itself, and ends through Python's usual exit. Run as a
script, this file is the server.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import typer

LIBRARIES = ("numpy.ma", "numba", "h5py", "filelock", "imageio_ffmpeg", "PIL.Image", "yaml")
FOR_TRANSFER = ("torch", "torch._dynamo")  # an optimiser imports the second
_READ_AT_START = ("PYTHON", "NUMBA_", "OMP_", "OPENBLAS_", "LANG", "LC_", "LD_", "TMPDIR", "HOME")
_LONGEST_MESSAGE = 2**20


def run(arguments, cwd, timeout):
    """As `subprocess.run`, with the output captured as text."""
    libraries = LIBRARIES + FOR_TRANSFER * (arguments[:1] == ["transfer"])
    settings = frozenset(item for item in os.environ.items() if item[0].startswith(_READ_AT_START))
    server = _server(libraries, settings)
    request = json.dumps([arguments, os.path.abspath(cwd or "."), dict(os.environ), timeout])
    readers, writers = zip(*(os.pipe() for _ in ("stdout", "stderr", "exit code")), strict=True)
    socket.send_fds(server, [request.encode()], writers)
    for writer in writers:
        os.close(writer)
    with ThreadPoolExecutor(len(readers)) as pool:
        stdout, stderr, code = pool.map(_read_all, readers)
    if int(code) == -signal.SIGALRM:
        raise subprocess.TimeoutExpired(arguments, timeout, stdout, stderr)
    return subprocess.CompletedProcess(arguments, int(code), stdout, stderr)


def _read_all(descriptor):
    with open(descriptor) as pipe:
        return pipe.read()


@functools.cache
def _server(libraries, settings):
    """`settings` only tells servers apart, for a test that changes one."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        # -P keeps the tests' folder out of the path, where its names could hide a library.
        command = [sys.executable, "-P", __file__, str(theirs.fileno()), *libraries]
        # Python's streams remember what kind of file they were opened on, so these are pipes too.
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            pass_fds=[theirs.fileno()],
        )
    atexit.register(process.communicate)
    atexit.register(process.kill)
    # A user would see whatever a library prints as it is imported, so that is a failure.
    said = process.stdout.readline()
    if said != b"ready\n":
        ours.close()
        raise RuntimeError((said + process.stdout.read()).decode())
    return ours


def _serve(requests):
    """Returns a request in each child. The server itself ends when the tests do."""
    while True:
        request, pipes, *_ = socket.recv_fds(requests, _LONGEST_MESSAGE, 3)
        if not request:
            sys.exit()
        if not (child := os.fork()):
            os.dup2(pipes[0], 1)
            os.dup2(pipes[1], 2)
        else:
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            with contextlib.suppress(BrokenPipeError):
                os.write(pipes[2], b"%d" % code)
        for pipe in pipes:
            os.close(pipe)
        if not child:
            return json.loads(request)


def _do_nothing(number: int = 0):
    pass


def _main(descriptor, *libraries):
    for name in libraries:
        importlib.import_module(name)
    (app := typer.Typer()).command()(_do_nothing)
    app(["--number", "1"], standalone_mode=False)  # Typer imports more when it first parses
    gc.freeze()  # else each child's collections would copy the pages that it shares
    print("ready", flush=True)
    with socket.socket(fileno=int(descriptor)) as requests:
        sys.argv[1:], cwd, environment, timeout = _serve(requests)
    signal.alarm(timeout)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    sys.path.insert(0, cwd)  # as `python -m` does
    runpy.run_module("fracevent_cli", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
