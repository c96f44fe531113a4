"""Each fast kernel against a plain reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mimc_vins.filter.inputs import Frame, ImuHistory
from mimc_vins.filter.models.propagation import propagate
from mimc_vins.filter.state import blocks
from mimc_vins.filter.state.blocks import Block, Landmark, Layout
from mimc_vins.filter.state.covariance import Covariance
from mimc_vins.filter.state.rows import LandmarkJacobians, Rows, chi2_quantile
from mimc_vins.filter.updates import msckf
from mimc_vins.filter.updates.feature_database import FeatureDatabase
from mimc_vins.filter.updates.feature_rows import RESIDUAL
from mimc_vins.jit import kernel
from mimc_vins.rig import Imu

seeds = st.integers(0, 1000)
nullspace_project = kernel(msckf.nullspace_project)


def random_covariance(rng, landmarks=3):
    covariance = Covariance(Layout(1, 1, 3, landmarks + 1, ()))
    covariance.size = covariance.layout.size(landmarks)
    root = rng.normal(size=(covariance.size, covariance.size))
    covariance.of(Block(0, covariance.size))[:] = root @ root.T
    return covariance, root @ root.T


@given(seeds, st.integers(1, 130), st.sampled_from([0, 3, 20]))
def test_the_update_is_kalmans(seed, count, landmarks):
    """In a mild update, landmarks' columns are summed in single precision."""
    rng, slack = np.random.default_rng(seed), 1e4 if landmarks else 1.0
    covariance, P = random_covariance(rng, landmarks)
    layout, H = covariance.layout, np.zeros((count, len(P)))
    jacobians = {block: rng.normal(size=(count, block.size)) for block in (layout.clones[2], layout.cameras[0].all)}
    sparse = LandmarkJacobians(rng.normal(size=(count, 3)), rng.choice([-1, 0, 2] if landmarks else [-1], count))
    rows = Rows(rng.normal(size=count), jacobians, landmarks=sparse)
    for block, J in jacobians.items():
        H[:, block.span] = J
    for k in np.flatnonzero(sparse.indices >= 0):
        H[k, layout.landmarks[sparse.indices[k]].span] = sparse.J[k]
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.eye(count))
    correction, distance = covariance.update(rows)
    np.testing.assert_allclose(correction, gain @ rows.residual, atol=1e-8 * slack)
    assert distance == pytest.approx(
        rows.residual @ np.linalg.solve(H @ P @ H.T + np.eye(count), rows.residual), 1e-5 if landmarks else 1e-6
    )
    np.testing.assert_allclose(covariance.of(Block(0, len(P))), P - gain @ H @ P, atol=1e-7 * slack)


