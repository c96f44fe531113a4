"""The tracks of a faulty camera. `faults` are its own, by their onset."""

from collections.abc import Sequence

import numpy as np

from mimc_vins.geometry.small import Integers
from mimc_vins.rig import Camera
from mimc_vins.simulation.calibration_faults import calibration_spans
from mimc_vins.simulation.clocks import Ticks
from mimc_vins.simulation.faults import VIEW_KINDS, Fault, of_kind
from mimc_vins.simulation.features import EMPTY, Observations, exact_observations, observations
from mimc_vins.simulation.movers import other_scene, path_past
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import Spline
from mimc_vins.simulation.track_flaws import pixel_noise


def sent_tracks(
    camera: Camera, spline: Spline, frames: Ticks, faults: Sequence[Fault], scenario: Scenario
) -> Observations:
    """The frames that arrive."""
    ids, uv = observations(
        camera, spline, frames, scenario, calibration_spans(camera, faults, frames.t_body_s, scenario.seed)
    )
    for fault in of_kind(faults, *VIEW_KINDS):
        span = fault.span(frames.t_body_s[frames.arrives])
        if span.start == span.stop:
            continue
        if fault.kind == "freeze":
            last = max(span.start - 1, 0)
            ids[span], uv[span] = ids[last], uv[last]
        elif fault.kind == "black":
            ids[span] = EMPTY
        else:
            ids[span], uv[span] = _other_features(camera, spline, frames.during(fault), fault, faults, scenario)
            _rename(ids[span], ids[: span.start])
        _rename(ids[span.stop :], ids[: span.stop])
    return Observations(ids, uv)


def _other_features(
    camera: Camera, spline: Spline, frames: Ticks, fault: Fault, faults: Sequence[Fault], scenario: Scenario
) -> Observations:
    scene = other_scene(fault, scenario)
    if fault.kind == "mover":
        path = path_past(fault, spline, scenario.seed)
        return observations(
            camera, path, frames, scene, calibration_spans(camera, faults, frames.t_body_s, scenario.seed)
        )
    ids, uv = exact_observations(camera, spline, frames.t_body_s[:1], scene)
    ids[:, int(fault.amount) :] = EMPTY
    count = np.count_nonzero(frames.arrives)
    noise = fault.stream(scenario.seed, "noise").standard_normal((count, *uv.shape[1:]))
    sigmas = pixel_noise(camera, frames.t_body_s[frames.arrives], scenario)[:, None, None]
    return Observations(ids.repeat(count, axis=0), uv + sigmas * noise)


def _rename(ids: Integers, earlier: Integers) -> None:
    """Move the ids above all earlier ones, and no further, so that many faults cannot overflow them."""
    found = ids != EMPTY
    if found.any():
        ids[found] += earlier.max(initial=EMPTY) + 1 - ids[found].min()
