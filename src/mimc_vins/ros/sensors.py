"""Subscribes to a rig's topics, and hands on their messages as measurements."""

import functools
import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from sensor_msgs import msg

from mimc_vins.errors import InputError
from mimc_vins.formats.recordings.imu_rows import check_readings, unit_factors
from mimc_vins.formats.recordings.ros_images import compressed_pixels, grey_pixels
from mimc_vins.geometry.small import Array, Pixels
from mimc_vins.measurements import Image, ImuSamples, Measurement
from mimc_vins.rig import Camera, Rig
from mimc_vins.ros.messages import stamp_ns, tracks_from
from mimc_vins.ros.queues import Queue, drain
from mimc_vins.settings import ImuSettings, Settings

# Sensor-data QoS keeps five messages, which is 5 ms of a fast IMU: too little to outlast a busy moment.
IMU_DEPTH, CAMERA_DEPTH = 2000, 20
CHECKED_SAMPLES = 200
_IMAGE_TYPES = {"sensor_msgs/msg/Image": msg.Image, "sensor_msgs/msg/CompressedImage": msg.CompressedImage}


def sensor_qos(depth: int) -> Any:
    usual = qos_profile_sensor_data
    return QoSProfile(depth=depth, history=usual.history, reliability=usual.reliability, durability=usual.durability)


def tracks_topic(camera: str) -> str:
    return f"mimc/{camera}/tracks"


class Sensors:
    """The cameras named in `tracked` send tracks, and the others images."""

    def __init__(
        self, node: Any, rig: Rig, settings: Settings, tracked: Collection[str], take: Callable[[Measurement], None]
    ) -> None:
        self._node, self._take = node, take
        self.heard_at: dict[str, float] = {}
        """When each sensor's last message came, by the monotonic clock."""
        self.complaints: dict[str, str] = {}
        """What is wrong with a sensor's messages."""
        self._queues: dict[str, Queue] = {}
        self._offsets_ns = {sensor.name: round(sensor.time_offset_s * 1e9) for sensor in rig.sensors}
        self._cameras: list[tuple[Camera, str]] = []
        for imu in rig.imus:
            given = settings.imus.get(imu.name, ImuSettings())
            callback = functools.partial(self._on_imu, imu.name, given, unit_factors(given), [])
            self._subscribe(imu.name, given.topic or imu.topic or f"/{imu.name}", msg.Imu, callback, IMU_DEPTH)
        for camera in rig.cameras:
            name, chosen = camera.name, settings.cameras.get(camera.name)
            if name in tracked:
                self._subscribe(name, tracks_topic(name), msg.PointCloud2, functools.partial(self._on_tracks, name))
            else:
                topic = (chosen and chosen.topic) or camera.topic or f"/{name}/image_raw"
                self._watch(camera, topic, msg.CompressedImage if topic.endswith("/compressed") else msg.Image)
                self._cameras.append((camera, self.topic(name)))
        node.create_timer(0.25, self._find_images)

    def topic(self, sensor: str) -> str:
        return self._queues[sensor].subscription.topic_name

    def _subscribe(
        self, sensor: str, topic: str, kind: Any, callback: Callable[[Any], None], depth: int = CAMERA_DEPTH
    ) -> None:
        if earlier := self._queues.pop(sensor, None):
            self._node.destroy_subscription(earlier.subscription)
        try:
            subscription = self._node.create_subscription(
                kind, topic, lambda one: drain(self._queues.values(), self._queues[sensor], one), sensor_qos(depth)
            )
        except Exception as error:
            cause = " ".join(str(error).split())
            raise InputError(f"{sensor}: cannot subscribe to {topic!r}: {cause}. Set {sensor}.topic.") from error
        if twin := next((name for name in self._queues if self.topic(name) == subscription.topic_name), None):
            raise InputError(f"{twin} and {sensor} both have the topic {topic}. Set {sensor}.topic.")
        self._queues[sensor] = Queue(subscription, callback, self._offsets_ns[sensor])

    def _watch(self, camera: Camera, topic: str, kind: Any) -> None:
        self._subscribe(camera.name, topic, kind, functools.partial(self._on_image, camera))

    def _find_images(self) -> None:
        """A quiet camera may be publishing the other type, or only image_transport's compressed copy."""
        for camera, topic in self._cameras:
            if time.monotonic() - self.heard_at.get(camera.name, -np.inf) < 1.0:
                continue
            offered = [
                (name, _IMAGE_TYPES[publisher.topic_type])
                for name in (topic, f"{topic}/compressed")
                for publisher in self._node.get_publishers_info_by_topic(name)
                if publisher.topic_type in _IMAGE_TYPES
            ]
            if offered and (self.topic(camera.name), self._queues[camera.name].subscription.msg_type) not in offered:
                self._watch(camera, *offered[0])

    def _on_imu(self, name: str, given: ImuSettings, factors: Array, first: list[Array], message: Any) -> None:
        self.heard_at[name], w, a = time.monotonic(), message.angular_velocity, message.linear_acceleration
        if -1 in (message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0]):
            self.complaints[name] = f"{self.topic(name)}: its messages are marked as lacking a gyro or accelerometer."
            return
        reading = factors * (w.x, w.y, w.z, a.x, a.y, a.z)
        self._take(ImuSamples(name, stamp_ns(message), reading[:3], reading[3:]))
        if len(first) < CHECKED_SAMPLES:
            first.append(reading)
            if len(first) == CHECKED_SAMPLES:
                try:
                    check_readings(self.topic(name), name, np.array(first)[:, :3], np.array(first)[:, 3:], given)
                except InputError as error:
                    self.complaints[name] = str(error)

    def _on_image(self, camera: Camera, message: Any) -> None:
        self.heard_at[camera.name] = time.monotonic()
        pixels = functools.partial(self._pixels, camera, self.topic(camera.name), message)
        self._take(Image(camera.name, stamp_ns(message), pixels))

    def _pixels(self, camera: Camera, topic: str, message: Any) -> Pixels:
        """Called in one of the camera's threads. An image that is refused here is left out, and the node goes on."""
        try:
            pixels = (grey_pixels if isinstance(message, msg.Image) else compressed_pixels)(message, topic)
            if pixels.shape[:2] != (camera.height, camera.width):
                raise InputError(
                    f"{topic}: the image is {pixels.shape[1]}x{pixels.shape[0]}, and the rig's {camera.name} is "
                    f"{camera.width}x{camera.height}. Give the calibration for this resolution."
                )
        except InputError as error:
            self.complaints[camera.name] = str(error)
            raise
        self.complaints.pop(camera.name, None)
        return pixels

    def _on_tracks(self, name: str, message: Any) -> None:
        self.heard_at[name] = time.monotonic()
        try:
            tracks = tracks_from(message, name, self.topic(name))
        except InputError as error:
            self.complaints[name] = str(error)
        else:
            self.complaints.pop(name, None)
            self._take(tracks)