@given(seeds)
def test_single_precision_leaves_the_variance_between_two_nearly_equal_clones(seed):
    rng = np.random.default_rng(seed)
    covariance, _ = random_covariance(rng, landmarks=20)
    layout, size = covariance.layout, covariance.size
    root, (older, newer) = rng.normal(size=(size, 2 * size)) / (2 * size) ** 0.5, layout.clones[1:]
    root[newer.span] = root[older.span] + 3e-5 * rng.normal(size=(6, 2 * size)) / (2 * size) ** 0.5
    covariance.of(Block(0, size))[:] = P = root @ root.T
    difference, H = np.zeros((6, size)), np.zeros((120, size))
    difference[:, newer.span], difference[:, older.span] = np.eye(6), -np.eye(6)
    J, sparse = 0.1 * rng.normal(size=(120, 6)), LandmarkJacobians(0.3 * rng.normal(size=(120, 3)), np.arange(120) // 6)
    H[:, newer.span] = J
    for k in range(120):
        H[k, layout.landmarks[k // 6].span] = sparse.J[k]
    covariance.update(Rows(np.zeros(120), {newer: J}, landmarks=sparse))
    found, expected = covariance.of(Block(0, size)), P - P @ H.T @ np.linalg.solve(H @ P @ H.T + np.eye(120), H @ P)
    np.testing.assert_allclose(*(np.diag(difference @ one @ difference.T) for one in (found, expected)), rtol=0.01)
    assert np.linalg.eigvalsh(found).min() > 0.0
    assert 1e-10 < np.abs(found - expected).max() < 1e-6


@pytest.mark.parametrize("damage", [-1e6, np.nan])
def test_an_update_of_a_broken_covariance_changes_nothing(damage):
    covariance, _ = random_covariance(np.random.default_rng(0))
    covariance.P[0, 0] = damage
    before = covariance.P.copy()
    assert covariance.update(Rows(np.ones(1), {Block(0, 2): np.ones((1, 2))}))[1] == np.inf
    np.testing.assert_array_equal(covariance.P, before)
    assert not covariance.is_sound()


@given(seeds, st.integers(0, 30))
def test_assigning_is_a_linear_map(seed, target):
    rng = np.random.default_rng(seed)
    covariance, P = random_covariance(rng)
    J, A, noise = rng.normal(size=(6, 15)), np.eye(len(P)), np.zeros_like(P)
    A[target : target + 6] = 0
    A[target : target + 6, 4:19] = J
    noise[target : target + 6, target : target + 6] = 2 * np.eye(6)
    covariance.assign(Block(target, 6), {Block(10, 9): J[:, 6:], Block(4, 6): J[:, :6]}, 2 * np.eye(6))
    np.testing.assert_allclose(covariance.of(Block(0, len(P))), A @ P @ A.T + noise, atol=1e-9)


def test_marginalising_keeps_the_rest():
    covariance, P = random_covariance(np.random.default_rng(0))
    covariance.marginalise(True, np.array([0, 2]))
    before, after = np.r_[:62, 68:83, 86:89], np.r_[:74, 80:86]
    assert covariance.size == 86
    np.testing.assert_array_equal(covariance.P[np.ix_(after, after)], P[np.ix_(before, before)])


@given(seeds, st.integers(4, 20))
def test_the_null_space_projection_is_orthogonal_and_frees_the_lower_rows_of_the_feature(seed, count):
    rows = np.random.default_rng(seed).normal(size=(count, 28))
    before = rows.T @ rows
    nullspace_project(rows)
    np.testing.assert_allclose(rows.T @ rows, before, atol=1e-10)
    np.testing.assert_allclose(np.tril(rows[:, :RESIDUAL], -1), 0, atol=1e-12)


@pytest.mark.parametrize("dof", [1, 2, 6, 21, 100])
def test_the_chi_square_quantile(dof):
    assert chi2_quantile(dof, stats.norm.ppf(0.99)) == pytest.approx(stats.chi2.ppf(0.99, dof), rel=0.01)


def test_process_noise_is_the_spread_of_noisy_integrations():
    rng, imu, rate = np.random.default_rng(0), Imu("imu0", 2e-2, 3e-2, 5e-2, 2e-1), 400
    times, steady = np.arange(81) / rate, np.array([0.2, -0.1, 0.3, 1.0, -2.0, 9.0])

    def integrate(readings):
        history, row = ImuHistory(imu), blocks.Imu.zero()
        history.extend(times, readings)
        row.R, row.noise = np.eye(3), (imu.gyro_noise, imu.accel_noise, imu.gyro_walk, imu.accel_walk)
        return row, propagate(row, history, times[-1], 9.81)[1]

    reference, Q = integrate(np.tile(steady, (81, 1)))
    errors = []
    for _ in range(2000):
        biases = np.cumsum(rng.normal(size=(81, 6)), axis=0) * np.repeat([imu.gyro_walk, imu.accel_walk], 3) / rate**0.5
        white = rng.normal(size=(81, 6)) * np.repeat([imu.gyro_noise, imu.accel_noise], 3) * rate**0.5
        row = integrate(steady + biases + white)[0]
        turn = reference.R @ row.R.T
        errors.append([turn[2, 1], turn[0, 2], turn[1, 0], *(reference.p - row.p), *(reference.v - row.v), *biases[-1]])
    scale = np.sqrt(np.outer(Q.diagonal(), Q.diagonal()))
    np.testing.assert_allclose(np.cov(np.transpose(errors)) / scale, Q / scale, atol=0.1)


@given(seeds)
def test_the_feature_database_is_a_dictionary_of_lists(seed):
    rng = np.random.default_rng(seed)
    database, reference, stamp = FeatureDatabase(np.arange(2)), {}, 0
    for _ in range(6):
        frames = []
        for camera in rng.integers(0, 2, rng.integers(0, 4)):
            ids, stamp = rng.permutation(np.arange(-3, 9))[: rng.integers(0, 9)], stamp + 1
            frames.append(Frame(int(camera), float(stamp), ids, np.column_stack([ids, np.full(len(ids), stamp)]) * 1.0))
            for number in ids:
                reference.setdefault((camera, number), []).append(stamp)
        database.add(frames)
        expiring = min(1, len(database.frame_stamps))
        found = {}
        for track in database.tracks(expiring, Landmark.table(0)):
            own = database.entries[track["first"] :][: track["count"]]
            key = own["group"][0], own["id"][0]
            found[key] = database.frame_stamps[own["frame"]].tolist()
            assert own[["u", "v"]].tolist() == [(key[1], t) for t in found[key]]
            if rng.random() < 0.3:
                own["used"] = True
                assert reference.pop(key) == found.pop(key)
        assert found == {key: stamps for key, stamps in reference.items() if stamps}
        gone = database.frame_stamps[:expiring].tolist()
        reference = {key: [t for t in stamps if t not in gone] for key, stamps in reference.items()}
