"""HDF5 is small and guarded by a checksum, and plain h5py reads it."""

import h5py
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.formats.hdf5_arrays import GrowingDataset
from fracevent_cli.formats.seeking import STRIDE
from tests.support import clip_frames, clip_path, encode, fracevent


@pytest.mark.parametrize("compress", [True, False])
@pytest.mark.parametrize("count", [0, 1, STRIDE - 1, STRIDE, 2 * STRIDE + 5])
@pytest.mark.parametrize(("dtype", "columns"), [("f8", 1), ("u2", 1), ("?", 1), ("u4", 4)])
def test_h5py_reads_what_was_appended(tmp_path, dtype, columns, count, compress):
    values = np.random.default_rng(0).integers(0, 700, (count, columns)).astype(dtype)
    values = values[:, 0] if columns == 1 else values
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = GrowingDataset(file, "values", dtype, columns, compress)
        for part in np.array_split(values, 3 if count % 2 else 1):
            dataset.append(part)
        dataset.finish()
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["values"][:], values, strict=True)


@pytest.mark.parametrize("name", ["bigbuckbunny.mp4", "bikes.mp4"])
def test_an_event_takes_at_most_4_2_bytes(tmp_path, name):
    summary = fe.convert(clip_path(name), tmp_path / "a.h5", max_frames=100)
    assert (tmp_path / "a.h5").stat().st_size <= 4.2 * summary.events


def test_a_small_file_is_small(tmp_path):
    video = encode(tmp_path / "a.mkv", clip_frames("bikes.mp4")[40:70, ::16, ::16])
    summary = fe.convert(video, tmp_path / "a.h5")
    assert 4000 < summary.events < 7000
    assert (tmp_path / "a.h5").stat().st_size <= 12 * summary.events


@pytest.mark.parametrize("flags", [[], ["--no-compress"]])
@pytest.mark.parametrize("column", "xytp")
def test_one_changed_bit_is_noticed(clip, tmp_path, column, flags):
    fracevent("convert", clip, "-o", "a.h5", *flags, cwd=tmp_path, check=True)
    with h5py.File(tmp_path / "a.h5") as file:
        dataset = file[f"events/{column}"]
        assert dataset.compression == (None if flags else "gzip")
        chunk = dataset.id.get_chunk_info(0)
    content = bytearray((tmp_path / "a.h5").read_bytes())
    content[chunk.byte_offset + chunk.size // 16 * 8] ^= 1
    (tmp_path / "a.h5").write_bytes(content)
    result = fracevent("info", "a.h5", cwd=tmp_path)
    assert result.returncode == 1 and "a.h5" in result.stderr and "damaged" in result.stderr
