"""Install fracevent into this checkout's `.venv`, then run it or its tests.

    python3 scripts/bootstrap.py demo              any fracevent command, with its arguments
    python3 scripts/bootstrap.py test [ARGS...]    the tests; ARGS go to pytest

It needs only Python, and installs nothing outside the environment. FRACEVENT_VENV moves that.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = Path(os.environ.get("FRACEVENT_VENV", ROOT / ".venv")).absolute()
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / ("python.exe" if os.name == "nt" else "python")
OLDEST_PYTHON = (3, 11)


def succeeds(*command: object) -> bool:
    return subprocess.run([str(part) for part in command], capture_output=True).returncode == 0


def pip_for_environment() -> list[str]:
    """Create the environment if need be, and return the pip command that installs into it."""
    if not PYTHON.exists() and not succeeds(sys.executable, "-m", "venv", "--without-pip", VENV):
        sys.exit(f"error: cannot create {VENV}. Set FRACEVENT_VENV to a writable folder.")
    if succeeds(PYTHON, "-m", "pip", "--version") or succeeds(PYTHON, "-m", "ensurepip"):
        return [str(PYTHON), "-m", "pip"]
    # Debian and Ubuntu ship Python without ensurepip, but a system pip can fill an environment.
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip", "--python", str(PYTHON)]
    sys.exit("error: this Python came without pip. On Debian or Ubuntu: apt install python3-venv")


def install(extra: str) -> None:
    recipe = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    receipt = VENV / f"fracevent-{extra}.installed"
    if receipt.exists() and receipt.read_text() == recipe:
        return
    print(f"Installing into {VENV}. This takes a minute or more, once.", file=sys.stderr)
    command = [*pip_for_environment(), "install", "--quiet", "--editable", f".[{extra}]"]
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("error: pip could not install fracevent. Mend what it says above, and run again.")
    receipt.write_text(recipe)
    print(f"Installed. The command is {PROGRAMS / 'fracevent'}", file=sys.stderr)


def main(arguments: list[str]) -> int:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("error: fracevent needs Python {}.{} or newer.".format(*OLDEST_PYTHON))
    if not arguments:
        print(__doc__, file=sys.stderr)
        return 2
    if arguments[0] == "test":
        install("test")
        return subprocess.run([PYTHON, "-m", "pytest", *arguments[1:]], cwd=ROOT).returncode
    install("all" if arguments[0] == "transfer" else "light")  # only transfer needs PyTorch
    return subprocess.run([PROGRAMS / "fracevent", *arguments]).returncode


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
