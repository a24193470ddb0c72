import shutil

import pytest

from tests.support import encode, noise_frames

NAMES = ["a/one.mkv", "a/two.mkv", "b/deep/three.mkv", "four.v2.mkv"]


@pytest.fixture(scope="session")
def videos(tmp_path_factory):
    """Tests that change them take `tree`."""
    folder = tmp_path_factory.mktemp("videos")
    for seed, name in enumerate(NAMES):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        encode(folder / name, noise_frames(7, seed=seed))
    lines = [f"{name},{name[0]},{'train' if n else 'test'}\n" for n, name in enumerate(NAMES)]
    (folder / "list.csv").write_text("path,class,split\n" + "".join(lines))
    return folder


@pytest.fixture
def tree(videos, tmp_path):
    return shutil.copytree(videos, tmp_path / "in")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
