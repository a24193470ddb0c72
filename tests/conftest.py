import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import ROOT, encode, noise_frames

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    """Real recordings, whose licences keep them out of the repository."""
    folder = Path(os.environ.get("FRACEVENT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        assert "FRACEVENT_DATA" not in os.environ, f"FRACEVENT_DATA names no folder: {folder}"
        pytest.skip("needs the real recordings; set FRACEVENT_DATA to their folder")
    return folder.resolve()


@pytest.fixture
def clip(tmp_path):
    """A lossless video of `noise_frames()` at 25 frames a second."""
    return encode(tmp_path / "clip.mkv", noise_frames())
