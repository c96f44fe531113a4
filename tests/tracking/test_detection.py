import cv2
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from tracking.scenes import HEIGHT, WIDTH, affine, camera, compiled, exposed, pyramid_of, wall

from mimc_vins.tracking.corners import best_corner, noise_level
from mimc_vins.tracking.detector import grid_for, refill
from mimc_vins.tracking.features import room_for
from mimc_vins.tracking.images import usable_pixels
from mimc_vins.tracking.neighbours import borrow_flow, thin_out
from mimc_vins.tracking.patches import workspace

NONE = np.empty((0, 2))


def detect(image, old=NONE, most=80):
    grid, features = grid_for(usable_pixels(camera()), most), room_for(most)
    features.used[0], features.uv[: len(old)] = len(old), old
    added = compiled(refill)(image, pyramid_of(image), grid, features, most, 0, workspace())
    assert features.ids[len(old) : features.used[0]].tolist() == list(range(added))
    return features.uv[len(old) : features.used[0]], grid.spacing_px


@pytest.mark.parametrize("side", [13, 26])
def test_scores_are_those_of_opencv_fast(side):
    image = exposed(wall(affine()))
    for left, top in np.mgrid[10:280:30, 10:200:30].reshape(2, -1).T:
        u, v, score = compiled(best_corner)(image.ravel(), (0, WIDTH, HEIGHT), left, top, side)
        cell = image[top - 3 : top + side + 3, left - 3 : left + side + 3].copy()
        passing = cv2.FastFeatureDetector_create(int(score) - 1, False).detect(cell)
        assert (u - left + 3, v - top + 3) in [corner.pt for corner in passing]
        assert not cv2.FastFeatureDetector_create(int(score), False).detect(cell)


@pytest.mark.parametrize("noise", [2, 10])
def test_noise_is_measured_despite_texture_and_clipped_areas(noise):
    image = exposed(wall(affine()), noise=noise)
    image[:, :200] = 0
    assert compiled(noise_level)(image) == pytest.approx(noise, rel=0.2)


def test_new_features_keep_their_distance_and_fill_the_quota():
    old = np.random.default_rng(0).uniform(20, 200, (30, 2))
    uv, spacing_px = detect(exposed(wall(affine())), old)
    assert len(uv) == 50
    assert min(pdist(uv).min(), cdist(uv, old).min()) >= spacing_px


def test_a_dim_half_gets_its_share():
    uv, _ = detect(exposed(wall(affine()) * np.where(np.arange(WIDTH) < WIDTH / 2, 0.2, 1), noise=0.5))
    assert np.mean(uv[:, 0] < WIDTH / 2) > 0.3  # The bright half wins the regions that span both.


def test_edges_are_not_corners():
    v, u = np.mgrid[:HEIGHT, :WIDTH]
    assert len(detect(exposed(np.where((u + 0.37 * v) % 50 < 25, 60.0, 200.0)))[0]) == 0


def test_the_older_of_two_crowded_features_stays():
    kept = np.array([False, True, True, True])
    thin_out(np.array([[0.0, 0], [1, 0], [4, 0], [7, 0]]), 5.0, kept)
    assert kept.tolist() == [False, True, False, True]


def test_flow_is_borrowed_from_the_nearest():
    flow = np.array([[1.0, 2], [0, 0], [0, 0], [3, 4]])
    borrow_flow(np.array([[0.0, 0], [4, 0], [6, 0], [10, 0]]), flow, np.array([True, False, False, True]))
    assert flow.tolist() == [[1, 2], [1, 2], [3, 4], [3, 4]]
