"""A program for the release that makes one object of each public class, given a folder named `recording`."""

import numpy as np

import mimc_vins as m

recording, settings, steps = m.open_recording("recording"), m.Settings(), []
rig = recording.rig()
with m.Odometry(rig, settings) as odometry, m.LiveOdometry(rig, settings) as live:
    odometry.on_step = steps.append
    for measurement in recording.measurements():
        if odometry.feed(measurement) and steps:
            break

state = (0, np.eye(3), np.zeros(3), np.zeros(3))
OBJECTS = {
    "Camera": rig.cameras[0],
    "Estimate": m.Estimate(*state, np.eye(6)),
    "Event": m.Event(0, "imu0", "silent"),
    "Image": m.Image("cam0", 0, np.zeros((32, 32), np.uint8)),
    "Imu": rig.imus[0],
    "ImuSamples": m.ImuSamples("imu0", 0, (0, 0, 0), (0, 0, 9.81)),
    "InertialState": m.InertialState(*state),
    "Lens": rig.cameras[0].lens,
    "LiveOdometry": live,
    "LiveState": m.LiveState(*state, np.eye(6), w_imu=np.zeros(3), twist_covariance=np.eye(6)),
    "Odometry": odometry,
    "Rig": rig,
    "Settings": settings,
    "Tracks": m.Tracks("cam0", 0, [1], [(2.0, 3.0)]),
    # These classes have no public name, but the public API hands out their objects.
    "recording": recording,
    "step": steps[0],
    "truth": recording.truth(),
}
