import copy

import numpy as np
import pytest
from differences import motion_error, numerical_jacobian, pose_error

from mimc_vins.filter.models import inverse_depth, rigid_body
from mimc_vins.filter.models.imu_intrinsics import intrinsics_jacobian
from mimc_vins.filter.models.interpolation import frame_poses
from mimc_vins.filter.models.propagation import propagate
from mimc_vins.filter.models.reprojection import Observation, observe
from mimc_vins.filter.models.zero_motion import zero_motion_rows
from mimc_vins.filter.state.blocks import Block, Clone, columns_of
from mimc_vins.filter.state.rows import dense
from mimc_vins.filter.state.state import State
from mimc_vins.filter.updates import multi_imu
from mimc_vins.filter.updates.feature_rows import RESIDUAL, STATE, fill_rows, row_layout
from mimc_vins.records import copied
from mimc_vins.settings import FilterSettings


def by_blocks(function, state, *blocks):
    """The Jacobian of a function of the state by some blocks, side by side."""
    columns = columns_of(*blocks)

    def moved(change):
        other, error = copy.copy(state), np.zeros(state.covariance.size)
        for name in ("imus", "_zupt_pose", "cameras", "clones", "landmarks"):
            setattr(other, name, copied(getattr(state, name)))
        error[columns] = change
        other.correct(error)
        return function(other)

    return numerical_jacobian(moved, len(columns))


def assert_close(J, expected, tolerance):
    """Each column within a share of its own size, so that small columns are checked too."""
    assert J.shape == expected.shape
    sizes = np.maximum(np.abs(expected).max(axis=0), 1e-3 * np.abs(expected).max())
    errors = np.abs(J - expected).max(axis=0) / sizes
    assert {column: float(error) for column, error in enumerate(errors) if not error < tolerance} == {}


def assert_rows_close(rows_of, state, tolerance):
    """Over every column up to the last block, so that a block which is left out shows too."""
    H, block = dense(rows_of(state).jacobians)
    expected = by_blocks(lambda other: -rows_of(other).residual, state, Block(0, block.stop))
    assert_close(np.pad(H, [(0, 0), (block.first, 0)]), expected, tolerance)


def fresh_clone(estimator):
    """Make the newest clone the base IMU's pose exactly, as it is within a step."""
    state = estimator.state
    rigid_body.clone_body_pose(state.imus[0], state.times[-1], state.clones[state.newest])
    return state


def rejoin(estimator, imu):
    estimator.active.remove(imu)
    estimator._add_imus([imu])


def test_propagation(estimator):
    state, history = estimator.state, estimator.histories[0]
    state.imus[0].t -= 0.4013
    end, reference = state.imus[0].t + 0.3, state.imus[0].copied()
    Phi, _ = propagate(reference, history, end, 9.81)

    def after(state):
        propagate(state.imus[0], history, end, 9.81)
        return motion_error(state.imus[0], reference)

    assert_close(Phi, by_blocks(after, state, state.errors.imus[0].motion), 1e-5)


def test_twist(estimator):
    state, gyro = estimator.state, np.array([0.5, -1.0, 0.8])
    expected = by_blocks(lambda other: rigid_body.body_twist(other.imus[1], gyro)[0], state, state.errors.imus[1].all)
    assert_close(rigid_body.body_twist(state.imus[1], gyro)[1], expected, 1e-5)


def test_propagation_by_the_intrinsics(estimator):
    state, history = State(1, 1, 1, 0), estimator.histories[0]
    intrinsics, error = state.errors.imus[0].intrinsics, np.zeros(state.covariance.size)
    state.imus[0], error[intrinsics.span] = estimator.state.imus[0], np.random.default_rng(0).normal(0, 0.01, 15)
    state.correct(error)
    state.imus[0].t -= 0.4013
    end, reference = state.imus[0].t + 0.3, state.imus[0].copied()
    propagate(reference, history, end, 9.81)

    def after(state):
        propagate(state.imus[0], history, end, 9.81)
        return motion_error(state.imus[0], reference)

    state.imus[0].jacobian_readings = 1e3  # so that every mean reading is significant
    assert_close(intrinsics_jacobian(state.imus[0], history, end), by_blocks(after, state, intrinsics), 1e-4)


def test_the_body_pose_of_an_auxiliary_imu(estimator):
    state, reference = estimator.state, Clone.zero()
    t = state.imus[1].t + state.imus[1].extrinsics.time_offset
    J = rigid_body.clone_body_pose(state.imus[1], t, reference)

    def pose(state):
        clone = Clone.zero()
        rigid_body.clone_body_pose(state.imus[1], t, clone)
        return pose_error(clone, reference)

    assert_close(J, by_blocks(pose, state, state.errors.imus[1].all), 1e-6)


