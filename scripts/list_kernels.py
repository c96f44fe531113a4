"""Renews jobs/filter_kernels.jsonl: the filter's kernels with their argument types, in the order of a run's needs."""

import json
import sys
from pathlib import Path

import numpy as np

from mimc_vins import Camera, Imu, Lens, Rig, Settings
from mimc_vins.jit.kernels import Kernel
from mimc_vins.jit.signatures import describe
from mimc_vins.jobs.compile_ahead import LIST, example, outline
from mimc_vins.odometry.live.warm_up import warm_up
from mimc_vins.rig import CONSUMER_NOISE

lines, machine_code = {}, Kernel.machine_code


def noted(kernel, arguments):
    module = kernel.__module__.removeprefix("mimc_vins.")
    if module.startswith("filter.") and len(arguments) == kernel.function.__code__.co_argcount:
        assert describe(example(outline(arguments))) == describe(arguments), kernel.__name__
        lines[json.dumps([f"{module}:{kernel.__name__}", outline(arguments)]) + "\n"] = None
    return machine_code(kernel, arguments)


Kernel.machine_code = noted
camera = Camera("cam0", Lens("radtan", (200, 200, 160, 120)), 320, 240, np.eye(4))
warm_up(Rig((Imu("imu0", *CONSUMER_NOISE),), (camera,)), Settings(), images=False)
(Path(sys.argv[1]) if sys.argv[1:] else LIST).write_text("".join(lines), encoding="utf-8")
