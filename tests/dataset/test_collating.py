import numpy as np
import pytest

import fracevent_cli as fe
from tests.support import assert_same_events, noise_frames, save_frames

torch = pytest.importorskip("torch")


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    """Two clips that differ in length, size and number of boxes."""
    folder = tmp_path_factory.mktemp("clips")
    for name, shape in (("a/1", (4, 24, 32)), ("b/2", (6, 16, 40))):
        save_frames(folder / name, noise_frames(*shape))
        rows = "".join(f"{frame},2,3,8,9\n" for frame in range(shape[0]))
        (folder / name / "boxes.csv").write_text("frame,x,y,w,h\n" + rows)
    return folder


@pytest.mark.parametrize("form", [{}, {"bins": 2}])
def test_unequal_clips_are_padded_and_nothing_is_lost(clips, form):
    dataset = fe.EventDataset.from_videos(clips, fps=25, window=None, boxes=True, flip=True, **form)
    dataset.set_epoch(0)
    (batch,) = torch.utils.data.DataLoader(dataset, batch_size=2, collate_fn=fe.collate)
    assert batch["frames"].shape == (2, 6, 24, 40)
    assert batch["shapes"]["frames"].tolist() == [[4, 24, 32], [6, 16, 40]]
    assert batch["label"].tolist() == [0, 1]
    assert batch["columns"] == {"class": ["a", "b"]}
    for number in range(2):
        sample = dataset[number]
        assert np.array_equal(batch["boxes"][number], sample["boxes"])
        for key, shapes in batch["shapes"].items():
            own = tuple(map(slice, shapes[number].tolist()))
            assert np.array_equal(batch[key][number][own], sample[key])
            assert batch[key][number].count_nonzero() == np.count_nonzero(sample[key])
        if not form:
            assert_same_events(batch["events"][number], sample["events"])
    assert batch["times"].dtype == torch.float64


def test_what_a_transform_makes_is_batched_part_by_part():
    narrow, wide = np.uint8([[1, 2]])[:, ::-1], np.uint16([[300]])
    masks, extras = fe.collate([(narrow, {"a": 1}), (wide, {"a": 2.5, "b": torch.ones(2)})])
    assert masks.tolist() == [[[2, 1]], [[300, 0]]]
    assert extras["a"].tolist() == [1, 2.5]
    assert extras["b"][0] is None
