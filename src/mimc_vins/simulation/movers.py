"""A moving object that fills a camera's view. It is a world of its own, in which the body takes another path."""

import numpy as np

from mimc_vins.simulation.faults import Fault
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.spline import Spline

_TURN_RATES = (0.05, 0.2)  # rad/s


def path_past(mover: Fault, spline: Spline, seed: int) -> Spline:
    """The body's motion relative to the object, which glides round a wide level circle without turning."""
    rng = mover.stream(seed, "motion")
    rate = rng.choice((-1, 1)) * rng.uniform(*_TURN_RATES)
    angle = rng.uniform(0, 2 * np.pi) + rate * spline.spacing_s * np.arange(len(spline.knots))
    p_world_object = mover.amount / rate * np.column_stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)])
    return spline.moved(-p_world_object)


def other_scene(fault: Fault, scenario: Scenario) -> Scenario:
    """The scenario with a seed for points and walls that are not the static world's."""
    return scenario.model_copy(update={"seed": int(fault.stream(scenario.seed, "scene").integers(2**62))})
