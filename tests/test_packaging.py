"""Installed as users install it, the command works far from the checkout."""

import os
import shutil
import site
import subprocess
import sysconfig
import venv

import pytest

from tests.support import ROOT, assert_same_events, events_in, read_events

# Dependencies come from the environment of the tests, so nothing is downloaded.
OFFLINE = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, **settings):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **settings).stdout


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


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_an_install_converts_outside_the_checkout(package, project, clip, tmp_path, run):
    environment = tmp_path / "environment"
    venv.create(environment, with_pip=True, symlinks=True)
    packages = sysconfig.get_path("purelib", "venv", {"base": environment})
    with open(os.path.join(packages, "borrowed.pth"), "w") as file:
        file.write("\n".join(site.getsitepackages()))
    python = environment / "bin" / "python"
    pip = [python, "-m", "pip"]
    call(*pip, "install", *OFFLINE, "--ignore-installed", package(project, pip))
    shutil.rmtree(project)

    origin = call(python, "-c", "import fracevent_cli; print(fracevent_cli.__file__)", cwd=tmp_path)
    assert origin.startswith(packages)
    call(python.with_name("fracevent"), "convert", clip, "--sensor", "davis346", cwd=tmp_path)
    assert_same_events(read_events(tmp_path / "clip.h5"), events_in(run(clip)))
