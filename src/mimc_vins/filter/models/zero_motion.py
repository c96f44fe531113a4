"""The measurement model of a ZUPT: the body is where it was when it came to rest (method: ZUPT)."""

import numpy as np

from mimc_vins.filter.state.blocks import POSE
from mimc_vins.filter.state.rows import Rows, chi2_quantile
from mimc_vins.filter.state.state import State

GATE = chi2_quantile(POSE.size, 3.1)  # 99.9 %


def zero_motion_rows(state: State, rotation_sigma: float, position_sigma: float) -> Rows:
    """There is no motion from the ZUPT pose to the newest clone."""
    # r = (Log(R_zupt R^T), p_zupt - p), for a small rotation
    rest, newest = state.zupt_pose, state.clones[state.newest]
    turn = rest.R @ newest.R.T
    residual = np.concatenate([0.5 * (turn - turn.T)[(2, 0, 1), (1, 2, 0)], rest.p - newest.p])
    # r = (θ - θ_zupt, δp - δp_zupt + [p - p_zupt] θ_zupt), with the lever arm between first estimates (FEJ)
    J = np.eye(POSE.size)
    J[POSE.p :, : POSE.p] = -np.cross(np.eye(3), newest.fej_p - rest.fej_p)
    jacobians = {state.errors.zupt_pose: -J, state.errors.clones[state.newest]: np.eye(POSE.size)}
    return Rows.whitened(residual, jacobians, np.repeat([rotation_sigma, position_sigma], 3), GATE)
