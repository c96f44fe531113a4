"""Says which values the motion did not reveal, and what motion would."""

import numpy as np

from mimc_vins.calibration.mounting import REVEALED_M, REVEALED_RAD, REVEALED_S, Mounting
from mimc_vins.geometry.small import Array

TURN_IT = "Turn the rig briskly to and fro about each of its three axes, for ten seconds or more"


def unrevealed_rotation(name: str, found: Mounting) -> list[str]:
    """Sentences on a rotation and a time offset. There are none if both were revealed."""
    if not found.agrees:
        return [
            f"{name} could not be placed: no rotation and no time offset within a second make its turning match the "
            "reference gyro's. `mimc check` may say why."
        ]
    axes = _hidden(found.covariance[:3, :3], REVEALED_RAD)
    view = ", with texture in view" if name.startswith("cam") else ""
    lines = []
    if len(axes) == 1:
        lines.append(
            f"The motion did not reveal {name}'s rotation about {axis_name(axes[0])}, because the rig turned about "
            "little but that axis. Turn it about a second one too."
        )
    elif len(axes):
        lines.append(f"The motion did not reveal {name}'s rotation. {TURN_IT}{view}.")
    if found.offset_sigma >= REVEALED_S:
        lines.append(f"The motion did not reveal {name}'s time offset. Make the rate of turning change quickly.")
    return lines


def unrevealed_position(name: str, covariance: Array) -> list[str]:
    axes = _hidden(covariance, REVEALED_M)
    if len(axes) == 1:
        return [
            f"The motion did not reveal {name}'s position along {axis_name(axes[0])}. "
            "Turn the rig briskly about an axis across that one."
        ]
    return [f"The motion did not reveal {name}'s position. {TURN_IT}."] if len(axes) else []


def axis_name(direction: Array) -> str:
    k = int(np.abs(direction).argmax())
    if abs(direction[k]) > 0.95:
        return f"the body's {'xyz'[k]} axis"
    return "the body's direction ({:.2f}, {:.2f}, {:.2f})".format(*direction * np.sign(direction[k]))


def _hidden(covariance: Array, limit: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    # Beside an axis that is far more doubtful than the rest, the rest are not worth naming.
    return axes.T[variances >= max(limit**2, 0.01 * variances[-1])]
