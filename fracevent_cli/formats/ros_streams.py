"""Frames, IMU samples, triggers, poses and calibration as ROS's standard messages."""

import functools
import itertools
import posixpath
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fracevent_cli.core.errors import import_extra
from fracevent_cli.core.ticks import MICROSECONDS, NANOSECONDS, to_tick
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats import ros_messages as ros
from fracevent_cli.formats.streams import (
    SAMPLE_TYPES,
    TRIGGER_TYPES,
    Calibration,
    CameraFrame,
    Matrix,
    StoredStreams,
    Stream,
    in_whole_levels,
)

CAMERA_INFO, TRANSFORMS = "sensor_msgs/msg/CameraInfo", "tf2_msgs/msg/TFMessage"
EXPOSURE = "std_msgs/msg/Int32"  # microseconds, as the DAVIS driver publishes it
SAMPLE_MESSAGES: dict[Stream, str] = {
    "imu": "sensor_msgs/msg/Imu",
    "triggers": "sensor_msgs/msg/TimeReference",
    "poses": "geometry_msgs/msg/PoseStamped",
}
TRANSFORM_TOPIC, SHARP_TOPIC, EXPOSURE_TOPIC = "/tf_static", "image_sharp", "exposure"
_BODY, _WORLD, _IMU = "body", "world", "imu0"
_BLOCK_ROWS = 1024

_DEFINITIONS = {
    "dvs_msgs/msg/Event": "uint16 x\nuint16 y\n{time} ts\nbool polarity",
    ros.EVENT_ARRAY: "{header} header\nuint32 height\nuint32 width\nEvent[] events",
    TRANSFORMS: "geometry_msgs/TransformStamped[] transforms",
}
_ROS1_TYPES = {"time": "time", "header": "Header"}
_ROS2_TYPES = {"time": "builtin_interfaces/Time", "header": "std_msgs/Header"}


def type_store(is_ros2: bool) -> Any:
    return _filled_store(import_extra("rosbags.typesys", "rosbag", "A ROS bag"), is_ros2)


@functools.cache
def _filled_store(typesys: Any, is_ros2: bool) -> Any:
    types = typesys.get_typestore(typesys.Stores["ROS2_JAZZY" if is_ros2 else "ROS1_NOETIC"])
    for name, definition in _DEFINITIONS.items():
        if name not in types.types:
            text = definition.format_map(_ROS2_TYPES if is_ros2 else _ROS1_TYPES)
            types.register(typesys.get_types_from_msg(text, name))
    return types


def messages_on(bag: Any, topic: str, start: int = 0) -> Iterator[tuple[int, bytes]]:
    connections = [connection for connection in bag.connections if connection.topic == topic]
    return ((recorded, data) for _, recorded, data in bag.messages(connections, start))


