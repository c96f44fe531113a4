"""The bearings of the features that two frames share, for many pairs of frames at once."""

from typing import NamedTuple

import numpy as np

from mimc_vins.calibration.algebra import nearest_rotation
from mimc_vins.calibration.logs import CameraLog, Flags
from mimc_vins.geometry.lenses import Lens
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera

FEWEST_FEATURES, _MOST_FEATURES = 8, 48


class Pairs(NamedTuple):
    """n pairs of frames, each with up to m features in common.

    `spans` (n, 2) holds the times of the frames' middle rows, and `uv` (n, 2, m, 2) the pixels. `first` and `second`
    (n, m, 3) hold the unit bearings. `seen` (n, m) is False where an entry is only padding.
    """

    spans: Array
    uv: Array
    first: Array
    second: Array
    seen: Flags

    @classmethod
    def of(cls, spans: Array, uv: Array, lens: Lens) -> "Pairs":
        directions = _unprojected(uv, lens)
        seen = np.isfinite(directions.sum(axis=(1, 3)))
        directions = np.where(seen[:, None, :, None], directions, (0.0, 0.0, 1.0))
        return cls(spans, uv, directions[:, 0], directions[:, 1], seen)

    def only(self, which: Flags | slice) -> "Pairs":
        return Pairs(self.spans[which], self.uv[which], self.first[which], self.second[which], self.seen[which])

    def through(self, lens: Lens) -> "Pairs":
        """The pairs unprojected through another lens. A pixel outside that lens's domain keeps its old bearing."""
        other = Pairs.of(self.spans, self.uv, lens)
        reached = other.seen[..., None]
        first, second = np.where(reached, other.first, self.first), np.where(reached, other.second, self.second)
        return self._replace(first=first, second=second)

    def rotated(self, R_first_second: Array) -> Array:
        """The second directions, in the first frames' axes."""
        return self.second @ R_first_second.mT


def frame_pairs(log: CameraLog, camera: Camera, apart_s: float, most: int) -> Pairs:
    """Pairs spread evenly over a log. Where tracks are too short for `apart_s`, nearer frames are taken."""
    t = log.t
    stride = max(1, round(apart_s / np.median(np.diff(t)))) if len(t) > 1 else 1
    firsts = np.unique(np.linspace(0, len(t) - stride - 1, most if len(t) > stride else 0).astype(int))
    spans, uv = np.zeros((len(firsts), 2)), np.full((len(firsts), 2, _MOST_FEATURES, 2), np.nan)
    for row, first in enumerate(firsts):
        for second in dict.fromkeys(first + max(1, stride // share) for share in (1, 2, 4)):
            one, other = log.frames[first], log.frames[second]
            _, here, there = np.intersect1d(one.ids, other.ids, return_indices=True)
            if len(here) >= FEWEST_FEATURES:
                kept = np.linspace(0, len(here) - 1, min(len(here), _MOST_FEATURES)).astype(int)
                spans[row], uv[row, :, : len(kept)] = t[[first, second]], (one.uv[here[kept]], other.uv[there[kept]])
                break
    width = max(1, int(np.isfinite(uv[..., 0]).any(axis=(0, 1)).sum()))
    pairs = Pairs.of(spans + 0.5 * camera.readout_s, uv[:, :, :width], camera.lens)
    return pairs.only(pairs.seen.sum(axis=1) >= FEWEST_FEATURES)


def pure_rotations(pairs: Pairs) -> tuple[Array, Array]:
    """Each pair's R_first_second as if there were no parallax, and weights that are small for gross outliers."""
    weights = pairs.seen.astype(np.float64)
    for _ in range(3):
        R = nearest_rotation((pairs.first * weights[..., None]).mT @ pairs.second)
        errors = np.linalg.norm(pairs.first - pairs.rotated(R), axis=2)
        usual = np.nanmedian(np.where(pairs.seen, errors, np.nan), axis=1, keepdims=True)
        weights = pairs.seen / (1.0 + (errors / (2.5 * usual + 1e-6)) ** 4)
    return R, weights


def _unprojected(uv: Array, lens: Lens) -> Array:
    directions, real = np.full((*uv.shape[:-1], 3), np.nan), np.isfinite(uv).all(axis=-1)
    directions[real] = lens.unproject(uv[real])
    return directions
