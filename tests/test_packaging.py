"""Installed as users install it, the command works far from the checkout."""

import importlib.util
import os
import shutil
import site
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import ROOT, assert_same_events, events_in, read_events

# Dependencies come from the environment of the tests, so nothing is downloaded.
OFFLINE = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, **settings):
    result = subprocess.run(command, capture_output=True, text=True, **settings)
    assert result.returncode == 0, result.stderr
    return result


@pytest.fixture
def project(tmp_path):
    copy = tmp_path / "project"
    for name in ("fracevent_cli", "profiles"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def as_wheel(project, pip):
    call(*pip, "wheel", *OFFLINE, "--wheel-dir", project / "dist", project)
    return next((project / "dist").glob("*.whl"))


def as_git_url(project, pip):
    if not shutil.which("git"):
        pytest.skip("needs git")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        call("git", *author, *step, cwd=project)
    return f"git+{project.as_uri()}"


def lend_compiled_kernels(packages):
    """A kernel's file is named after a digest of its sources, so only equal sources can use it."""
    for kernel in ROOT.glob("fracevent_cli/**/__pycache__/kernels-*/*.nbc"):
        (folder := Path(packages, kernel.parent.relative_to(ROOT))).mkdir(
            parents=True, exist_ok=True
        )
        shutil.copy(kernel, folder)


@pytest.mark.parametrize(("package", "cold"), [(as_wheel, True), (as_git_url, False)])
def test_an_install_converts_outside_the_checkout(package, cold, project, clip, tmp_path, run):
    environment, expected = tmp_path / "environment", events_in(run(clip))
    venv.create(environment, with_pip=not importlib.util.find_spec("pip"), symlinks=True)
    packages = sysconfig.get_path("purelib", "venv", {"base": environment})
    with open(os.path.join(packages, "borrowed.pth"), "w") as file:
        file.write("\n".join(site.getsitepackages()))
    python = environment / "bin" / "python"
    pip = [python, "-m", "pip"]
    call(*pip, "install", *OFFLINE, "--ignore-installed", package(project, pip))
    shutil.rmtree(project)

    origin = call(python, "-c", "import fracevent_cli; print(fracevent_cli.__file__)", cwd=tmp_path)
    assert origin.stdout.startswith(packages)
    shipped = os.listdir(Path(packages, "fracevent_cli", "templates"))
    assert sorted(shipped) == sorted(os.listdir(ROOT / "fracevent_cli" / "templates"))
    convert = [python.with_name("fracevent"), "convert", clip, "--sensor", "davis346"]
    settings = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": ""}}
    if cold:
        assert call(*convert, "-o", "first.h5", **settings).stderr.count("Compiling") == 1
        assert_same_events(read_events(tmp_path / "first.h5"), expected)
        assert "Compiling" not in call(*convert, **settings).stderr
    else:
        lend_compiled_kernels(packages)
        call(*convert, **settings)
    assert_same_events(read_events(tmp_path / "clip.h5"), expected)
