"""Runs the odometry on simulated recordings."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mimc_vins import Estimate, Event, Odometry, Settings
from mimc_vins.evaluation.metrics import absolute_error, pair
from mimc_vins.measurements import Trajectory
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation


class Run(NamedTuple):
    simulation: Simulation
    odometry: Odometry
    estimates: list
    events: list

    @property
    def pairs(self):
        return pair(Trajectory.of(self.estimates), self.simulation.truth())

    @property
    def error(self):
        return absolute_error(self.pairs)

    @property
    def times(self):
        return (np.array([estimate.t_ns for estimate in self.estimates]) - self.simulation.start_ns) * 1e-9

    @property
    def happenings(self):
        return [(event.sensor, event.kind) for event in self.events]


@functools.cache
def simulate(**scenario):
    simulation = Simulation(Scenario().changed(scenario))
    return simulation, list(simulation.measurements())


def true_start(simulation, t=0.05):
    return simulation.truth().state_from(simulation.start_ns + round(t * 1e9))


def feed_all(odometry, measurements):
    outputs = [output for measurement in measurements for output in odometry.feed(measurement)] + odometry.finish()
    return [o for o in outputs if isinstance(o, Estimate)], [o for o in outputs if isinstance(o, Event)]


def run(settings=None, from_truth=True, edit=None, sensors=None, **scenario):
    """Simulate and track. `edit` may change the list of measurements."""
    simulation, measurements = simulate(**scenario)
    rig = simulation.spoiled_rig.select(sensors or simulation.spoiled_rig.names)
    measurements = [measurement for measurement in measurements if measurement.sensor in rig.names]
    odometry = Odometry(rig, Settings().changed(settings or {}), true_start(simulation) if from_truth else None)
    return Run(simulation, odometry, *feed_all(odometry, edit(measurements) if edit else measurements))


def degrees_between(A, B):
    return np.degrees(Rotation.from_matrix(A[:3, :3] @ B[:3, :3].T).magnitude())


def wobble(t, speed=1.0):
    return np.sin(np.outer(speed * t, [1.3, 1.7, 2.1]) + np.arange(3))


def path_file(tmp_path, duration_s, lively_s, velocity=(0, 0, 0), tremor=0.0):
    """Lively motion that dies away, on top of a steady velocity and a tremor."""
    t = np.arange(0, duration_s + 0.2, 0.05)
    fade = np.clip((lively_s - t) / 2, 0, 1)[:, None]
    size = 0.35 * fade**2 * (3 - 2 * fade) + tremor
    R = Rotation.from_rotvec(size * wobble(t, 1.2)) * Rotation.from_euler("y", 90, degrees=True)
    np.savetxt(
        tmp_path / "path.txt", np.c_[t + 1000, size * wobble(t) + np.outer(t, velocity), R.as_quat()], fmt="%.9f"
    )
    return str(tmp_path / "path.txt")
