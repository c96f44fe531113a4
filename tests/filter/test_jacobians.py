import copy

import numpy as np
import pytest
from differences import numerical_jacobian, row_error

from mimc_vins.filter import forecast, landmarks, rigid_body, scales, sightings, standstill
from mimc_vins.filter import layout as at
from mimc_vins.filter.frame_poses import frame_poses, middle_time
from mimc_vins.filter.propagation import propagate
from mimc_vins.settings import FilterSettings


def moved(state, error):
    other = copy.copy(state)
    for name in ("imus", "rest", "cameras", "clones", "landmarks"):
        setattr(other, name, getattr(state, name).copy())
    other.correct(np.r_[error, np.zeros(state.covariance.size - len(error))])
    return other


def assert_close(J, expected, tolerance):
    """Each column within a share of its own size, so that small columns are checked too."""
    sizes = np.maximum(np.abs(expected).max(axis=0), 1e-3 * np.abs(expected).max())
    errors = np.abs(J - expected).max(axis=0) / sizes
    assert {column: float(error) for column, error in enumerate(errors) if not error < tolerance} == {}


def fresh_clone(estimator):
    """Make the newest clone the base IMU's pose exactly, as it is within a step."""
    state = estimator.state
    rigid_body.body_pose(state.imus[0], state.times[-1], state.clones[state.clone_count - 1])
    return state


def test_propagation(estimator):
    state, history = estimator.state, estimator.histories[0]
    state.imus[0, at.IMU_TIME] -= 0.4013
    end = state.imus[0, at.IMU_TIME] + 0.3
    reference = state.imus[0].copy()
    Phi, _ = propagate(reference, history, end, 9.81)

    def after(error):
        imu = moved(state, error).imus[0]
        propagate(imu, history, end, 9.81)
        return row_error(imu, reference, at.E_MOTION)

    assert_close(Phi, numerical_jacobian(after, at.E_MOTION), 1e-5)


def test_twist(estimator):
    state, gyro = estimator.state, np.array([0.5, -1.0, 0.8])
    first = state.covariance.imu(1)

    def twist(error):
        return forecast.body_twist(moved(state, np.r_[np.zeros(first), error]).imus[1], gyro)[0]

    assert_close(forecast.body_twist(state.imus[1], gyro)[1], numerical_jacobian(twist, at.E_IMU), 1e-5)


def test_propagation_by_the_scales(estimator):
    imu, history = estimator.state.imus[0], estimator.histories[0]
    imu[at.IMU_TIME] -= 0.4013
    imu[at.IMU_SCALES :] = np.random.default_rng(0).normal(0, 0.01, at.E_SCALES)
    end = imu[at.IMU_TIME] + 0.3

    def after(error):
        row = imu.copy()
        row[at.IMU_SCALES :] += error
        propagate(row, history, end, 9.81)
        return row

    reference = after(0.0)
    expected = numerical_jacobian(lambda error: row_error(after(error), reference, at.E_MOTION), at.E_SCALES)
    assert_close(scales.by_scales(imu, history, end), expected, 1e-4)


def test_the_body_pose_of_an_auxiliary_imu(estimator):
    state, reference = estimator.state, np.empty(at.CLONE_ROW)
    t = state.imus[1, at.IMU_TIME] + state.imus[1, at.IMU_OFFSET]
    J = rigid_body.body_pose(state.imus[1], t, reference)

    def pose(error):
        row = np.empty(at.CLONE_ROW)
        rigid_body.body_pose(moved(state, np.r_[np.zeros(at.E_IMU), error]).imus[1], t, row)
        return row_error(row, reference, at.E_CLONE)

    assert_close(J, numerical_jacobian(pose, at.E_IMU), 1e-6)


def test_the_rigid_body_constraint(estimator):
    state = fresh_clone(estimator)
    H = rigid_body.constraint_rows(state, [1, 2]).H
    expected = numerical_jacobian(lambda e: -rigid_body.constraint_rows(moved(state, e), [1, 2]).residual, H.shape[1])
    assert_close(H, expected, 5e-3)


def test_a_joining_imu_meets_the_constraint_in_mean_and_covariance(estimator):
    state = fresh_clone(estimator)
    state.covariance.reset(state.covariance.imu(2) + at.E_MOUNT_R, np.full(7, 0.01))
    rigid_body.join(state, 2, 0, np.full(6, 0.1))
    rows = rigid_body.constraint_rows(state, [2])
    np.testing.assert_allclose(rows.residual, 0, atol=1e-8)
    np.testing.assert_allclose(rows.H @ state.covariance.block(0, rows.H.shape[1]) @ rows.H.T, 0, atol=1e-8)
    assert (state.covariance.sigmas(state.covariance.imu(2), 6) > 0.01).all()


