"""Where the body is among the sensors, while imu0 has never run.

Nothing can then tell a shift of all mountings from none. Left in the state, that doubt leaks into the estimate through
the linearisation. So the first base's mounting is taken as exact, and its doubt is kept aside: as the covariance of a
turn about the body's origin, a shift and a delay. It is added to what is published, and returns when imu0 joins.
"""

import numpy as np

from mimc_vins.filter import layout as at
from mimc_vins.filter.state import State
from mimc_vins.geometry.small import Array

SIZE = at.E_IMU - at.E_MOUNT_R


def set_aside(state: State, base: int, body_imu: int | None) -> None:
    """Before the first clone. The other sensors' priors become relative to the base."""
    first = state.covariance.imu(base) + at.E_MOUNT_R
    to_origin = by_datum(-state.imus[base, at.IMU_MOUNT_P : at.IMU_OFFSET])
    state.datum = to_origin @ state.covariance.block(first, SIZE) @ to_origin.T
    _spread(state, body_imu)
    state.covariance.reset(first, np.zeros(SIZE))


def restore(state: State, body_imu: int | None) -> None:
    _spread(state, body_imu)
    state.datum = None


def doubt(state: State, p_body_sensor: Array) -> Array:
    """What the state leaves out of the covariance of a sensor's rotation, position and time offset."""
    if state.datum is None:
        return np.zeros((SIZE, SIZE))
    J = by_datum(p_body_sensor)
    return J @ state.datum @ J.T


def imu_covariance(state: State, index: int) -> Array:
    """The whole covariance of the errors of an active IMU."""
    P = state.covariance.block(state.covariance.imu(index), at.E_IMU).copy()
    if state.datum is not None:
        P[at.E_MOUNT_R :, at.E_MOUNT_R :] += doubt(state, state.imus[index, at.IMU_MOUNT_P : at.IMU_OFFSET])
    return P


def by_datum(p_body_sensor: Array) -> Array:
    """The Jacobian of a sensor's mounting and offset."""
    J = np.eye(SIZE)
    J[at.E_P : at.E_CLONE, : at.E_P] = np.cross(p_body_sensor, np.eye(3))
    return J


def directions(state: State, body_imu: int | None) -> Array:
    """How the errors of all but the landmarks follow the datum, so that no sensor moves in the world."""
    covariance = state.covariance
    N = np.zeros((covariance.landmarks_at, SIZE))
    for index, row in enumerate(state.imus):
        if index != body_imu:
            N[covariance.imu(index) + at.E_MOUNT_R :][:SIZE] = by_datum(row[at.IMU_MOUNT_P : at.IMU_OFFSET])
    for index, row in enumerate(state.cameras):
        N[covariance.camera(index) :][:SIZE] = by_datum(row[at.P : at.CAMERA_OFFSET])
    clones = [(covariance.clone(index), row) for index, row in enumerate(state.clones[: state.clone_count])]
    for first, row in [(covariance.rest_at, state.rest), *clones]:
        N[first : first + at.E_CLONE, : at.E_CLONE] = -np.kron(np.eye(2), row[: at.P].reshape(3, 3))
        N[first : first + at.E_CLONE, at.E_CLONE] = -row[at.CLONE_RATE :]
    return N


def _spread(state: State, body_imu: int | None) -> None:
    assert state.datum is not None
    N = directions(state, body_imu)
    added = N @ state.datum @ N.T
    state.covariance.block(0, len(N))[:] += 0.5 * (added + added.T)
