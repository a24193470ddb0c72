"""Without `set_epoch`, each request for an index draws anew."""

import pickle

import numpy as np
import pytest

import fracevent_cli as fe
from tests.support import PAPER


@pytest.fixture
def dataset(clip):
    vary = {"model.theta_on": (0.1, 0.5)}
    return fe.EventDataset.from_videos(clip, window=2, bins=2, vary=vary, **PAPER)


def thresholds(samples):
    return [float(sample["draw"]["model.theta_on"]) for sample in samples]


def test_requests_count_as_epochs_until_one_is_set(dataset):
    expected = thresholds(dataset.sample(1, epoch) for epoch in range(4))
    assert len({*expected}) == 4
    assert thresholds([dataset[1], dataset[-1], dataset[1]]) == expected[:3]
    assert thresholds([pickle.loads(pickle.dumps(dataset))[1], dataset[1]]) == [expected[3]] * 2
    dataset.set_epoch(0)
    copy = pickle.loads(pickle.dumps(dataset))
    assert thresholds([dataset[1], dataset[1], copy[1], copy[1]]) == [expected[0]] * 4


@pytest.mark.parametrize(("method", "persistent"), [("fork", False), ("spawn", True)])
def test_workers_count_together(dataset, method, persistent):
    from torch.utils.data import DataLoader

    workers = {"multiprocessing_context": method, "persistent_workers": persistent}
    loader = DataLoader(dataset, None, num_workers=1, collate_fn=dict, **workers)
    for epoch in range(2):
        expected = [dataset.sample(index, epoch)["voxels"] for index in range(len(dataset))]
        np.testing.assert_array_equal([sample["voxels"] for sample in loader], expected)
    assert thresholds([dataset[0]]) == thresholds([dataset.sample(0, 2)])
