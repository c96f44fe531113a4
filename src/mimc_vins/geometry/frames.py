"""Frames that are rigidly attached to one another: a tree of their transforms, and motion as seen from each.

The functions take what is known of a frame a to a frame b, given `T_a_b`, which is taken as exact. They work on one
value, or on many along leading axes.
"""

from collections import deque

import numpy as np

from mimc_vins.geometry.se3 import invert
from mimc_vins.geometry.small import Array


class FrameTree:
    """Named static transforms, as /tf_static gives them. As in tf2, a leading slash is no part of a name."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}

    def add(self, parent: str, child: str, T_parent_child: Array) -> None:
        """A frame has one parent, so this replaces any earlier transform to `child`."""
        self._parents[child.lstrip("/")] = (parent.lstrip("/"), T_parent_child)

    @property
    def names(self) -> list[str]:
        return sorted({*self._parents, *(parent for parent, _ in self._parents.values())})

    def parent(self, name: str) -> str | None:
        link = self._parents.get(name.lstrip("/"))
        return link[0] if link else None

    def root(self, name: str) -> str:
        """The topmost frame above this one, or the frame itself if it has no parent."""
        path = [name.lstrip("/")]
        while (parent := self.parent(path[-1])) is not None and parent not in path:
            path.append(parent)
        return path[-1]

    def seen_from(self, a: str) -> dict[str, Array]:
        """T_a_b for every frame b that is connected to a, including a itself."""
        found, waiting = {a.lstrip("/"): np.eye(4)}, deque([a.lstrip("/")])
        while waiting:
            here = waiting.popleft()
            for child, (parent, T_parent_child) in self._parents.items():
                if parent == here and child not in found:
                    found[child] = found[here] @ T_parent_child
                    waiting.append(child)
                elif child == here and parent not in found:
                    found[parent] = found[here] @ invert(T_parent_child)
                    waiting.append(parent)
        return found

    def between(self, a: str, b: str) -> Array | None:
        """T_a_b, or None if the two are not connected."""
        return self.seen_from(a).get(b.lstrip("/"))


def moved_pose(R_world_a: Array, p_world_a: Array, T_a_b: Array) -> tuple[Array, Array]:
    """R_world_b and p_world_b."""
    return R_world_a @ T_a_b[:3, :3], p_world_a + R_world_a @ T_a_b[:3, 3]


def moved_velocity(R_world_a: Array, v_world_a: Array, w_a: Array, T_a_b: Array) -> Array:
    """v_world_b = v_world_a + R_world_a (w_a x p_a_b), where w_a is the angular rate in a's axes."""
    return v_world_a + (R_world_a @ np.cross(w_a, T_a_b[:3, 3])[..., None])[..., 0]


def pose_jacobian(R_world_a: Array, T_a_b: Array) -> Array:
    """d(b's error) / d(a's error). An error is the rotation in the frame's own axes, then position in the world."""
    J = np.zeros((*R_world_a.shape[:-2], 6, 6))
    J[..., :3, :3], J[..., 3:, :3], J[..., 3:, 3:] = T_a_b[:3, :3].T, -R_world_a @ cross_matrix(T_a_b[:3, 3]), np.eye(3)
    return J


def moved_covariance(R_world_a: Array, covariance: Array, T_a_b: Array) -> Array:
    """The 6x6 covariance of b's pose, from that of a's. Both are laid out as `Estimate.covariance` is."""
    return _transformed(covariance, pose_jacobian(R_world_a, T_a_b))


def moved_twist(twist_a: Array, covariance: Array, T_a_b: Array) -> tuple[Array, Array]:
    """b's twist and its 6x6 covariance. A twist is the velocity, then the angular rate, in the frame's own axes."""
    R_b_a = T_a_b[:3, :3].T
    J = np.block([[R_b_a, -R_b_a @ cross_matrix(T_a_b[:3, 3])], [np.zeros((3, 3)), R_b_a]])
    return twist_a @ J.T, _transformed(covariance, J)


def _transformed(covariance: Array, J: Array) -> Array:
    moved = J @ covariance @ J.swapaxes(-1, -2)
    return 0.5 * (moved + moved.swapaxes(-1, -2))


def cross_matrix(v: Array) -> Array:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])
