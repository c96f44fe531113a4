"""Tells the user which values the motion left unobservable, and what motion would make them observable."""

import numpy as np

from mimc_vins.calibration.extrinsics import OBSERVABLE_M, OBSERVABLE_RAD, OBSERVABLE_S, ExtrinsicsFit
from mimc_vins.geometry.small import Array

ROTATE_IT = "Rotate the rig briskly to and fro about each of its three axes, for ten seconds or more"


def unobservable_rotation(name: str, found: ExtrinsicsFit) -> list[str]:
    """Advice on a sensor's rotation and time offset. It is empty if both were observable."""
    if not found.agrees:
        return [
            f"{name} was not calibrated: no rotation and no time offset within a second make its rates match the "
            "reference gyro's. `mimc check` may say why."
        ]
    axes = _unobservable_axes(found.covariance[:3, :3], OBSERVABLE_RAD)
    view = ", with texture in view" if name.startswith("cam") else ""
    lines = []
    if len(axes) == 1:
        lines.append(
            f"The motion left {name}'s rotation about {axis_name(axes[0])} unobservable, because the rig rotated "
            "about little but that axis. Rotate it about a second one too."
        )
    elif len(axes):
        lines.append(f"The motion left {name}'s rotation unobservable. {ROTATE_IT}{view}.")
    if found.offset_sigma >= OBSERVABLE_S:
        lines.append(f"The motion left {name}'s time offset unobservable. Make the angular rate change quickly.")
    return lines


def unobservable_position(name: str, covariance: Array) -> list[str]:
    axes = _unobservable_axes(covariance, OBSERVABLE_M)
    if len(axes) == 1:
        return [
            f"The motion left {name}'s position along {axis_name(axes[0])} unobservable. "
            "Rotate the rig briskly about an axis across that one."
        ]
    return [f"The motion left {name}'s position unobservable. {ROTATE_IT}."] if len(axes) else []


def axis_name(direction: Array) -> str:
    k = int(np.abs(direction).argmax())
    if abs(direction[k]) > 0.95:
        return f"the body's {'xyz'[k]} axis"
    return "the body's direction ({:.2f}, {:.2f}, {:.2f})".format(*direction * np.sign(direction[k]))


def _unobservable_axes(covariance: Array, limit: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    # If one axis is far more uncertain than the others, only that one is worth naming.
    return axes.T[variances >= max(limit**2, 0.01 * variances[-1])]
