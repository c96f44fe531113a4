"""Runs mimc's nodes and players as processes, and listens to them, in a network namespace with only a loopback."""

import contextlib
import fcntl
import functools
import json
import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

PATIENCE_S = 300  # enough for a first compile on a busy computer


@functools.cache
def unshare():
    """The command that makes a network namespace here, or None."""
    for command in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
        with contextlib.suppress(OSError):
            if subprocess.run([*command, "true"], capture_output=True, check=False).returncode == 0:
                return command
    return None


def perform(scene, *arguments):
    """Call `scene(stage, *arguments)` in a new process and namespace, and return its result."""
    module = Path(sys.modules[scene.__module__].__file__)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(module.parent), *sys.path]),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": str(1 + os.getpid() % 100),
    }
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "scene"
        file.write_bytes(pickle.dumps((module.stem, scene.__name__, arguments)))
        command = [*unshare(), sys.executable, __file__, file]
        subprocess.run(command, env=environment | {"ROS_LOG_DIR": folder}, check=True)
        return pickle.loads(file.read_bytes())


class Stage:
    def __init__(self, node):
        from rclpy.executors import SingleThreadedExecutor

        self.node, self.processes, self._executor = node, [], SingleThreadedExecutor()
        self._executor.add_node(node)

    def listen(self, kind, topic):
        """A list that fills with each message's time of arrival and the message."""
        heard = []
        self.node.create_subscription(kind, topic, lambda message: heard.append((time.monotonic_ns(), message)), 5000)
        return heard

    def mimc(self, *arguments):
        return self._launch("-m", "mimc_vins", *arguments)

    def play(self, recording, *groups):
        """One player for each group of sensors. They begin together, once each topic has a subscriber."""
        players = [self._launch(Path(__file__).with_name("ros_player.py"), recording, *group) for group in groups]
        for player in players:
            self.until(lambda player=player: _has_spoken(player))
            assert player.stdout.readline() == "ready\n"
        self.wait(1.0)
        for player in players:
            print(time.monotonic_ns() + 100_000_000, file=player.stdin, flush=True)
        return players

    def played(self, player):
        """Wait for a player's end. Returns when it sent each of imu0's stamps."""
        self.until(lambda: _has_spoken(player))
        return {int(stamp): sent_ns for stamp, sent_ns in json.loads(player.stdout.readline()).items()}

    def stop(self, process):
        """Ctrl-C. Returns the exit status and the output."""
        process.send_signal(signal.SIGINT)
        return process.wait(PATIENCE_S), process.stdout.read()

    def wait(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def until(self, condition):
        deadline, next_look = time.monotonic() + PATIENCE_S, 0.0
        while True:
            self._executor.spin_once(timeout_sec=0.05)
            if time.monotonic() > next_look:
                if condition():
                    return
                next_look = time.monotonic() + 0.05
                failed = [process.args for process in self.processes if (process.poll() or 0) > 0]
                assert not failed and next_look < deadline, f"Waited in vain. Failed: {failed}"

    def _launch(self, *arguments):
        command = [sys.executable, *map(str, arguments)]
        self.processes.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        return self.processes[-1]


def trajectory_of(heard):
    """From nav_msgs/Odometry messages."""
    from mimc_vins.measurements import Trajectory
    from mimc_vins.ros.messages import stamp_ns

    poses = [message.pose.pose for _, message in heard]
    return Trajectory(
        np.array([stamp_ns(message) for _, message in heard]),
        np.array([(pose.position.x, pose.position.y, pose.position.z) for pose in poses]),
        np.array([[getattr(pose.orientation, axis) for axis in "xyzw"] for pose in poses]),
    )


def _has_spoken(process):
    return select.select([process.stdout], [], [], 0)[0]


def _inside(file):
    import importlib

    import rclpy

    assert [name for _, name in socket.if_nameindex() if name != "lo" and _flags(name) & 1] == []
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, 0x8914, struct.pack("16sH22x", b"lo", _flags("lo") | 1))  # SIOCSIFFLAGS: up
    module, name, arguments = pickle.loads(file.read_bytes())
    rclpy.init()
    stage = Stage(rclpy.create_node("stage"))
    try:
        file.write_bytes(pickle.dumps(getattr(importlib.import_module(module), name)(stage, *arguments)))
    finally:
        for process in stage.processes:
            process.kill()
        rclpy.shutdown()


def _flags(interface):
    with socket.socket() as any_socket:
        reply = fcntl.ioctl(any_socket, 0x8913, struct.pack("16s24x", interface.encode()))  # SIOCGIFFLAGS
    return struct.unpack_from("H", reply, 16)[0]


if __name__ == "__main__":
    _inside(Path(sys.argv[1]))