def test_the_rigid_body_constraint(estimator):
    assert_rows_close(lambda state: multi_imu.constraint_rows(state, [1, 2]), fresh_clone(estimator), 5e-3)


def test_a_joining_imu_meets_the_constraint_in_mean_and_covariance(estimator):
    state = fresh_clone(estimator)
    state.covariance.reset(state.errors.imus[2].extrinsics, 0.01)
    rejoin(estimator, 2)
    rows = multi_imu.constraint_rows(state, [2])
    H, block = dense(rows.jacobians)
    np.testing.assert_allclose(rows.residual, 0, atol=1e-8)
    np.testing.assert_allclose(H @ state.covariance.of(block) @ H.T, 0, atol=1e-8)
    assert (state.covariance.sigmas(state.errors.imus[2].pose) > 0.01).all()


def test_a_joining_imus_velocity(estimator):
    state = fresh_clone(estimator)
    base, joined = state.errors.imus[0], state.errors.imus[2]
    state.covariance.reset(Block(0, state.covariance.size), 1.0)
    rejoin(estimator, 2)

    def velocity(other):
        """The base's, plus their difference turned with the base."""
        before = state.imus[0]
        return other.imus[0].v + other.imus[0].R @ before.R.T @ (state.imus[2].v - before.v)

    J = state.covariance.P[joined.velocity.span, base.motion.span]
    assert_close(J, by_blocks(velocity, state, base.motion), 1e-6)


@pytest.mark.parametrize("order", [1, 3, 5, 7])
@pytest.mark.parametrize("camera", [0, 2])
def test_a_landmarks_pixels(estimator, order, camera):
    """Through the anchor, the interpolation, the rolling shutter, the extrinsics, the lens and its residual."""
    state, errors = estimator.state, estimator.state.errors
    index = int(np.flatnonzero(state.landmarks["group"][: state.landmark_count] == camera)[0])
    anchor, state.cameras["lens_residual"] = state.landmarks[index].anchor_clone, (-3.0, 2.0)
    stamps = state.times[-1] - np.array([0.43, 0.27, 0.06]) - state.camera_shifts[camera]
    layout = row_layout(0b111, errors.columns.cameras, errors.columns.clones)

    def rows_at(state):
        settings = FilterSettings(interpolation_order=order)
        poses = frame_poses(state, 0, estimator.histories[0], np.full(3, camera), stamps, settings)
        seen, feature = Observation.table(3), state.landmarks[index].feature.copied()
        for frame, v in enumerate((15.0, 200.0, 470.0)):
            observe(seen[frame], 300.0, v, frame, poses.frames[frame], state.cameras[camera])
        seen["weight"] = 1.0
        inverse_depth.to_world(feature, state.clones[anchor])
        rows = np.zeros((6, STATE + errors.visual.size))
        assert fill_rows(rows, layout, seen, feature, (anchor, camera), True, poses, state.cameras, state.clones)
        return rows

    expected = by_blocks(lambda other: -rows_at(other)[:, RESIDUAL], state, errors.landmarks[index], errors.visual)
    assert_close(np.delete(rows_at(state), RESIDUAL, axis=1), expected, 5e-3)


def test_changing_an_anchor(estimator):
    state, errors = estimator.state, estimator.state.errors
    camera, state.landmarks[1] = state.landmarks[0].anchor_camera, state.landmarks[0]
    state.landmarks["anchor_clone"][:2] = 0, 5
    J = inverse_depth.change_anchor(state.landmarks[1].feature, state.clones[0], state.clones[5], state.cameras[camera])

    def parameters(other):
        """Of the point that the old anchor holds, along the axes that the new anchor holds."""
        point, view = other.landmarks[0].feature, other.landmarks[1].feature
        inverse_depth.to_world(point, other.clones[0])
        inverse_depth.to_world(view, other.clones[5])
        x, y, z = view.axes @ inverse_depth.ray(point, tuple(view.origin))
        return np.array([x, y, point.rho]) / z

    blocks = errors.clones[0], errors.clones[5], errors.cameras[camera].extrinsics, errors.landmarks[0]
    assert_close(J, by_blocks(parameters, state, *blocks), 1e-6)


def test_the_zupt(estimator):
    estimator.state.clone_zupt_pose(estimator.state.newest)
    assert_rows_close(lambda state: zero_motion_rows(state, 1e-3, 2e-3), estimator.state, 1e-6)