class MessagePacker:
    """Each method gives a serialised message. Its arguments follow the message's fields."""

    def __init__(self, is_ros2: bool) -> None:
        self._is_ros2, self._store = is_ros2, type_store(is_ros2)

    def image(self, t: float, camera: str, pixels: Array) -> bytes:
        pixels = np.ascontiguousarray(in_whole_levels(pixels))
        encoding = f"{'mono' if pixels.ndim == 2 else 'rgb'}{8 * pixels.itemsize}"
        data = pixels.reshape(-1).view(np.uint8)
        header, (height, width) = self._header(t, camera), pixels.shape[:2]
        return self._pack(ros.IMAGE, header, height, width, encoding, 0, len(data) // height, data)

    def exposure(self, start: float, end: float) -> bytes:
        return self._pack(EXPOSURE, round((end - start) * MICROSECONDS))

    def camera_info(self, t: float, camera: str, size: Size, lens: Calibration) -> bytes:
        projection = lens.projection or np.pad(lens.matrix, ((0, 0), (0, 1)))
        arrays = [lens.distortion, lens.matrix, lens.rectification or np.eye(3), projection]
        return self._pack(
            CAMERA_INFO,
            self._header(t, camera),
            *size[::-1],
            lens.distortion_model,
            *(np.array(values, float).reshape(-1) for values in arrays),
            *(0, 0),  # no binning
            self._new("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, False),
        )

    def transforms(self, t: float, cameras: dict[str, Calibration]) -> bytes | None:
        to_body = {name: lens.camera_to_body for name, lens in cameras.items()}
        to_body[_IMU] = next((lens.imu_to_body for lens in cameras.values()), None)
        header = self._header(t, _BODY)
        stamped = [
            self._geometry("TransformStamped", header, name, self._transform(matrix))
            for name, matrix in to_body.items()
            if matrix
        ]
        return self._pack(TRANSFORMS, stamped) if stamped else None

    def sample(self, stream: Stream, row: Any) -> bytes:
        kind, t = SAMPLE_MESSAGES[stream], float(row["t"])
        if stream == "triggers":
            return self._pack(kind, self._header(t, ""), self._time(t), TRIGGER_TYPES[row["type"]])
        if stream == "poses":
            position = self._geometry("Point", *row["position"])
            pose = self._geometry(
                "Pose", position, self._geometry("Quaternion", *row["orientation"])
            )
            return self._pack(kind, self._header(t, _WORLD), pose)
        unknown, not_measured = np.zeros(9), np.array([-1.0, *[0] * 8])  # as covariances
        return self._pack(
            kind,
            self._header(t, _IMU),
            *(self._geometry("Quaternion", 0, 0, 0, 1), not_measured),
            *(self._geometry("Vector3", *row["angular_velocity"]), unknown),
            *(self._geometry("Vector3", *row["acceleration"]), unknown),
        )

    def _transform(self, matrix: Matrix) -> Any:
        rigid = np.array(matrix)
        rotation = self._geometry("Quaternion", *_quaternion_of(rigid[:3, :3]))
        return self._geometry("Transform", self._geometry("Vector3", *rigid[:3, 3]), rotation)

    def _header(self, t: float, frame: str) -> Any:
        sequence = () if self._is_ros2 else (0,)
        return self._new("std_msgs/msg/Header", *sequence, self._time(t), frame)

    def _time(self, t: float) -> Any:
        seconds, nanoseconds = divmod(to_tick(t, NANOSECONDS), NANOSECONDS)
        return self._new("builtin_interfaces/msg/Time", seconds, nanoseconds)

    def _geometry(self, name: str, *fields: Any) -> Any:
        return self._new(f"geometry_msgs/msg/{name}", *fields)

    def _new(self, kind: str, *fields: Any) -> Any:
        return self._store.types[kind](*fields)

    def _pack(self, kind: str, *fields: Any) -> bytes:
        serialise = self._store.serialize_cdr if self._is_ros2 else self._store.serialize_ros1
        return bytes(serialise(self._new(kind, *fields), kind))


def _quaternion_of(rotation: Array) -> Array:
    """As x, y, z, w. Bar-Itzhack's eigenvector holds for any angle, and for a rounded matrix."""
    trace, twist = np.trace(rotation), (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]
    form = np.block([[rotation + rotation.T - trace * np.eye(3), twist[:, None]], [twist, trace]])
    quaternion: Array = np.linalg.eigh(form).eigenvectors[:, -1]
    return -quaternion if quaternion[3] < 0 else quaternion


def _matrix_of(transform: Any) -> Array:
    (x, y, z), w = _xyz(transform.rotation), transform.rotation.w
    cross, matrix = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]), np.eye(4)
    matrix[:3, :3] += 2 * (w * cross + cross @ cross)
    matrix[:3, 3] = _xyz(transform.translation)
    return matrix


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def shared_length(*topics: str) -> int:
    return len(posixpath.commonpath([topic.strip("/") for topic in topics]))  # some are relative


def nearest_topic(topics: Iterable[str], to: str) -> str:
    """The one whose name shares most with `to`, or an empty name if there are no topics."""

    def closeness(topic: str) -> tuple[int, bool]:
        return shared_length(topic, to), topic.endswith("image_raw")

    return max(sorted(topics), key=closeness, default="")


