import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates
from tracking.scenes import HEIGHT, WIDTH, affine, exposed, pyramid_of, wall

from mimc_vins.jit import kernel
from mimc_vins.tracking import patches
from mimc_vins.tracking.patches import FIRST, RADIUS, ROW, SAMPLE, SIDE, SIZE, SLOPES, SPAN, TEMPLATE, WEIGHTS, X, Y
from mimc_vins.tracking.solving import solve

OFFSETS = np.mgrid[: SIDE - 1, : SIDE - 1][::-1] - RADIUS - 1.0
PLACES = [(50.25, 40.75), (30.0, 30.0), (2.4, 3.1), (WIDTH / 2 - 1.5, HEIGHT / 2 - 2.2), (-30.0, 500.0)]


def sampled(work):
    return work[SAMPLE : SAMPLE + SIZE].reshape(SIDE, SIDE)[:-1, :-1]


@pytest.fixture(scope="module")
def pyramid():
    return pyramid_of(exposed(wall(affine())))


@pytest.mark.parametrize("place", PLACES)
def test_upright_samples_are_bilinear(pyramid, place):
    work = patches.workspace()
    patches.sample(pyramid.pixels, tuple(pyramid.levels[1]), *place, work)
    expected = map_coordinates(pyramid.images[1], (OFFSETS.T + place).T[::-1], float, order=1, mode="nearest")
    np.testing.assert_allclose(sampled(work), expected, atol=1e-3)


@pytest.mark.parametrize("place", PLACES)
def test_warped_samples_are_bilinear(pyramid, place):
    work, A = patches.workspace(), np.array([[1.1, -0.4], [0.3, 0.8]])
    patches.sample_warped(pyramid.pixels, tuple(pyramid.levels[1]), *place, tuple(A.flat), work)
    expected = map_coordinates(pyramid.images[1], (OFFSETS.T @ A.T + place).T[::-1], float, order=1, mode="nearest")
    np.testing.assert_allclose(sampled(work), expected, atol=0.5)  # The last hundredth of a pixel is cut off.


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_a_wild_warp_stays_inside_the_image(pyramid, value):
    work = patches.workspace()
    patches.sample_warped(pyramid.pixels, tuple(pyramid.levels[-1]), 9.0, 9.0, (value, 0.0, 1.0, value), work)
    assert pyramid.images[-1].min() <= sampled(work).min() <= sampled(work).max() <= pyramid.images[-1].max()


def test_the_template_and_its_slopes_match_finite_differences():
    work = patches.workspace()
    x, y, weights = (work[at : at + SPAN].astype(float) for at in (X, Y, WEIGHTS))

    def light(x, y):  # Central differences are exact on a quadratic.
        return 100 + 3 * x - 2 * y + 0.5 * x * x - 0.7 * x * y + 0.2 * y * y

    def normalised(p):
        values = light(x + p[0] + p[2] * x + p[3] * y, y + p[1] + p[4] * x + p[5] * y)
        centred = weights * (values - np.average(values, weights=weights**2))
        return centred / np.linalg.norm(centred)

    work[SAMPLE : SAMPLE + SIZE] = light(work[X : X + SIZE] - 1, work[Y : Y + SIZE] - 1)
    assert work[SAMPLE + FIRST] == pytest.approx(light(-RADIUS, -RADIUS))
    kernel(patches.make_template)(work, 6)
    np.testing.assert_allclose(work[TEMPLATE : TEMPLATE + SPAN], normalised(np.zeros(6)), atol=1e-6)
    for k, nudge in enumerate(1e-5 * np.eye(6)):
        slope = (normalised(nudge) - normalised(-nudge)) / 2e-5
        np.testing.assert_allclose(work[SLOPES + k * ROW :][:SPAN], slope, atol=1e-5)


@pytest.mark.parametrize("shape", [(240, 320), (201, 99), (32, 33)])
def test_the_pyramid_is_opencvs(shape):
    image = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    expected = cv2.GaussianBlur(image, (3, 3), 0)
    for level in pyramid_of(image).images:
        np.testing.assert_array_equal(level, expected)
        expected = cv2.pyrDown(expected)


def test_solve_matches_lapack():
    rows = np.random.default_rng(0).normal(size=(20, 7))
    system = np.triu(rows.T @ rows)
    solve(system, 6)
    np.testing.assert_allclose(system[:6, 6], np.linalg.lstsq(rows[:, :6], rows[:, 6])[0])
