"""Finds an input's cameras, with their calibration, and the IMU samples and poses beside them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.ecd_folder import METADATA_FILE, EcdStreams
from fracevent_cli.formats.euroc import EurocStreams, euroc_cameras
from fracevent_cli.formats.reader import ReadOptions, explaining, pick_camera
from fracevent_cli.formats.registry import camera_readers, open_reader
from fracevent_cli.formats.streams import Calibration, StoredStreams, Stream, unread_by_all
from fracevent_cli.frames.footage import Footage
from fracevent_cli.frames.recordings import cameras_without_events, is_recording
from fracevent_cli.frames.stills.images import read_orientation
from fracevent_cli.frames.stills.layouts import visible_files
from fracevent_cli.frames.video.orientation import Orientation
from fracevent_cli.frames.video.recognising import VIDEO_SUFFIXES

_TANGENTIAL_MODELS = ("plumb_bob", "rational_polynomial")  # p1 and p2 are their third and fourth
_TO_EDGES = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])  # from ROS's pixel centres


class RigCamera(NamedTuple):
    path: Path  # of its frames
    name: str | None  # among the cameras at that path
    calibration: Calibration | None


class Rig(NamedTuple):
    name: str
    cameras: list[RigCamera]
    streams: StoredStreams
    files: list[Path]  # that are read, besides the frames
    left_out: list[str]  # the names of streams that are not read

    @property
    def sample_streams(self) -> frozenset[Stream]:
        return self.streams.held - {"frames"}

    def samples(self, stream: Stream) -> Iterator[Array]:
        with explaining(self.name):
            yield from self.streams.samples(stream)


def find_rig(path: Path, camera: str | None) -> Rig:
    """With `camera`, the rig has only that one."""
    found = _cameras_with_streams(path, camera)
    cameras, streams = [its for its, _ in found], [its for _, its in found]
    files = [file for its in streams for file in its.files]
    rig = Rig(str(path), cameras, streams[0], files, unread_by_all(streams))
    if not (len(cameras) > 1 or cameras[0].calibration or rig.sample_streams):
        raise FraceventError(
            f"--rig finds no calibration, IMU or poses for {path}. It reads EuRoC's and TUM-VI's "
            "mav0, the Event Camera Dataset's calib.txt, imu.txt and groundtruth.txt, bags and "
            "AEDAT4. Give one of those, or drop --rig."
        )
    return rig


def _cameras_with_streams(path: Path, wanted: str | None) -> list[tuple[RigCamera, StoredStreams]]:
    def picked(names: list[str]) -> list[str]:
        return [names[pick_camera(names, wanted)]] if wanted else names

    with explaining(str(path)):
        if topics := cameras_without_events(path):
            names = picked([*topics])
            return [(RigCamera(path, n, topics[n].calibration), topics[n]) for n in names]
        if is_recording(path):
            readers = camera_readers(path, ReadOptions(camera=wanted))
            return [(RigCamera(path, r.camera, r.calibration), r.streams) for r in readers]
        if folders := euroc_cameras(path):
            streams = {name: EurocStreams(folders[name]) for name in picked([*folders])}
            return [(RigCamera(folders[n], None, s.calibration), s) for n, s in streams.items()]
        if not (folder := _sequence_folder(path)):
            return [(RigCamera(path, None, None), StoredStreams())]
        listed = EcdStreams(folder)
        is_ours = (folder / METADATA_FILE).is_file()  # then its metadata has the extrinsics too
        calibration = open_reader(folder).calibration if is_ours else listed.calibration
        return [(RigCamera(path, None, calibration), listed)]


def _sequence_folder(path: Path) -> Path | None:
    """Where the Event Camera Dataset's text files would lie, if they can be of no other clip."""
    if path.is_dir():
        is_inner = Path(os.path.abspath(path)).name == "images"
        return Path(os.path.normpath(path / os.pardir)) if is_inner else path
    videos = [file for file in visible_files(path.parent) if file.suffix.lower() in VIDEO_SUFFIXES]
    return path.parent if videos == [path] else None


def moved_calibration(lens: Calibration, footage: Footage) -> Calibration:
    """From the stored frames to the events. The camera's axes turn as the picture does."""
    outline, pictures = footage.outline, footage.source.frame_files
    turn = read_orientation(pictures[0]) if pictures else outline.orientation
    upright = outline.source_size
    stored = Size(*upright[::-1]) if turn.swaps_sides else upright
    if lens.resolution and Size(*lens.resolution) != stored:
        if Size(*lens.resolution) != upright:
            raise FraceventError(
                f"{footage.name} has frames of {stored}, and its calibration is for "
                f"{Size(*lens.resolution)}. Give the frames that were calibrated, or drop --rig."
            )
        turn, stored = Orientation(), upright
    if turn.is_askew:
        raise FraceventError(
            f"{footage.name} is turned by {turn.rotation:g} degrees, and --rig follows only right "
            "angles. Drop --rig."
        )
    angle = np.pi / 2 * round(turn.rotation / 90)  # clockwise, which with y down is from x to y
    axes = np.eye(4)
    axes[:2, :2] = np.rint([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    rotation = axes[:3, :3]
    # No rotation can mirror the axes, so a mirror makes a focal length negative.
    to_upright = rotation @ np.diag([-1 if turn.mirrored else 1, 1, 1])
    to_upright[:2, 2] = (np.array(upright) - to_upright[:2, :2] @ stored) / 2
    to_output = np.vstack([outline.geometry.source_to_output(), [0, 0, 1]]) @ to_upright
    pixel_map = np.linalg.inv(_TO_EDGES) @ to_output @ _TO_EDGES

    distortion = [*lens.distortion]
    if lens.distortion_model in _TANGENTIAL_MODELS and len(distortion) >= 4:
        distortion[3], distortion[2] = (axes[:2, :2] @ [distortion[3], distortion[2]]).tolist()
    camera_to_body = lens.camera_to_body
    if camera_to_body or angle % (2 * np.pi):
        camera_to_body = ((camera_to_body or np.eye(4)) @ axes.T).tolist()
    return lens._replace(
        matrix=(pixel_map @ lens.matrix @ rotation.T).tolist(),
        distortion=distortion,
        camera_to_body=camera_to_body,
        rectification=lens.rectification and (rotation @ lens.rectification @ rotation.T).tolist(),
        projection=lens.projection and (pixel_map @ lens.projection @ axes.T).tolist(),
        resolution=[*footage.size],
    )
