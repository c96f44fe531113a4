"""When steps are taken while images are tracked. The test, and no clock, decides how fast the tracker is."""

from concurrent.futures import Future

import numpy as np
import pytest

from mimc_vins import Image, ImuSamples, InertialState, Lens, Odometry, Rig, Tracks
from mimc_vins.odometry.frontend.tracker_thread import Tracked
from mimc_vins.odometry.timing.camera_feed import CALM_AFTER
from mimc_vins.odometry.timing.read_ahead import BACKLOG, LONGEST_LEAD
from mimc_vins.rig import CONSUMER_NOISE, Camera, Imu

PERIOD_NS = 50_000_000
RIG = Rig((Imu("imu0", *CONSUMER_NOISE),), (Camera("cam0", Lens("radtan", (60, 60, 48, 32)), 96, 64, np.eye(4)),))


class Player:
    """Feeds a rig at rest. Its tracker finishes all that it has when it is waited for, or between paced images."""

    def __init__(self):
        self.odometry = Odometry(RIG, start=InertialState(0, np.eye(3), np.zeros(3), np.zeros(3)))
        self.camera, self.count, self.untracked = self.odometry._sequencer.cameras[0], 0, []
        self.camera.tracker.submit, self.camera.wait_for = self.submit, lambda _: self.track()

    def submit(self, image, _):
        self.untracked.append((Future(), image))
        return self.untracked[-1][0]

    def track(self):
        while self.untracked:
            future, image = self.untracked.pop(0)
            future.set_result(Tracked(Tracks("cam0", image.t_ns, [], np.empty((0, 2)))))

    def feed(self, count, paced=False, images=True):
        """Returns the backlog after each period."""
        backlogs = []
        for _ in range(count):
            t_ns, noise = self.count * PERIOD_NS, np.random.default_rng(self.count).normal(0, 1e-3, (2, 10, 3))
            stamps, self.count = t_ns + np.arange(0, PERIOD_NS, PERIOD_NS // 10), self.count + 1
            self.odometry.feed(ImuSamples("imu0", stamps, noise[0], noise[1] + np.array([0, 0, 9.81])))
            if images:
                self.odometry.feed(Image("cam0", t_ns, np.zeros((64, 96), np.uint8)))
            backlogs.append(self.camera.backlog)
            if paced:
                self.track()
        return backlogs


@pytest.fixture
def player():
    player = Player()
    with player.odometry:
        yield player


def test_a_replay_always_leaves_the_tracker_images_to_work_on(player):
    backlogs = player.feed(4 * BACKLOG)[BACKLOG:]
    assert (min(backlogs), max(backlogs)) == (BACKLOG // 2, BACKLOG)


def test_a_live_caller_is_not_held_back_for_long_by_a_rush(player):
    usual = max(player.feed(2 * BACKLOG, paced=True)[BACKLOG:])
    assert usual <= 2
    assert player.feed(2 * BACKLOG)[-1] >= BACKLOG // 2
    assert player.feed(CALM_AFTER + 2, paced=True)[-1] <= usual


def test_steps_go_on_when_a_replayed_camera_falls_silent(player):
    player.feed(2 * BACKLOG)
    player.feed(round(2e9 * LONGEST_LEAD / PERIOD_NS), paced=True, images=False)
    assert player.odometry._sequencer.t > player.count * PERIOD_NS * 1e-9 - LONGEST_LEAD - 0.2
