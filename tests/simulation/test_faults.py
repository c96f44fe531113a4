import math
import pickle
from itertools import combinations

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mimc_vins.errors import InputError
from mimc_vins.geometry.se3 import invert
from mimc_vins.jobs.monitor import JobMonitor
from mimc_vins.jobs.simulate import write_simulation
from mimc_vins.simulation.faults import CAMERA_KINDS, IMU_KINDS, SIZES
from mimc_vins.simulation.movers import path_past
from mimc_vins.simulation.renderer import Renderer
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation

SAMPLES, FRAMES = slice(400, 800), slice(10, 20)  # from 1 s to 2 s
EXACT = {"pixel_noise": 0, "readouts_s": 0.03, "features": 60}
IMAGES = {"images": True, "resolution": "160x120"}


def simulated(faults=(), **changes):
    return Simulation(Scenario(duration_s=3).changed({"faults": faults} | changes))


def sent(simulation, name="cam0"):
    return [m for m in simulation.measurements() if m.sensor == name]


def readings(simulation):
    return np.vstack([np.hstack([m.gyro, m.accel]) for m in sent(simulation, "imu0")])


def images(faults=()):
    return np.array([m.pixels() for m in sent(simulated(faults, **IMAGES))], float)


def ids(frames):
    return {number for frame in frames for number in frame.ids.tolist()}


def worst_miss(simulation, frames, spline, camera_at):
    """How far, in metres, the rays of any one track miss their common point."""
    rows = []
    for frame in frames:
        t_s = (frame.t_ns - simulation.start_ns) / 1e9 + simulation.true_rig.cameras[0].time_offset_s
        camera = camera_at(t_s)
        T = invert(camera.T_cam_body)
        R, p, *_ = spline.motion(t_s + camera.readout_s * frame.uv[:, 1] / camera.height)
        rays = np.einsum("nij,nj->ni", R @ T[:3, :3], camera.lens.unproject(frame.uv))
        rows.append((frame.ids, p + R @ T[:3, 3], np.eye(3) - rays[:, :, None] * rays[:, None]))
    numbers, centres, across = map(np.concatenate, zip(*rows, strict=True))
    misses = []
    for number in np.unique(numbers):
        A, c = across[numbers == number], centres[numbers == number]
        if len(c) >= 4:
            point = np.linalg.solve(A.sum(axis=0), np.einsum("nij,nj->i", A, c))
            misses.append(np.abs(np.einsum("nij,nj->ni", A, point - c)).max())
    return max(misses)


@pytest.mark.parametrize("kind", ["freeze", "saturate", "nan", "bias", "gyro_bias", "accel_bias"])
def test_an_imu_lies_only_in_the_span(kind):
    differs = (readings(simulated(f"imu0:{kind}@1:2")) != readings(simulated())).any(axis=1)
    assert np.flatnonzero(differs).tolist() == list(range(400, 800))


def test_an_imu_freezes_saturates_and_sends_nan():
    sound = readings(simulated())
    assert (readings(simulated("imu0:freeze@1:2"))[SAMPLES] == sound[399]).all()
    assert np.isnan(readings(simulated("imu0:nan@1:2"))[SAMPLES]).all()
    clipped = readings(simulated("imu0:saturate@1:2"))[SAMPLES]
    for part, true in zip(np.hsplit(clipped, 2), np.hsplit(sound[SAMPLES], 2), strict=True):
        limit = np.abs(part).max()
        assert (part == true.clip(-limit, limit)).all()
        assert (part != true).any(axis=1).mean() > 0.5


@pytest.mark.parametrize(("kind", "jumps"), [("bias", (0.1, 1)), ("gyro_bias", (0.1, 0)), ("accel_bias", (0, 0.1))])
def test_a_bias_jumps_by_its_size(kind, jumps):
    error = (readings(simulated(f"imu0:{kind}=0.1@1:2")) - readings(simulated()))[SAMPLES]
    assert np.ptp(error, axis=0).max() < 1e-12
    np.testing.assert_allclose(np.linalg.norm(error[0].reshape(2, 3), axis=1), jumps)


@pytest.mark.parametrize("size", [0.25, -0.25, 4e9, -4e9])
def test_a_clock_jump_changes_stamps_but_not_the_order(size):
    sound, faulty = simulated(), simulated(f"imu0:clock={size}@1:2")
    assert [m.sensor for m in faulty.measurements()] == [m.sensor for m in sound.measurements()]
    true, stamps = (np.hstack([m.t_ns for m in sent(simulation, "imu0")]) for simulation in (sound, faulty))
    assert (stamps - true).tolist() == [0] * 400 + [int(size * 1e9)] * 400 + [0] * 401
    assert [faulty.rig_at(t_s).imus[0].time_offset_s for t_s in (0.9, 1, 2)] == [0, -size, 0]


