"""Scores a trajectory file against a truth file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mimc_vins.errors import InputError
from mimc_vins.evaluation.alignment import Method
from mimc_vins.evaluation.metrics import evaluate
from mimc_vins.formats.results import SUMMARY_FILE
from mimc_vins.formats.trajectories import COVARIANCE_FILE, TRAJECTORY_FILE, read_covariances, read_trajectory


def evaluate_files(
    estimate_path: Path, truth_path: Path, covariance_path: Path | None, method: Method
) -> dict[str, Any]:
    """A run's own covariances are used if they lie beside its trajectory."""
    if (estimate_path / TRAJECTORY_FILE).is_file():
        estimate_path /= TRAJECTORY_FILE
    if estimate_path.name == TRAJECTORY_FILE and estimate_path.with_name(COVARIANCE_FILE).is_file():
        covariance_path = covariance_path or estimate_path.with_name(COVARIANCE_FILE)
    estimate, truth, covariances = read_trajectory(estimate_path), read_trajectory(truth_path), None
    if covariance_path:
        t_ns, covariances = read_covariances(covariance_path)
        if not np.array_equal(t_ns, estimate.t_ns):
            raise InputError(f"{covariance_path}: its times are not those of {estimate_path}. Give one run's files.")
    return evaluate(estimate, truth, covariances, method == "none" or _began_at_truth(estimate_path.parent), method)


def _began_at_truth(folder: Path) -> bool:
    try:
        return json.loads((folder / SUMMARY_FILE).read_bytes())["start"] == "truth"
    except (OSError, ValueError, KeyError, TypeError):
        return False
