"""Messages from their bytes, in ROS 1's encoding or in ROS 2's."""

import functools
import struct
from typing import Any

from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from mimc_vins.formats.recordings.bags.storage import DamageError, Topic

ENCODINGS = ("ros1", "cdr")
IMAGE_TYPES = ("Image", "CompressedImage")

_TRANSFORMS = "tf2_msgs/msg/TFMessage"


def parse(topic: Topic, data: bytes) -> Any:
    store = _typestore(topic.encoding)
    read = store.deserialize_ros1 if topic.encoding == "ros1" else store.deserialize_cdr
    try:
        return read(data, _TRANSFORMS if topic.type == "TFMessage" else f"sensor_msgs/msg/{topic.type}")
    except (SerdeError, AssertionError, struct.error, ValueError, IndexError, OverflowError) as error:
        raise DamageError(f"it is no {topic.type}") from error


def stamp_ns(topic: Topic, head: bytes) -> int:
    """The header's stamp, without reading the rest. Four bytes precede it: ROS 1's count, or CDR's byte order."""
    layout = "<II" if topic.encoding == "ros1" else "<iI" if head[1:2] == b"\1" else ">iI"
    if len(head) < 12:
        raise DamageError("it has no header")
    seconds, nanoseconds = struct.unpack_from(layout, head, 4)
    return seconds * 10**9 + nanoseconds


@functools.cache
def _typestore(encoding: str) -> Typestore:
    """These types have been the same in every release."""
    store = get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)
    if _TRANSFORMS not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", _TRANSFORMS))
    return store