def test_a_joining_imus_velocity(estimator):
    state = fresh_clone(estimator)
    state.covariance.reset(0, np.ones(state.covariance.size))
    rigid_body.join(state, 2, 0, np.full(6, 0.1))
    J = state.covariance.P[state.covariance.imu(2) + at.E_V :][:3, : at.E_MOTION]

    def velocity(error):
        """The base's, plus their difference turned with the base."""
        leader, before = moved(state, error).imus[0], state.imus[0]
        turn = leader[:9].reshape(3, 3) @ before[:9].reshape(3, 3).T
        return leader[at.IMU_V :][:3] + turn @ (state.imus[2] - before)[at.IMU_V :][:3]

    assert_close(J, numerical_jacobian(velocity, at.E_MOTION), 1e-6)


@pytest.mark.parametrize("order", [1, 3, 5, 7])
@pytest.mark.parametrize("camera", [0, 2])
def test_a_landmarks_pixels(estimator, order, camera):
    """Through the anchor, the interpolation, the rolling shutter, the mounting and the lens."""
    state, covariance = estimator.state, estimator.state.covariance
    index = int(np.flatnonzero(state.tags[: state.landmark_count, at.TAG_GROUP] == camera)[0])
    anchor = state.tags[index, at.TAG_ANCHOR]
    stamps = state.times[-1] - np.array([0.43, 0.27, 0.06]) - middle_time(state.cameras[camera], 0.0)
    columns = sightings.STATE + at.E_CAMERA * np.arange(3)

    def rows_at(state):
        settings = FilterSettings(interpolation_order=order)
        poses = frame_poses(state, 0, estimator.histories[0], np.full(3, camera), stamps, settings)
        seen, feature = np.empty((3, sightings.ROW)), np.empty(at.FEATURE_ROW)
        for frame, v in enumerate((15.0, 200.0, 470.0)):
            sightings.place(seen[frame], frame, 300.0, v, poses, state.cameras)
        seen[:, sightings.WEIGHT] = 1.0
        landmarks.from_anchor(state.landmarks[index], state.clones[anchor], feature)
        rows = np.zeros((6, sightings.STATE + covariance.landmarks_at - covariance.cameras_at))
        assert sightings.fill_rows(rows, seen, feature, (anchor, camera), poses, state.cameras, state.clones, columns)
        return rows

    visual = np.r_[covariance.landmark(index) + np.arange(3), covariance.cameras_at : covariance.landmarks_at]
    expected = numerical_jacobian(
        lambda e: -rows_at(moved(state, e))[:, sightings.RESIDUAL], covariance.size, columns=visual
    )
    assert_close(np.delete(rows_at(state), sightings.RESIDUAL, axis=1), expected[:, visual], 5e-3)


def test_moving_an_anchor(estimator):
    state, covariance = estimator.state, estimator.state.covariance
    camera = state.tags[0, at.TAG_CAMERA]
    state.landmarks[1], state.tags[1] = state.landmarks[0], state.tags[0]
    state.tags[:2, at.TAG_ANCHOR] = 0, 5
    J = landmarks.change_anchor(state.landmarks[1], state.clones[0], state.clones[5], state.cameras[camera])
    blocks = (
        (covariance.clone(0), 6),
        (covariance.clone(5), 6),
        (covariance.camera(camera), 7),
        (covariance.landmark(0), 3),
    )
    columns = np.concatenate([first + np.arange(size) for first, size in blocks])

    def parameters(error):
        """Of the point that the old anchor holds, in the view that the new anchor holds."""
        other, point, view = moved(state, error), np.empty(at.FEATURE_ROW), np.empty(at.FEATURE_ROW)
        landmarks.from_anchor(other.landmarks[0], other.clones[0], point)
        landmarks.from_anchor(other.landmarks[1], other.clones[5], view)
        ray = np.array(sightings.ray(point, tuple(view[at.FEATURE_CENTRE :])))
        x, y, z = view[at.FEATURE_VIEW : at.FEATURE_CENTRE].reshape(3, 3) @ ray
        return np.array([x, y, point[at.FEATURE_RHO]]) / z

    assert_close(J, numerical_jacobian(parameters, covariance.size, columns=columns)[:, columns], 1e-6)


def test_standing_still(estimator):
    state = estimator.state
    state.rest[:] = state.clones[state.clone_count - 1]
    rows = standstill.held_rows(state, 1e-3, 2e-3)
    expected = numerical_jacobian(
        lambda e: -standstill.held_rows(moved(state, np.r_[np.zeros(rows.first), e]), 1e-3, 2e-3).residual,
        rows.H.shape[1],
    )
    assert_close(rows.H, expected, 1e-6)
