"""Compiling and caching, on a copy of the package in a process of its own.

ESIM's kernels are the quickest to compile. tests/test_packaging.py starts the default ones cold.
"""

import shutil

import pytest

from fracevent_cli.core.jit import _digest
from tests.support import ROOT, assert_same_events, fracevent, read_events


@pytest.fixture
def package(tmp_path):
    for folder in ("fracevent_cli", "profiles"):
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tmp_path / "site" / folder, ignore=ignored)
    return tmp_path / "site" / "fracevent_cli"


def convert_with(package, clip, output, **env):
    env = {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": "", **env}
    result = fracevent("convert", clip, "--sensor", "esim", "-o", output, cwd=clip.parent, env=env)
    assert result.returncode == 0, result.stderr
    return result.stderr


def test_kernels_compile_once_and_again_when_a_helper_changes(package, clip):
    assert convert_with(package, clip, "a.h5").count("Compiling") == 1
    assert "Compiling" not in convert_with(package, clip, "b.npz")
    assert_same_events(read_events(clip.parent / "b.npz"), read_events(clip.parent / "a.h5"))

    helper = package / "pixels" / "baselines" / "sink.py"  # not the kernel's own file
    helper.write_text(helper.read_text().replace("min(fraction, 1.0)", "min(fraction, 1.0) / 2"))
    assert "Compiling" in convert_with(package, clip, "c.h5")
    assert read_events(clip.parent / "c.h5").t[0] < read_events(clip.parent / "a.h5").t[0]


@pytest.mark.parametrize(
    ("kernels", "helper"), [("pixels", "bisection.py"), ("pixels/baselines", "draws.py")]
)
def test_kernels_go_stale_with_the_helpers_beside_and_around_them(package, kernels, helper):
    before = _digest.__wrapped__(package / kernels)
    (package / "pixels" / helper).write_text("# edited")
    assert _digest.__wrapped__(package / kernels) != before


def test_a_read_only_install_works(package, clip, tmp_path):
    # Permissions do not stop root, but a file in the place of each cache folder does.
    for source in package.rglob("__init__.py"):
        (source.parent / "__pycache__").touch()
    nowhere = {"HOME": str(clip), "XDG_CACHE_HOME": str(clip)}
    assert "NUMBA_CACHE_DIR" in convert_with(package, clip, "a.txt", **nowhere)
    assert len(read_events(tmp_path / "a.txt")) > 0

    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert "Compiling" in convert_with(package, clip, "b.h5", **home)
    assert "Compiling" not in convert_with(package, clip, "c.h5", **home)