def test_a_knocked_imu_reads_the_motion_at_its_new_place():
    simulation = simulated("imu0:knock=5@1", imu_noise_scale=0, gyro_bias_sigma=0, accel_bias_sigma=0)
    assert (simulation.rig_at(0.99).imus[0].T_imu_body == np.eye(4)).all()
    T = invert(simulation.rig_at(1).imus[0].T_imu_body)
    assert np.degrees(Rotation.from_matrix(T[:3, :3]).magnitude()) == pytest.approx(5)
    assert 0 < np.linalg.norm(T[:3, 3]) <= 0.01
    R, p, *_ = simulation.spline.motion(2.02 + np.array([-1e-4, 0, 1e-4]))
    force = np.diff(p + R @ T[:3, 3], 2, axis=0)[0] / 1e-8 + (0, 0, 9.81)
    R = R @ T[:3, :3]
    omega = Rotation.from_matrix(R[0].T @ R[2]).as_rotvec() / 2e-4
    np.testing.assert_allclose(readings(simulation)[808], [*omega, *R[1].T @ force], atol=1e-5)
    assert (simulation.truth().q_xyzw == simulated().truth().q_xyzw).all()


def test_dropouts_are_silent_faults():
    short, long = simulated(dropouts="cam0@1:2,imu0@2"), simulated("cam0:silent@1:2,imu0:silent@2")
    assert short.faults == long.faults == [("cam0", "silent", 1, 2, None), ("imu0", "silent", 2, math.inf, None)]
    assert list(map(pickle.dumps, short.measurements())) == list(map(pickle.dumps, long.measurements()))


@pytest.mark.parametrize("kind", ["freeze", "black", "covered=3", "mover"])
def test_a_camera_returns_with_true_pixels_and_new_ids(kind):
    sound, frames = sent(simulated()), sent(simulated(f"cam0:{kind}@1:2"))
    assert [m.t_ns for m in frames] == [m.t_ns for m in sound]
    assert [np.array_equal(a.uv, b.uv) for a, b in zip(frames, sound, strict=True)] == [1] * 10 + [0] * 10 + [1] * 10
    assert not ids(frames[20:]) & ids(frames[:20])
    assert len(ids(frames[20:])) == len(ids(sound[20:]))
    assert ids(frames[FRAMES]) & ids(frames[:10]) == (ids(frames[9:10]) if kind == "freeze" else set())


def test_frozen_black_and_covered_tracks():
    frozen = sent(simulated("cam0:freeze@1:2"))
    assert all((m.uv == frozen[9].uv).all() and (m.ids == frozen[9].ids).all() for m in frozen[FRAMES])
    assert not ids(sent(simulated("cam0:black@1:2"))[FRAMES])
    stuck = np.array([m.uv for m in sent(simulated("cam0:covered=3@1:2"))[FRAMES]])
    assert stuck.shape == (10, 3, 2)
    assert stuck.std(axis=0).mean() == pytest.approx(1, abs=0.4)


def test_tracks_are_exact_across_knocks():
    simulation = simulated("cam0:knock=5@1,cam0:knock@2", **EXACT)
    frames = sent(simulation)
    assert len(ids(frames[9:10]) & ids(frames[10:11])) > 30
    assert worst_miss(simulation, frames, simulation.spline, lambda t_s: simulation.rig_at(t_s).cameras[0]) < 1e-5
    assert worst_miss(simulation, frames, simulation.spline, lambda _: simulation.true_rig.cameras[0]) > 0.05


def test_a_mover_is_rigid_and_has_its_speed():
    simulation = simulated("cam0:knock@0.5,cam0:mover=1.2@1", **EXACT)
    frames, camera, t_s = sent(simulation)[10:], simulation.rig_at(1).cameras[0], np.linspace(1, 3, 9)
    path = path_past(simulation.faults[1], simulation.spline, 0)
    velocity = simulation.spline.motion(t_s).v_world_body - path.motion(t_s).v_world_body
    np.testing.assert_allclose(np.linalg.norm(velocity, axis=1), 1.2, rtol=1e-3)
    assert worst_miss(simulation, frames, path, lambda _: camera) < 1e-5
    assert worst_miss(simulation, frames, simulation.spline, lambda _: camera) > 0.05


def test_faulty_images():
    sound = images()
    frozen, black, covered, mover = (images(f"cam0:{kind}@1:2") for kind in ("freeze", "black", "covered", "mover"))
    for faulty in (frozen, black, covered, mover):
        assert (faulty == sound).all(axis=(1, 2)).tolist() == [1] * 10 + [0] * 10 + [1] * 10
    assert (frozen[FRAMES] == sound[9]).all()
    assert black[FRAMES].mean() < 5 < covered[FRAMES].mean() < 30
    assert black[FRAMES].std() > 1
    assert np.abs(np.diff(cv2.blur(covered[15], (5, 5)))).max() < 3
    assert mover[15].std() > 10


