import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from tracking.scenes import HEIGHT, WIDTH, affine, compiled, exposed, images_of, pyramid_of, wall

from mimc_vins.tracking import patches, reference_patches
from mimc_vins.tracking.patches import BELL, RADIUS, ROWS, SEEN, SIDE, SIZE, TEMPLATE
from mimc_vins.tracking.solving import solve

OFFSETS = np.mgrid[:ROWS, :ROWS][::-1] - RADIUS - 1.0
PLACES = [(50.25, 40.75), (30.0, 30.0), (2.4, 3.1), (WIDTH / 2 - 1.5, HEIGHT / 2 - 2.2), (-30.0, 500.0)]
PLACES += [(7.0, 7.0), (WIDTH / 2 - 9.01, HEIGHT / 2 - 8.01)]  # the last that need no care for the edge


def sampled(work, at=SEEN):
    return work[at : at + SIZE].reshape(ROWS, SIDE)[:, :-1]


@pytest.fixture(scope="module")
def pyramid():
    return pyramid_of(exposed(wall(affine())))


@pytest.mark.parametrize("place", PLACES)
def test_upright_samples_are_bilinear(pyramid, place):
    work = patches.workspace()
    compiled(patches.sample)(pyramid.pixels, tuple(pyramid.levels[1]), *place, 1, work, SEEN)
    expected = map_coordinates(images_of(pyramid)[1], (OFFSETS.T + place).T[::-1], float, order=1, mode="nearest")
    np.testing.assert_allclose(sampled(work), expected, atol=1e-3 if 7 <= place[1] < 112 else 0.5)


@pytest.mark.parametrize("place", PLACES)
def test_warped_samples_are_bilinear(pyramid, place):
    work, A = patches.workspace(), np.array([[1.1, -0.4], [0.3, 0.8]])
    compiled(patches.sample_warped)(pyramid.pixels, tuple(pyramid.levels[1]), *place, tuple(A.flat), 1, work, SEEN)
    expected = map_coordinates(images_of(pyramid)[1], (OFFSETS.T @ A.T + place).T[::-1], float, order=1, mode="nearest")
    np.testing.assert_allclose(sampled(work), expected, atol=0.5)  # The last hundredth of a pixel is cut off.


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_a_wild_warp_stays_inside_the_image(pyramid, value):
    work = patches.workspace()
    compiled(patches.sample_warped)(
        pyramid.pixels, tuple(pyramid.levels[-1]), 9.0, 9.0, (value, 0.0, 1.0, value), 1, work, SEEN
    )
    assert images_of(pyramid)[-1].min() <= sampled(work).min() <= sampled(work).max() <= images_of(pyramid)[-1].max()


def light(x, y):  # Central differences are exact on a quadratic. This one is whole at whole places.
    return 60 + 3 * x - 2 * y + x * x - x * y + y * (y + 1) / 2


def normalised(values, weights):
    centred = np.sqrt(weights) * (values - np.average(values, weights=weights))
    return centred.ravel() / np.linalg.norm(centred)


def slopes_of_light(weights):
    """Of the normalised patch, by the shift and the warp's entries."""

    def moved(p, x=OFFSETS[0], y=OFFSETS[1]):
        return normalised(light(x + p[0] + p[2] * x + p[3] * y, y + p[1] + p[4] * x + p[5] * y), weights)

    return np.array([(moved(nudge) - moved(-nudge)) / 2e-5 for nudge in 1e-5 * np.eye(6)])


def test_the_templates_normal_equations_match_finite_differences():
    work, rng = patches.workspace(), np.random.default_rng(0)
    rows, columns = BELL * rng.random((2, SIDE))
    work[patches.ROW_WEIGHTS :][:SIDE], work[patches.COLUMN_WEIGHTS :][:SIDE] = rows, columns
    sampled(work, TEMPLATE)[:], sampled(work)[:] = (
        light(*OFFSETS),
        light(*OFFSETS + 0.7) + rng.normal(0, 5, (ROWS,) * 2),
    )
    weights = np.outer(rows, columns)[:ROWS, :ROWS]
    J, seen = slopes_of_light(weights)[:2], normalised(sampled(work), weights)
    template = compiled(patches.make_template)(work)
    np.testing.assert_allclose(template.structure, (J @ J.T)[np.triu_indices(2)], atol=1e-6)
    expected = [normalised(light(*OFFSETS), weights) @ seen, *J @ seen]
    np.testing.assert_allclose(compiled(patches.compare)(template, work), expected, atol=1e-5)


def test_an_anchors_normal_equations_match_finite_differences():
    y, x = np.mgrid[-10:11, -10:11]
    work, pool, system, at = (
        patches.workspace(),
        reference_patches.pool(2),
        np.zeros((6, 8)),
        reference_patches.REFERENCE_SIZE,
    )
    pixels, levels = np.pad(light(x, y).clip(0, 255).astype(np.uint8).ravel(), (0, 64)), np.array([[0, 21, 21]])
    compiled(reference_patches.cut)(pixels, levels, pool, np.array([1]), np.array([[10.0, 10.0]]), work)
    np.testing.assert_array_equal(sampled(pool, at), light(*OFFSETS))

    weights = np.outer(BELL, BELL)[:ROWS, :ROWS]
    sampled(work)[:] = light(*OFFSETS * 1.1 + 0.7) + np.random.default_rng(0).normal(0, 5, (ROWS, ROWS))
    J, seen = slopes_of_light(weights), normalised(sampled(work), weights)
    np.testing.assert_allclose(pool[at + reference_patches.HESSIAN :][:36].reshape(6, 6), np.triu(J @ J.T), atol=1e-5)
    work[patches.ROW_WEIGHTS :][: 2 * SIDE] = np.tile(BELL, 2)
    correlation = compiled(reference_patches.compare)(pool, at, work, system)
    assert correlation == pytest.approx(normalised(light(*OFFSETS), weights) @ seen, abs=1e-5)
    np.testing.assert_allclose(system[:, 6], J @ seen, atol=1e-5)


@pytest.mark.parametrize("shape", [(240, 320), (201, 99), (32, 33), (70, 32), (64, 64)])
def test_the_pyramid_is_opencvs(shape):
    image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    expected = cv2.GaussianBlur(image, (3, 3), 0)
    for level in images_of(pyramid_of(image)):
        np.testing.assert_array_equal(level, expected)
        expected = cv2.pyrDown(expected)


def test_solve_matches_lapack():
    rows = np.random.default_rng(0).normal(size=(20, 7))
    system = np.triu(rows.T @ rows)
    solve(system, 6)
    np.testing.assert_allclose(system[:6, 6], np.linalg.lstsq(rows[:, :6], rows[:, 6])[0])
