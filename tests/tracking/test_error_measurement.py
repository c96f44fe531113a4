import numpy as np
import tracker as benchmark


def test_a_planted_random_walk_and_white_noise_are_recovered():
    rng, steps = np.random.default_rng(0), np.arange(benchmark.WINDOW)
    shape = (200, benchmark.WINDOW, 2)
    by_point = np.zeros((*shape, 3))
    by_point[..., :2], by_point[..., 0, 2] = np.eye(2), steps
    errors = rng.normal(0, 0.1, shape).cumsum(axis=1) + rng.normal(0, 0.2, shape)
    covariances = np.tile(np.minimum.outer(steps, steps), (len(errors), 1, 1))
    _, white, walk, dof = benchmark.fit_noise(errors + by_point @ (5.0, -3.0, 1.0), by_point, covariances)
    np.testing.assert_allclose((white, walk), (0.2, 0.1), rtol=0.15)
    assert dof == 30