class BagStreams(StoredStreams):
    """Those of the camera whose events or frames are on the topic `camera`."""

    def __init__(
        self,
        open_bag: Callable[[], AbstractContextManager[Any]],
        bag: Any,
        is_ros2: bool,
        camera: str,
        image_topic: str,
    ) -> None:
        self._open_bag, self._is_ros2 = open_bag, is_ros2
        self._types = {c.topic: c.msgtype for c in bag.connections if c.msgcount}
        self._topics: dict[Stream, str] = {"frames": image_topic}
        for stream, kind in SAMPLE_MESSAGES.items():
            self._topics[stream] = nearest_topic(self._topics_of(kind), camera)
        # Other devices publish this type too, and their messages are no triggers.
        triggers = self._topics["triggers"]
        if triggers and next(self._messages(bag, triggers)).source not in TRIGGER_TYPES:
            del self._topics["triggers"]
        self.held = frozenset(stream for stream, topic in self._topics.items() if topic)
        self._sharp = self._beside(image_topic, SHARP_TOPIC, ros.IMAGE)
        self._exposure = self._beside(image_topic, EXPOSURE_TOPIC, EXPOSURE)
        info = self._beside(image_topic or camera, "camera_info", CAMERA_INFO)
        self.calibration = self._calibration(bag, info) if info else None
        read = {camera, *self._topics.values(), self._sharp, self._exposure, info}
        read |= {ros.METADATA_TOPIC, TRANSFORM_TOPIC if self.calibration else ""}
        self.others = tuple(sorted(self._types.keys() - read))

    def frames(self) -> Iterator[CameraFrame]:
        with self._open_bag() as bag:
            counts = {topic: about.msgcount for topic, about in bag.topics.items()}
            # Such messages belong to the frames one for one, or there is no telling to which.
            partners = [t for t in (self._sharp, self._exposure) if t]
            partners = [t for t in partners if counts[t] == counts[self._topics["frames"]]]
            lengths = self._messages(bag, self._exposure) if self._exposure in partners else None
            sharp = self._images(bag, self._sharp) if self._sharp in partners else None
            for t, pixels in self._images(bag, self._topics["frames"]):
                half = next(lengths).data / MICROSECONDS / 2 if lengths else 0
                exposure = (t - half, t + half) if half > 0 else None
                yield CameraFrame(t, pixels, exposure, next(sharp)[1] if sharp else None)

    def samples(self, stream: Stream) -> Iterator[Array]:
        with self._open_bag() as bag:
            rows = (_row_of(stream, m) for m in self._messages(bag, self._topics[stream]))
            while block := [*itertools.islice(rows, _BLOCK_ROWS)]:
                yield np.array(block, SAMPLE_TYPES[stream])

    def _calibration(self, bag: Any, topic: str) -> Calibration | None:
        info = next(self._messages(bag, topic))
        d, k, r, p = (getattr(info, name if self._is_ros2 else name.upper()) for name in "dkrp")
        if not k[0]:  # this is how a driver says that the camera is not calibrated
            return None
        matrix, rectification, projection = k.reshape(3, 3), r.reshape(3, 3), p.reshape(3, 4)
        is_plain = not p.any() or (
            (rectification == np.eye(3)).all() and (projection == matrix @ np.eye(3, 4)).all()
        )
        imu = self._topics["imu"] and next(self._messages(bag, self._topics["imu"])).header.frame_id
        (root, camera_to_body), (imu_root, imu_to_body) = (
            self._to_root(bag, frame) for frame in (info.header.frame_id, imu or _IMU)
        )
        return Calibration(
            matrix.tolist(),
            info.distortion_model or "plumb_bob",
            d.tolist(),
            camera_to_body,
            imu_to_body if root == imu_root else None,
            None if is_plain else rectification.tolist(),
            None if is_plain else projection.tolist(),
            [info.width, info.height] if info.width else None,
        )

    def _to_root(self, bag: Any, frame: str) -> tuple[str, Matrix | None]:
        """The top of the fixed transforms above a frame, which is the body, and the way there."""
        has_tree = self._types.get(TRANSFORM_TOPIC) == TRANSFORMS
        messages = self._messages(bag, TRANSFORM_TOPIC) if has_tree else ()
        links = {link.child_frame_id.lstrip("/"): link for m in messages for link in m.transforms}
        frame = frame.lstrip("/")
        if frame not in {*links, *(link.header.frame_id.lstrip("/") for link in links.values())}:
            return frame, None
        matrix = np.eye(4)
        while link := links.pop(frame, None):
            frame, matrix = link.header.frame_id.lstrip("/"), _matrix_of(link.transform) @ matrix
        return frame, matrix.tolist()

    def _topics_of(self, kind: str) -> list[str]:
        return [topic for topic, its_kind in self._types.items() if its_kind == kind]

    def _beside(self, topic: str, name: str, kind: str) -> str:
        wanted = posixpath.join(posixpath.dirname(topic.removesuffix("/compressed")), name)
        return wanted if topic and self._types.get(wanted) == kind else ""

    def _images(self, bag: Any, topic: str) -> Iterator[tuple[float, Array]]:
        for _, data in messages_on(bag, topic):
            yield ros.decode_picture(self._types[topic], data, self._is_ros2)

    def _messages(self, bag: Any, topic: str) -> Iterator[Any]:
        store = type_store(self._is_ros2)
        unpack = store.deserialize_cdr if self._is_ros2 else store.deserialize_ros1
        return (unpack(data, self._types[topic]) for _, data in messages_on(bag, topic))


def _row_of(stream: Stream, message: Any) -> tuple[Any, ...]:
    t = message.header.stamp.sec + message.header.stamp.nanosec / NANOSECONDS
    if stream == "triggers":
        return t, TRIGGER_TYPES.index(message.source)
    if stream == "poses":
        turn = message.pose.orientation
        return t, _xyz(message.pose.position), (*_xyz(turn), turn.w)
    return t, _xyz(message.linear_acceleration), _xyz(message.angular_velocity), np.nan, np.nan
