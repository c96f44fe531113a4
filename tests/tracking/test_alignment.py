import cv2
import numpy as np
import pytest
from tracking.scenes import affine, compiled, exposed, grid, moved, pyramid_of, wall

from mimc_vins.tracking import klt, reference_patches
from mimc_vins.tracking.patches import workspace


def rows_of(M, count):
    return np.tile(M[:, :2].ravel(), (count, 1))


def follow(image, uv_before, guesses, M_guess):
    before, now, count = pyramid_of(exposed(wall(affine()))), pyramid_of(image), len(guesses)
    uv, match, warps = guesses.copy(), np.zeros(count), rows_of(M_guess, count)
    everyone = np.ones(count, bool)
    compiled(klt.follow)(
        before.pixels, now.levels, now.pixels, now.levels, uv_before, warps, guesses, everyone, uv, match, workspace()
    )
    return uv, match


def misses(uv, truth):
    return np.linalg.norm(uv - truth, axis=1)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.4, 0), (0.7, 60)])
@pytest.mark.parametrize("shift", [(0.4, -0.7), (-14.3, 9.6)])
def test_klt_finds_a_shift_whatever_the_exposure(shift, gain, offset):
    image = exposed(wall(affine(shift=shift)), gain, offset, seed=1)
    uv, match = follow(image, grid(), grid(), affine())
    assert np.percentile(misses(uv, grid() + shift), 90) < 0.12
    assert np.median(match) > 0.98


def test_klt_turns_its_patches_by_the_predicted_warp():
    M = affine(angle=0.7, zoom=1.1)
    uv, _ = follow(exposed(wall(M), seed=1), grid(), moved(grid(), M) + 3, M)
    assert np.percentile(misses(uv, moved(grid(), M)), 90) < 0.12


def test_klt_survives_motion_blur():
    uv, _ = follow(exposed(cv2.blur(wall(affine(shift=(9, 0))), (7, 1))), grid(), grid(), affine())
    assert np.percentile(misses(uv, grid() + np.array([9, 0])), 80) < 0.5


def test_klt_works_beside_the_border():
    start = np.column_stack([np.full(10, 20.0), np.linspace(9, 230, 10)])
    uv, _ = follow(exposed(wall(affine(shift=(-11, 0)))), start, start, affine())
    assert misses(uv, start - (11, 0)).max() < 0.2


def test_klt_finds_nothing_in_a_blank_image_or_from_a_wild_guess():
    assert follow(np.full((240, 320), 90, np.uint8), grid(), grid(), affine())[1].max() == 0
    wild = np.array([[np.nan, 5], [1e30, 5], [5, -np.inf]])
    assert follow(exposed(wall(affine())), grid()[:3], wild, affine())[1].max() == 0


def test_anchors_recover_place_and_warp():
    M, work, slots = affine(0.3, 1.15, (2.5, 1.25), shear=0.1), workspace(), np.arange(len(grid()))[::-1].copy()
    first, now = pyramid_of(exposed(wall(affine()))), pyramid_of(exposed(wall(M), 0.7, 30, seed=1))
    pool = reference_patches.pool(len(slots))
    compiled(reference_patches.cut)(first.pixels, first.levels, pool, slots, grid(), work)
    uv, warps = moved(grid(), M) + 0.5, rows_of(affine(0.25, 1.1, shear=0.05), len(slots))
    match = compiled(reference_patches.refine)(
        now.pixels, now.levels, pool, slots, uv, warps, np.ones(len(uv), bool), work
    )
    assert np.percentile(misses(uv, moved(grid(), M)), 90) < 0.15
    assert np.median(np.abs(warps - rows_of(M, len(slots)))) < 0.015
    assert np.median(match) > 0.98


def test_stretch_is_the_extreme_singular_value():
    warps = np.eye(2) + np.random.default_rng(0).uniform(-0.4, 0.4, (50, 2, 2))
    largest, smallest = np.linalg.svd(warps, compute_uv=False).T
    np.testing.assert_allclose(
        list(map(reference_patches.stretch, warps.reshape(-1, 4))), np.maximum(largest, 1 / smallest)
    )
