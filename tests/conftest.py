import itertools
import os
from contextlib import ExitStack

# Idle threads of these libraries spin, which takes a core from other tests. Set before importing.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

import h5py
import pytest
from hypothesis import settings

from fracevent_cli.pipeline.options import ConvertOptions
from tests.support import DATA, PAPER, convert, encode, noise_frames

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

FILES_WITH_LONG_TESTS = {
    *("test_against_oracle.py", "test_docs.py", "test_every_reader.py", "test_experiment.py"),
    *("test_jit.py", "test_memory.py", "test_oracle.py", "test_packaging.py", "test_surface.py"),
}


def pytest_collection_modifyitems(config, items):
    """In a parallel run the long tests go first, so that the workers finish together."""
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: item.path.name not in FILES_WITH_LONG_TESTS)


@pytest.fixture(scope="session")
def recordings():
    """Real recordings, whose licences keep them out of the repository."""
    if not DATA.is_dir():
        assert "FRACEVENT_DATA" not in os.environ, f"FRACEVENT_DATA names no folder: {DATA}"
        pytest.skip("needs the real recordings; set FRACEVENT_DATA to their folder")
    return DATA.resolve()


@pytest.fixture
def clip(tmp_path):
    """A lossless video of `noise_frames()` at 25 frames a second."""
    return encode(tmp_path / "clip.mkv", noise_frames())


@pytest.fixture
def run(tmp_path):
    """Convert to HDF5 in this process, by default with the paper's pixel, and open the file."""
    numbers = itertools.count()
    with ExitStack() as files:

        def run(source, **options):
            output = tmp_path / f"events-{next(numbers)}.h5"
            convert(source, output, ConvertOptions.parse(PAPER | options))
            return files.enter_context(h5py.File(output))

        yield run
