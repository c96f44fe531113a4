"""The images of a faulty camera. `faults` are its own, by their onset."""

from collections.abc import Callable, Sequence
from functools import partial

import cv2
import numpy as np

from mimc_vins.geometry.small import Pixels
from mimc_vins.rig import Camera, Rig
from mimc_vins.simulation.calibration_faults import calibration_spans
from mimc_vins.simulation.clocks import Ticks
from mimc_vins.simulation.faults import VIEW_KINDS, Fault, of_kind
from mimc_vins.simulation.movers import other_scene, path_past
from mimc_vins.simulation.renderer import Renderer
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import Spline
from mimc_vins.simulation.world import World, world_around

_BLACK_LEVEL = 3.0
_COVER_PASSES = 0.15  # of the light
_COVER_BLUR = 0.04  # of the image's width
_COVER_GRID = (64, 48)

Shot = Callable[[], Pixels]


def sent_images(
    camera: Camera, world: World, spline: Spline, frames: Ticks, faults: Sequence[Fault], scenario: Scenario
) -> list[Shot]:
    """For each frame that arrives, a function that renders it."""
    t_s, arrived = frames.t_body_s, np.flatnonzero(frames.arrives).tolist()

    def renderers(scene: World, path: Spline) -> list[Renderer]:
        each: list[Renderer] = []
        for part, calibrated in calibration_spans(camera, faults, t_s, scenario.seed):
            each += [Renderer(calibrated, scene, path, t_s, scenario)] * (part.stop - part.start)
        return each

    static = renderers(world, spline)
    shots: list[Shot] = [partial(static[k].render, k) for k in arrived]
    for fault in of_kind(faults, *VIEW_KINDS):
        span = fault.span(t_s[frames.arrives])
        if span.start == span.stop:
            continue
        if fault.kind == "freeze":
            shots[span] = [shots[max(span.start - 1, 0)]] * (span.stop - span.start)
        elif fault.kind == "mover":
            path = path_past(fault, spline, scenario.seed)
            end_s = min(fault.to_s, float(t_s[-1])) + camera.readout_s
            moving = renderers(world_around(path, end_s, Rig((), (camera,)), other_scene(fault, scenario)), path)
            shots[span] = [partial(moving[k].render, k) for k in arrived[span]]
        else:
            occlusion = _black if fault.kind == "black" else _covered
            shots[span] = [partial(static[k].render, k, occlusion) for k in arrived[span]]
    return shots


def _black(light: Pixels) -> Pixels:
    return np.full_like(light, _BLACK_LEVEL)


def _covered(light: Pixels) -> Pixels:
    # So wide a blur is far cheaper on a small copy.
    small = cv2.resize(light, _COVER_GRID, interpolation=cv2.INTER_AREA)
    small = cv2.GaussianBlur(small * np.float32(_COVER_PASSES), (0, 0), _COVER_BLUR * _COVER_GRID[0])
    return cv2.resize(small, (light.shape[1], light.shape[0]))
