"""The calibration, IMU samples and poses in a folder of EuRoC's layout, which TUM-VI shares."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml

from fracevent_cli.core.errors import reason
from fracevent_cli.core.text import decode_text
from fracevent_cli.core.ticks import NANOSECONDS
from fracevent_cli.core.types import Array
from fracevent_cli.formats.ecd_folder import number_blocks
from fracevent_cli.formats.reader import Unreadable, explaining
from fracevent_cli.formats.streams import Calibration, Matrix, StoredStreams, Stream, sample_rows

T = TypeVar("T")

_ROOT, _TABLE, _SENSOR = "mav0", "data.csv", "sensor.yaml"
_CAMERA = re.compile(r"cam\d+")
# Both kinds of pose are of the body, which those of vicon0 and leica0 are not.
_FOLDERS: dict[Stream, tuple[str, ...]] = {
    "imu": ("imu0",),
    "poses": ("state_groundtruth_estimate0", "mocap0"),
}
_MODELS = {"radial-tangential": "plumb_bob", "radtan": "plumb_bob", "none": "plumb_bob"}
_MODELS |= {"plumb_bob": "plumb_bob", "equidistant": "equidistant"}


def euroc_cameras(path: Path) -> dict[str, Path]:
    """The folder of each camera at or below `path`, by its name. Empty for another layout."""
    name = Path(os.path.abspath(path)).name
    if _CAMERA.fullmatch(name) and (path / _TABLE).is_file():
        return {name: path}
    root = path / _ROOT if (path / _ROOT).is_dir() else path
    folders = [table.parent for table in root.glob(f"cam*/{_TABLE}")]
    folders = [folder for folder in folders if _CAMERA.fullmatch(folder.name)]
    return {f.name: f for f in sorted(folders, key=lambda folder: int(folder.name[3:]))}


class EurocStreams(StoredStreams):
    def __init__(self, camera: Path) -> None:
        root, name = Path(os.path.normpath(camera / os.pardir)), Path(os.path.abspath(camera)).name
        self._tables: dict[Stream, Path] = {}
        for stream, folders in _FOLDERS.items():
            if tables := [root / f / _TABLE for f in folders if (root / f / _TABLE).is_file()]:
                self._tables[stream] = tables[0]
        self.held = frozenset(self._tables)
        unread = sorted({*root.glob(f"*/{_TABLE}")} - {*self._tables.values()})
        self.others = tuple(t.parent.name for t in unread if not _CAMERA.fullmatch(t.parent.name))
        own, imu = camera / _SENSOR, root / "imu0" / _SENSOR
        chain = Path(os.path.normpath(root / os.pardir)) / "dso" / "camchain.yaml"  # TUM-VI's
        self.files = (*self._tables.values(), *filter(Path.is_file, (own, imu, chain)))
        if own.is_file():
            imu_to_body = _from_yaml(imu, _pose_in_body) if imu.is_file() else None
            self.calibration = _from_yaml(own, lambda sensor: _lens(sensor, imu_to_body))
        elif chain.is_file():
            self.calibration = _from_yaml(chain, lambda cameras: _kalibr_lens(cameras[name]))

    def samples(self, stream: Stream) -> Iterator[Array]:
        layout = "ns wx wy wz ax ay az" if stream == "imu" else "ns px py pz qw qx qy qz"
        for block in number_blocks(self._tables[stream], layout, NANOSECONDS):
            t, first, second = block[:, 0], block[:, 1:4], block[:, 4:]
            if stream == "imu":
                yield sample_rows(stream, t, angular_velocity=first, acceleration=second)
            else:
                yield sample_rows(stream, t, position=first, orientation=np.roll(second, -1, 1))


def _from_yaml(path: Path, interpret: Callable[[Any], T]) -> T:
    with explaining(str(path)):
        way_out = "Mend it, or drop --rig."
        try:  # OpenCV begins such a file with a line that is not YAML
            return interpret(
                yaml.safe_load(decode_text(path.read_bytes()).removeprefix("%YAML:1.0"))
            )
        except KeyError as error:
            raise Unreadable(f"it lacks {error}", way_out) from error
        except (yaml.YAMLError, ValueError, TypeError) as error:
            raise Unreadable(f"it is no calibration: {reason(error)}", way_out) from error


def _pose_in_body(sensor: Any) -> Matrix:
    matrix: Matrix = np.array(sensor["T_BS"]["data"], float).reshape(4, 4).tolist()
    return matrix


def _lens(sensor: Any, imu_to_body: Matrix | None) -> Calibration:
    lens = _intrinsics(sensor, sensor["distortion_coefficients"])
    return lens._replace(camera_to_body=_pose_in_body(sensor), imu_to_body=imu_to_body)


def _kalibr_lens(camera: Any) -> Calibration:
    """In Kalibr's files the body is the IMU."""
    to_body = np.linalg.inv(np.array(camera["T_cam_imu"], float).reshape(4, 4))
    lens = _intrinsics(camera, camera["distortion_coeffs"])
    return lens._replace(camera_to_body=to_body.tolist(), imu_to_body=np.eye(4).tolist())


def _intrinsics(camera: Any, coefficients: list[Any]) -> Calibration:
    models = camera["camera_model"], camera["distortion_model"]
    if models[0] != "pinhole" or models[1] not in _MODELS:
        raise ValueError(f"ROS's messages have no model {models[0]} with {models[1]} distortion")
    fx, fy, cx, cy = map(float, camera["intrinsics"])
    model, distortion = _MODELS[models[1]], [*map(float, coefficients)]
    if model == "plumb_bob":  # which has a k3
        distortion += [0.0] * (5 - len(distortion))
    width, height = map(int, camera["resolution"])
    matrix = [[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]]
    return Calibration(matrix, model, distortion, resolution=[width, height])