def test_a_knocked_cameras_images_are_those_of_its_new_mount():
    simulation = simulated("cam0:knock@1", image_noise=0, exposure_change=0, readouts_s=0.02, **IMAGES)
    for frame in sent(simulation)[9:11]:
        t_s = (frame.t_ns - simulation.start_ns) / 1e9 + simulation.true_rig.cameras[0].time_offset_s
        camera = simulation.rig_at(t_s).cameras[0]
        wanted = Renderer(camera, simulation.world, simulation.spline, np.array([t_s]), simulation.scenario).render(0)
        assert (frame.pixels() == wanted).all()


@pytest.mark.parametrize("changes", [{}, IMAGES])
@pytest.mark.parametrize("span", ["0", "0.5", "0.501:0.502", "9"])
def test_every_fault_can_be_written(tmp_path, changes, span):
    faults = [f"imu{i}:{kind}" for i, kind in enumerate(IMU_KINDS)]
    faults += [f"cam{i}:{kind}" for i, kind in enumerate(CAMERA_KINDS)]
    faults = [f"{fault}@{span.split(':')[0] if 'knock' in fault else span}" for fault in faults]
    scenario = Scenario(duration_s=1, imus=9, cameras=6, camera_rates_hz=5, faults=faults, **changes)
    write_simulation(scenario, tmp_path, False, JobMonitor())
    values = np.loadtxt(tmp_path / "mav0" / "imu3" / "data.csv", delimiter=",")
    assert len(values) == 400
    assert np.isnan(values).any() == (span in ("0", "0.5")) or ":" in span


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"faults": "imu0@1"}, "NAME:KIND"),
        ({"faults": "imu0:nan@2:1"}, "must end after"),
        ({"faults": "imu0:freez@1"}, "Did you mean freeze"),
        ({"faults": "imu0:mover@1"}, "no fault of an IMU"),
        ({"faults": "cam0:saturate@1"}, "no fault of a camera"),
        ({"faults": "cam1:black@1"}, "Did you mean cam0"),
        ({"faults": "cam0:black=2@1"}, "takes none"),
        ({"faults": "cam0:covered=2.5@1"}, "whole number"),
        ({"faults": "imu0:clock=1e999@1"}, "shift in seconds"),
        ({"faults": "cam0:knock@1:2"}, "Leave out :TO"),
        ({"faults": "cam0:black@1,cam0:mover@2"}, "overlap"),
        ({"random_faults": 1}, "there is no other"),
        ({"random_faults": 1, "imus": 2}, "needs 10 s"),
        ({"random_faults": 1, "imus": 2, "dropouts": "cam0@1"}, "spare one"),
    ],
)
def test_a_bad_fault_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        simulated(**changes)


@pytest.mark.parametrize("given", [(), ("imu1:nan@30:33",)])
def test_random_schedules_keep_their_promises(given):
    seen, spared, lasting = set(), set(), set()
    for seed in range(60):
        simulation = simulated(given, duration_s=60, imus=3, cameras=3, random_faults=6, seed=seed)
        faults = simulation.faults
        assert 5 <= len(faults) <= 7 if given else len(faults) == 6
        assert 8 <= faults[0].from_s <= faults[-1].from_s <= 58
        for one, later in combinations(faults, 2):
            assert later.from_s - one.from_s >= 5
            assert one.sensor != later.sensor or one.to_s <= later.from_s
        for fault in (fault for fault in faults if fault.kind in SIZES):
            assert SIZES[fault.kind].usual[0] <= abs(fault.size) <= SIZES[fault.kind].usual[1]
        sound = set(simulation.true_rig.names) - {fault.sensor for fault in faults}
        assert {name[:3] for name in sound} == {"imu", "cam"}
        spared |= sound
        seen |= {(fault.sensor[:3], fault.kind) for fault in faults} | {fault.sensor for fault in faults}
        lasting |= {fault.to_s == math.inf for fault in faults if fault.kind != "knock"}
    assert seen == {*(("imu", k) for k in IMU_KINDS), *(("cam", k) for k in CAMERA_KINDS), *simulation.true_rig.names}
    assert len(spared) == 6 - len(given)
    assert lasting == {True, False}


def test_a_random_schedule_can_be_replayed_from_its_text():
    drawn = simulated(duration_s=30, imus=2, cameras=2, random_faults=9, seed=3)
    again = Simulation(drawn.scenario.changed({"random_faults": 0, "faults": list(map(str, drawn.faults))}))
    assert len(drawn.faults) == 4
    assert list(map(pickle.dumps, drawn.measurements())) == list(map(pickle.dumps, again.measurements()))
