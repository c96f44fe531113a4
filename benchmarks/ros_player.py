"""Publishes some of a recording's sensors over ROS 2 at their true pace, as drivers would.

It prints "ready", reads the monotonic time in ns at which the recording begins, and at the end prints, as JSON, when
each of imu0's samples was sent.
"""

import argparse
import array
import json
import sys
import time

import cv2
import rclpy
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs import msg

from mimc_vins import ImuSamples, open_recording
from mimc_vins.ros.messages import stamped


def imu_messages(samples):
    for t_ns, gyro, accel in zip(samples.t_ns.tolist(), samples.gyro.tolist(), samples.accel.tolist(), strict=True):
        message = stamped(msg.Imu(), t_ns, samples.sensor)
        w, a = message.angular_velocity, message.linear_acceleration
        (w.x, w.y, w.z), (a.x, a.y, a.z) = gyro, accel
        yield t_ns, samples.sensor, message


def image_message(image, compressed):
    pixels = image.pixels()
    if compressed:
        message = msg.CompressedImage(format="png", data=array.array("B", cv2.imencode(".png", pixels)[1].tobytes()))
    else:
        height, width = pixels.shape
        data = array.array("B", pixels.tobytes())
        message = msg.Image(height=height, width=width, step=width, encoding="mono8", data=data)
    return image.t_ns, image.sensor, stamped(message, image.t_ns, image.sensor)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument("sensors", nargs="+", help="such as imu0, cam0 or cam1/compressed")
    arguments = parser.parse_args()
    recording, messages, topics = open_recording(arguments.recording), [], {}
    for name, _, compressed in (sensor.partition("/") for sensor in arguments.sensors):
        for one in recording.measurements([name]):
            messages += imu_messages(one) if isinstance(one, ImuSamples) else [image_message(one, compressed)]
        topics[name] = (
            type(messages[-1][2]),
            f"/{name}{'/image_raw' * ('cam' in name)}{'/compressed' * bool(compressed)}",
        )
    messages.sort(key=lambda entry: entry[0])

    rclpy.init()
    node = rclpy.create_node(f"player_{'_'.join(topics)}")
    publishers = {name: node.create_publisher(*topic, qos_profile_sensor_data) for name, topic in topics.items()}
    while not all(publisher.get_subscription_count() for publisher in publishers.values()):
        time.sleep(0.05)
    print("ready", flush=True)
    to_wall_ns, sent = int(sys.stdin.readline()) - min(first for first, _ in recording.spans_ns.values()), {}
    for t_ns, name, message in messages:
        time.sleep(max(0, t_ns + to_wall_ns - time.monotonic_ns()) * 1e-9)
        if name == "imu0":
            sent[t_ns] = time.monotonic_ns()
        publishers[name].publish(message)
    print(json.dumps(sent), flush=True)


if __name__ == "__main__":
    main()
