import h5py
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Frame
from fracevent_cli.labels.flow import estimated_flow
from fracevent_cli.transfer.recordings import open_truth, truth_beside
from tests.support import as_frames
from tests.transfer.support import SIZE, SPEED, sliding

TIMES = 1.5e9 + np.arange(4) / 16


def write_truth(path, flows, times=TIMES):
    if path.suffix == ".npz":
        np.savez(path, timestamps=times, x_flow_dist=flows[:, 0], y_flow_dist=flows[:, 1])
    else:
        with h5py.File(path, "w") as file:
            file["davis/left/flow_dist"], file["davis/left/flow_dist_ts"] = flows, times
    return path


def uniform(*vectors):
    return np.ones((len(vectors), 2, *SIZE[::-1])) * np.reshape(vectors, (-1, 2, 1, 1))


def between(path, start, end):
    with open_truth(path, SIZE, (TIMES[0], TIMES[-1])) as truth:
        return truth(*(Frame(TIMES[0] + n / 16, 0, np.zeros((1, 1)), 0) for n in (start, end)))


@pytest.mark.parametrize("name", ["day_gt_flow_dist.npz", "day_gt.hdf5"])
def test_each_entry_adds_its_share(name, tmp_path):
    path = write_truth(tmp_path / name, uniform((2, 0), (4, 2), (8, 4), (99, 99)))
    assert truth_beside(tmp_path / "day_data.hdf5") == path
    flow, valid = between(path, 0.5, 2.25)
    assert valid[:-2, :-5].all()
    assert not valid[:, -5:].any()  # these leave the picture
    np.testing.assert_allclose(flow[:, valid].T, [[1 + 4 + 2, 0 + 2 + 1]] * valid.sum())
    assert not between(path, 2.5, 3.5)[1].any()


def test_a_pixel_takes_the_flow_of_where_it_has_got_to(tmp_path):
    flows = uniform((3, 0), (1, 0), (1, 0))
    flows[1, 1, :, 10], flows[1, :, :, 20], flows[1, 0, :, 30] = 2, 0, np.inf
    flow, valid = between(write_truth(tmp_path / "gt.npz", flows), 0, 2)
    assert np.flatnonzero(flow[1, 0]).tolist() == [7]
    assert np.flatnonzero(~valid[0, :40]).tolist() == [17, 27]  # zero and infinity mean unknown


@pytest.mark.parametrize(
    ("flows", "times", "cause"),
    [
        (np.ones((4, 2, 8, 8)), TIMES, "shape"),
        (uniform((1, 1)), TIMES, "shape"),
        (uniform(*[(1, 1)] * 4), TIMES - 100, "it runs from"),
        (uniform(*[(1, 1)] * 4), TIMES[::-1], "do not increase"),
    ],
)
def test_the_truth_of_another_recording_is_refused(flows, times, cause, tmp_path):
    with pytest.raises(FraceventError, match=rf"gt\.npz.*{cause}"):
        between(write_truth(tmp_path / "gt.npz", flows, times), 0, 1)


def test_another_archive_is_refused(tmp_path):
    np.savez(tmp_path / "other.npz", frames=np.zeros(3))
    with pytest.raises(FraceventError, match="no array 'timestamps'"):
        between(tmp_path / "other.npz", 0, 1)


def test_the_estimate_finds_a_known_shift():
    flow, valid = estimated_flow(*as_frames(*sliding(2)[:2]))
    assert valid.mean() > 0.7
    np.testing.assert_allclose(np.median(flow[:, valid], axis=1), SPEED, atol=0.1)
