"""The one kernel that follows features into an image and detects new ones."""

from mimc_vins.geometry.small import Array
from mimc_vins.jit import long_kernel
from mimc_vins.tracking.detector import Grid, refill
from mimc_vins.tracking.epipolar import is_known
from mimc_vins.tracking.features import Features
from mimc_vins.tracking.following import Motion, advance
from mimc_vins.tracking.patches import Bytes, Floats
from mimc_vins.tracking.pyramid import Pyramid

Images = tuple[Bytes, Bytes, Pyramid, Pyramid]  # the raw image, the one to track, the last pyramid and the new one


@long_kernel
def step(
    follows: bool,
    images: Images,
    motion: Motion,
    drawn: Array,
    quota: tuple[float, int, int],
    grid: Grid,
    features: Features,
    work: Floats,
) -> tuple[bool, int]:
    """Follow the features if asked, and then detect if too few are left. Returns if there was a gyro, and the next id.

    `quota` is the number of features under which more are detected, the most, and the first free id.
    """
    (grey, clean, before, now), (fewest, most, next_id) = images, quota
    if follows:
        advance(clean, before, now, motion, grid, features, drawn, work)
    if features.used[0] < fewest:
        next_id = refill(grey, now, grid, features, most, next_id, work)
    return is_known(motion.R_now_before), next_id
