import contextlib
from types import SimpleNamespace

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: pip install 'mimc-vins[ros]'")

from sensor_msgs.msg import Imu

from mimc_vins.ros.messages import stamp_ns, stamped
from mimc_vins.ros.queues import Queue, drain


class Subscription(contextlib.nullcontext):
    """Gives a message for each stamp. At a None, its queue is empty for the moment."""

    msg_type, raw = Imu, False

    def __init__(self, stamps):
        super().__init__()
        self.handle, self.stamps = self, iter(stamps)

    def take_message(self, *_):
        stamp = next(self.stamps, None)
        return None if stamp is None else (stamped(Imu(), stamp, ""), SimpleNamespace())


def drained(first_ns, **sensors):
    handled = []
    queues = [
        Queue(Subscription(stamps), lambda one, name=name: handled.append((name, stamp_ns(one))), offset_ns)
        for name, (stamps, offset_ns) in sensors.items()
    ]
    drain(queues, queues[-1], stamped(Imu(), first_ns, ""))
    return handled


def test_a_backlog_comes_in_the_order_of_the_bodys_clock():
    handled = drained(1015, imu=([10, 20, None, 30, 40], 0), cam=([1035], -1000))
    assert handled == [("imu", 10), ("cam", 1015), ("imu", 20), ("imu", 30), ("cam", 1035), ("imu", 40)]


def test_a_sensor_whose_clock_steps_back_keeps_its_own_order():
    assert [stamp for name, stamp in drained(50, imu=([45, 55], 0), cam=([5, 15], 0)) if name == "cam"] == [50, 5, 15]
