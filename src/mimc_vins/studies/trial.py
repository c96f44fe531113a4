"""One simulated run, scored."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from mimc_vins.errors import InputError, MimcError
from mimc_vins.evaluation import metrics
from mimc_vins.evaluation.alignment import Method
from mimc_vins.evaluation.calibration_errors import calibration_errors
from mimc_vins.jit import fingerprint
from mimc_vins.measurements import Estimate, Event, Trajectory
from mimc_vins.odometry.odometry import Odometry
from mimc_vins.rig import Rig
from mimc_vins.settings.models import Model, Settings
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.schedule import leaves_sound_pair
from mimc_vins.simulation.simulator import Simulation
from mimc_vins.simulation.track_flaws import declared_pixel_noise

# A run has diverged if its error passes either limit. The one in metres grows with the path's length.
DIVERGED_DEGREES, DIVERGED_METRES, DIVERGED_SHARE = 10.0, 0.5, 0.02
SAMPLE_EVERY_NS = 10**9  # the calibration's errors
AROUND_EVENT_NS = 500_000_000
TRUE_START_NS = 50_000_000  # into the recording, when every IMU is running


class Trial(Model):
    """All that decides one run's result."""

    scenario: Scenario
    settings: Settings
    sensors: tuple[str, ...] = ()
    start: Literal["auto", "truth"] = "truth"
    alignment: Method = "posyaw"
    give_up_s: float | None = None
    """The run ends if it has no pose by then, or when it is first lost. Starting costs more than tracking does."""


def code_version() -> str:
    """Changes whenever the code that a trial runs does."""
    return fingerprint(Path(__file__))


def run_trial(trial: Trial) -> dict[str, Any]:
    """The run's figures, as plain values. A crash in the estimator is a result too; bad input is raised."""
    simulation = Simulation(trial.scenario)
    try:
        return _scored(trial, simulation)
    except MimcError:
        raise
    except Exception as error:
        return {"diverged": f"crashed: {type(error).__name__}: {error}"}


def settings_for(trial: Trial, rig: Rig) -> Settings:
    """The trial's settings. A scenario that declares its flaws gives the pixel noise, unless the study changes that."""
    scenario, settings = trial.scenario, trial.settings
    if not (scenario.declared and rig.cameras) or scenario.images:
        return settings
    noise = declared_pixel_noise(rig.cameras, scenario)
    unchanged = settings.filter.pixel_noise == Settings().filter.pixel_noise
    return settings.changed({"filter.pixel_noise": noise}) if noise and unchanged else settings


def _scored(trial: Trial, simulation: Simulation) -> dict[str, Any]:
    rig, truth = simulation.spoiled_rig.select(trial.sensors or simulation.spoiled_rig.names), simulation.truth()
    start = truth.state_from(simulation.start_ns + TRUE_START_NS) if trial.start == "truth" else None
    outputs: list[Estimate | Event] = []
    ratios, next_sample_ns, names = [], simulation.start_ns, set(rig.names)
    with Odometry(rig, settings_for(trial, rig), start) as odometry:
        for measurement in simulation.measurements():
            if measurement.sensor in names:
                outputs += odometry.feed(measurement)
            if trial.give_up_s and odometry.status in ("starting", "lost"):
                waited_s = (np.max(measurement.t_ns) - simulation.start_ns) * 1e-9
                never_started = waited_s > trial.give_up_s and not any(isinstance(one, Estimate) for one in outputs)
                if never_started or odometry.status == "lost":
                    odometry.close()
                    break
            if outputs and outputs[-1].t_ns >= next_sample_ns:
                next_sample_ns = outputs[-1].t_ns + SAMPLE_EVERY_NS
                ratios += _errors_in_sigmas(
                    odometry, simulation.rig_at((outputs[-1].t_ns - simulation.start_ns) * 1e-9)
                )
        else:
            outputs += odometry.finish()

    estimates = [output for output in outputs if isinstance(output, Estimate) and output.status != "lost"]
    events = [
        {"t": (one.t_ns - simulation.start_ns) / 1e9, "sensor": one.sensor, "kind": one.kind, "detail": one.detail}
        for one in outputs
        if isinstance(one, Event)
    ]
    judged = {"events": events} | _verdict(odometry, simulation, rig)
    estimate, covariances = Trajectory.of(estimates), np.array([one.covariance for one in estimates])
    try:
        result = metrics.evaluate(estimate, truth, covariances, trial.start == "truth", trial.alignment)
    except InputError:
        return judged | {"diverged": "never started"}
    pairs = metrics.pair(estimate, truth)
    errors = metrics.pose_errors(pairs, metrics.best_alignment(pairs, trial.alignment))[:, 3:]
    steps, at_event = np.linalg.norm(np.diff(errors, axis=0), axis=1), np.zeros(len(errors) - 1, np.bool_)
    for event in (output for output in outputs if isinstance(output, Event)):
        at_event |= np.abs(pairs.t_ns[1:] - event.t_ns) <= AROUND_EVENT_NS
    final = calibration_errors(odometry.rig, simulation.rig_at(simulation.duration_s)).values()
    return (
        result
        | judged
        | {
            "diverged": _divergence(result, odometry),
            "longest_gap_s": float(np.diff(estimate.t_ns).max() / 1e9),
            "largest_step_m": float(steps.max()),
            "largest_step_at_event_m": float(steps[at_event].max()) if at_event.any() else None,
            "within_3_sigma": float(np.mean(np.abs(ratios) <= 3.0)) if ratios else None,
            "time_offset_error_s": max(abs(float(own["time_offset_s"][0])) for own in final),
            "readout_error_s": max(abs(float(own["readout_s"][0])) for own in final if "readout_s" in own),
        }
    )


def _verdict(odometry: Odometry, simulation: Simulation, rig: Rig) -> dict[str, Any]:
    """The verdict with its raw evidence, and what was done to the run."""
    verdict = odometry.verdict
    return {
        "verdict": verdict.grade,
        "evidence": verdict.evidence,
        "mistake": simulation.mistake and str(simulation.mistake),
        "faults": list(map(str, simulation.faults)),
        "sound_pair": not simulation.mistake and leaves_sound_pair(simulation.faults, rig),
    }


def _errors_in_sigmas(odometry: Odometry, true_rig: Rig) -> list[float]:
    sigmas = odometry.calibration_sigmas
    return [
        float(error / sigma)
        for name, kinds in calibration_errors(odometry.rig, true_rig).items()
        for kind, errors in kinds.items()
        for error, sigma in zip(errors, np.atleast_1d(sigmas[name][kind]), strict=True)
        if sigma > 0
    ]


def _divergence(result: dict[str, Any], odometry: Odometry) -> str | None:
    if odometry.status == "lost":
        return "ended lost"
    ate = result["ate"]
    if ate["degrees"] > DIVERGED_DEGREES or ate["metres"] > DIVERGED_METRES + DIVERGED_SHARE * result["path_m"]:
        return "error too large"
    return None
