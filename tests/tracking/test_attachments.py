import functools

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from tracking.scenes import HEIGHT, PINHOLE, WIDTH, affine, camera, exposed, shared, sky, texture, wall

from mimc_vins import Image, ImuSamples, Odometry, Rig
from mimc_vins.geometry.lenses import Lens
from mimc_vins.odometry.live.edge_tracker import EdgeTracker
from mimc_vins.rig import CONSUMER_NOISE, Imu
from mimc_vins.settings import TrackerSettings
from mimc_vins.tracking.tracker import Tracker

FEATURES, PERIOD_NS, BONNET_ROW = 80, 50_000_000, 160
RATE = np.array([0.1, 0.4, 0.05])  # rad/s


def turned(images, rate=RATE):
    """What takes directions in the camera to where they are some images later."""
    return Rotation.from_rotvec(np.multiply(rate, images * PERIOD_NS * 1e-9)).as_matrix()


@functools.cache
def panorama(k):
    return sky(PINHOLE, turned(k - 20))


def run(lights, gyro_rate=RATE + 0.03, cam=None):
    tracker = Tracker(cam or camera(), TrackerSettings(features=FEATURES))
    R = None if gyro_rate is None else turned(1, gyro_rate)
    tracks = [tracker.track(k * PERIOD_NS, exposed(light, seed=k), R) for k, light in enumerate(lights)]
    return tracks, " ".join(tracker.warnings)


def errors_px(tracks, first, last):
    before, now = shared(tracks[first], tracks[last])
    return np.linalg.norm(PINHOLE.project(PINHOLE.unproject(before) @ turned(last - first).T) - now, axis=1)


def with_bonnet(light):
    return np.where(np.arange(HEIGHT)[:, None] >= BONNET_ROW, wall(affine(), seed=1), light)


def dots(seed, peak=120):
    places = np.random.default_rng(seed).random((HEIGHT, WIDTH)) < 0.011
    return cv2.GaussianBlur(np.float32(places), (0, 0), 1.2) * 9 * peak


def test_a_bonnet_is_masked_and_named_and_its_mask_fades_when_it_has_gone():
    tracks, warnings = run([with_bonnet(panorama(k)) if k < 25 else panorama(k) for k in range(45)])
    on_bonnet = [np.count_nonzero(one.uv[:, 1] > BONNET_ROW + 6) for one in tracks]
    assert on_bonnet[0] > 15 and on_bonnet[24] <= 2 and on_bonnet[44] > 10
    assert np.count_nonzero(errors_px(tracks, 20, 24) < 0.3) > 0.6 * FEATURES
    assert "bonnet" in warnings and "projector" not in warnings


@pytest.mark.parametrize(("seed", "peak"), [(0, 120), (1, 60)])
def test_projected_dots_are_erased_and_named_though_they_shift_with_depth(seed, peak):
    lights = [0.35 * panorama(k) + np.roll(dots(seed, peak), k // 4, axis=1) for k in range(12)]
    tracks, warnings = run(lights)
    assert np.median(errors_px(run(lights, None)[0], 8, 10)) > 5  # Without a gyro, the tracks stay on the dots.
    errors = errors_px(tracks, 8, 10)
    assert len(errors) > 0.3 * FEATURES and np.median(errors) < 1
    assert "projector, switch it off" in warnings and "bonnet" not in warnings
    np.testing.assert_array_equal(run(lights)[0][-1].uv, tracks[-1].uv)


def test_dirt_all_over_the_lens_is_masked_and_not_taken_for_dots():
    errors = []
    for seed in range(5):  # One image has too few features to tell a share of a tenth.
        specks = np.float32(np.random.default_rng(seed).random((HEIGHT, WIDTH)) < 0.0005)
        clear = 1 - 0.9 * cv2.GaussianBlur(cv2.dilate(specks, np.ones((7, 7))), (0, 0), 1.5)
        tracks, warnings = run([panorama(k) * clear for k in range(30)])
        assert "dirt" in warnings and "projector" not in warnings
        errors += [*errors_px(tracks, 26, 29)]
    assert np.percentile(errors, 90) < 1


def test_a_bonnet_that_appears_late_is_found_after_the_pause():
    tracks, warnings = run([panorama(k) if k < 15 else with_bonnet(panorama(k)) for k in range(55)])
    assert "bonnet" in warnings and np.count_nonzero(tracks[-1].uv[:, 1] > BONNET_ROW + 6) <= 2


def test_nothing_is_ignored_in_an_ordinary_turn():
    tracks, warnings = run(map(panorama, range(30)))
    assert not warnings and min(len(one.ids) for one in tracks) > 0.9 * FEATURES


@pytest.mark.parametrize("gyro_rate", [None, (0.05, 0.05, 0.05), (0, 0.5, 0)])
def test_a_still_or_frozen_view_keeps_its_features_whatever_the_gyro_says(gyro_rate):
    tracks, warnings = run([panorama(0)] * 30, gyro_rate)
    assert not warnings and len(shared(tracks[0], tracks[-1])[0]) == len(tracks[0].ids)


def test_distant_points_are_kept_under_translation_with_a_biased_gyro():
    lights = [with_bonnet(wall(affine(shift=(3 * k, 0)))) for k in range(40)]
    tracks, warnings = run(lights, (0.05, 0.05, 0.05))
    assert not warnings
    assert np.count_nonzero(shared(tracks[0], tracks[-1])[0][:, 1] > BONNET_ROW) > 15


def test_an_orbit_about_a_point_on_a_wall_keeps_most_features():
    lens, rate = Lens("radtan", PINHOLE.intrinsics), (0, 0.4, 0)
    rays = lens.unproject(np.mgrid[:HEIGHT, :WIDTH][::-1].transpose(1, 2, 0))

    def view(k):
        R = turned(k - 20, rate)
        directions, origin = rays @ R, -R[2]
        points = origin - directions * (origin[2] / directions[:, 2:])
        return cv2.remap(texture(), np.float32(600 + 250 * points[:, :2]).reshape(HEIGHT, WIDTH, 2), None, 2)

    tracks, warnings = run(map(view, range(40)), rate, camera(lens))
    assert "projector" not in warnings
    assert min(len(shared(*tracks[k : k + 6 : 5])[0]) for k in range(35)) > 0.5 * FEATURES


def test_the_odometry_and_a_lone_tracker_pass_the_warning_on():
    rig = Rig((Imu("imu0", *CONSUMER_NOISE),), (camera(),))
    odometry, lone = Odometry(rig), EdgeTracker(rig, "cam0", TrackerSettings())
    for k in range(16):
        t_ns = k * PERIOD_NS + np.arange(0, PERIOD_NS, PERIOD_NS // 10)
        for user in (odometry, lone):
            user.feed(ImuSamples("imu0", t_ns, np.tile(-RATE, (10, 1)), np.tile((0, 0, 9.81), (10, 1))))
            user.feed(Image("cam0", k * PERIOD_NS, exposed(with_bonnet(panorama(k)), seed=k)))
    for user in (odometry, lone):
        user.finish()
        assert [text for text in user.warnings if text.startswith("cam0: features left out because they stayed put")]
