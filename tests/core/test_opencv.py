import cv2

import fracevent_cli as fe
from tests.labels import scene
from tests.support import save_frames


def test_no_flow_is_estimated_in_parallel_while_interpolation_may_stop_the_pool(
    tmp_path, monkeypatch
):
    """OpenCV would divide by its number of threads, which is then 0."""
    create, threads = cv2.DISOpticalFlow.create, []

    class Finder:
        @staticmethod
        def create(preset):
            threads.append(cv2.getNumThreads())
            return create(preset)

    monkeypatch.setattr(cv2, "DISOpticalFlow", Finder)
    clip = save_frames(tmp_path / "clip", scene.pictures(range(3)))
    fe.convert(clip, tmp_path / "a.h5", fps=25, flow="auto", interpolate="off")
    assert threads == [1, 1]
