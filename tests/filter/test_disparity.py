import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimc_vins.filter.inputs import Frame
from mimc_vins.filter.updates.disparity import disparity


def plain(before, after, pixel_noise):
    _, i, j = np.intersect1d(before.ids, after.ids, return_indices=True)
    if len(i) < 6:
        return None
    flow = after.uv[j] - before.uv[i]
    lengths = np.hypot(*flow.T)
    near = lengths <= 3 * np.sort(lengths)[len(lengths) // 2]
    basis, count = np.c_[np.ones(len(i)), before.uv[i]][near], near.sum()
    fitted = np.square(basis @ np.linalg.lstsq(basis, flow[near])[0]).sum()
    noise = min((np.square(flow[near]).sum() - fitted) / max(2 * count - 6, 1), 2 * pixel_noise**2)
    return np.sqrt(np.array([fitted, max(fitted - 6 * noise, 0)]) / count)


@given(st.integers(0, 1000), st.integers(0, 60), st.booleans(), st.booleans())
def test_the_motion_is_that_of_a_least_squares_fit(seed, count, whole_pixels, on_a_line):
    rng = np.random.default_rng(seed)
    uv = rng.uniform(0, 700, (count, 2)) * (1, not on_a_line)
    later = uv * 1.002 + rng.standard_t(2, uv.shape)
    uv, later = (uv.round(), later.round()) if whole_pixels else (uv, later)
    first, second = (rng.permutation(count)[: 4 * count // 5] for _ in range(2))
    frames = Frame(0, 0.0, first, uv[first]), Frame(0, 1.0, second, later[second])
    expected = plain(*frames, 1.0)
    assert disparity(*frames, 1.0) == (None if expected is None else pytest.approx(tuple(expected), abs=0.01))
