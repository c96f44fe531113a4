"""Writes `stored/`. Run it on the source of the release, as README.md shows, and never on later code."""

import contextlib
import enum
import inspect
import json
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import typer

import mimc_vins
from mimc_vins.cli.app import app
from mimc_vins.geometry.lenses import COEFFICIENTS
from mimc_vins.settings.models import CameraSettings, ImuSettings
from mimc_vins.simulation.built_in_paths import PATHS
from mimc_vins.simulation.scenario import Scenario

HERE, RELEASE = Path(__file__).resolve().parent, Path(mimc_vins.__file__).resolve().parents[2]
STORED = HERE / "stored"

INPUTS = {
    "settings.yaml": "filter:\n  landmarks: 25\ntracker.features: 100\n",
    "study.yaml": (
        "title: One run\nruns: 5\nstart: truth\nalignment: posyaw\npaths: [walk]\nscenario: {duration_s: 3}\n"
        "settings: {filter.landmarks: 10}\nrows: [{label: mono, sensors: [imu0, cam0], reference: [0.3, 0.03]}]\n"
        "grid: {filter.clones: [10]}\nbaseline: mono, clones 10\n"
    ),
}
# Each command with its exit status. They run in this order, in one folder.
COMMANDS = {
    "simulate recording --imus 2 --cameras 2 --duration 8": 0,
    "simulate --out images --images --path drone --seed 1 --duration 1 --set resolution=320x240": 0,
    "run recording --out results --config settings.yaml --set filter.clones=10 --fail imu1@6": 0,
    "run recording --out mono --rig recording/true-rig --sensors imu0,cam1 --start truth --force": 0,
    "calibrate recording --out calibration": 0,
    "check recording --out check --set imu1.gyro_unit=deg/s": 2,
    "track images --camera cam0 --out tracks": 0,
    "study study.yaml --out study --runs 1 --jobs 1": 0,
}
# The members that the manual names, for objects whose class is not public.
DOCUMENTED = {
    "recording": ["measurements", "rig", "sensors", "truth", "warnings"],
    "step": ["landmarks", "tracks"],
    "truth": ["p_world_imu", "q_xyzw", "t_ns"],
}
IMU_FAULTS = ("silent", "freeze", "saturate", "nan", "gyro_bias", "accel_bias", "bias", "clock", "knock")
CAMERA_FAULTS = ("silent", "freeze", "black", "covered", "knock", "mover")


def mimc(command, status=0):
    done = subprocess.run([sys.executable, "-m", "mimc_vins", *command.split()], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done.stdout


def parameters(function):
    """A signature as text, in which every default is None."""
    signature = inspect.signature(function)
    plain = [
        one.replace(annotation=one.empty, default=one.empty if one.default is one.empty else None)
        for one in signature.parameters.values()
    ]
    return str(inspect.Signature(plain))


def members(name, thing):
    """Each public member's signature, or None for an attribute. What is inherited from other packages is left out."""
    own = [vars(kind) for kind in type(thing).__mro__ if kind.__module__.startswith("mimc_vins")]
    names = DOCUMENTED.get(name) or {key for space in (vars(thing), *own) for key in space}
    return {
        key: parameters(getattr(thing, key)) if inspect.isroutine(inspect.getattr_static(thing, key)) else None
        for key in sorted(names)
        if not key.startswith(("_", "model_"))
    }


def public_names():
    things = {name: getattr(mimc_vins, name) for name in mimc_vins.__all__}
    classes = {name: thing for name, thing in things.items() if inspect.isclass(thing)} | {"ValueError": ValueError}
    return {
        name: {
            "parameters": None if name.endswith("Error") else parameters(thing),
            "bases": [
                base for base in classes if name in classes and base != name and issubclass(thing, classes[base])
            ],
        }
        for name, thing in things.items()
    }


def command_lines():
    """For each command, its shortest line, and that line with each further argument, flag and choice."""
    lines = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        options = [one for one in command.params if one not in arguments]
        least = ["1" for one in arguments if one.required] + [f"{one.opts[0]} 1" for one in options if one.required]
        more = ["", *("1" for one in arguments if not one.required)]
        for option in options:
            choices = type(option.default) if isinstance(option.default, enum.Enum) else ["1"]
            values = [""] if option.is_flag else choices
            more += [f"{flag} {value}" for flag in option.opts + option.secondary_opts for value in values]
        lines[name] = [" ".join(" ".join([*least, words]).split()) for words in more]
    return lines


def settings_values():
    """For each key, every choice, or the default and one other value."""
    values = {
        key: [value, not value if isinstance(value, bool) else value + 1]
        for key, value in mimc_vins.Settings().flat().items()
    }
    for sensor, model in (("imu1", ImuSettings), ("cam1", CameraSettings)):
        for key, field in model.model_fields.items():
            choices = typing.get_args(typing.get_args(field.annotation)[0])
            values[f"{sensor}.{key}"] = [None, *(choices or ["name"])]
    return values


def scenarios():
    """The first has every key. The others have the values of other shapes, and every choice."""
    return [
        Scenario(duration_s=1).model_dump(mode="json"),
        {"rig": ["recording/true-rig"], "imu_rates_hz": [100, 200], "camera_rates_hz": 20, "readouts_s": "0.01,0.02"},
        {"lens": "equidistant", "resolution": "320x240", "dropouts": "cam0@0.2:0.4,imu0@0.8"},
        *({"path": path} for path in PATHS),
        *({"faults": f"imu0:{kind}@0.5"} for kind in IMU_FAULTS),
        *({"faults": [f"cam0:{kind}@0.5"]} for kind in CAMERA_FAULTS),
        {"faults": "imu0:bias=0.1@0.2:0.6"},
    ]


def store_files():
    """Copy what the commands wrote. Returns the names of the pages, which are too large to keep."""
    for file in sorted(Path().rglob("*.*")):
        if file.suffix not in (".html", ".png", ".jpg") and file.parts[0] != "mono":
            lines = file.read_text().splitlines(keepends=True)
            shorten = "mav0" in file.parts or file.name == "tracks.csv"
            (STORED / "files" / file).parent.mkdir(parents=True, exist_ok=True)
            (STORED / "files" / file).write_text("".join(lines[:3] if shorten else lines))
    return sorted(file.as_posix() for file in Path().rglob("*.html"))


def store_truth():
    truth = mimc_vins.open_recording("recording").truth()
    rows = list(zip(truth.t_ns.tolist(), truth.p_world_imu, truth.q_xyzw, strict=True))[::10]
    lines = [f"{t // 10**9}.{t % 10**9:09} " + " ".join(f"{value:.6f}" for value in (*p, *q)) for t, p, q in rows]
    (STORED / "truth.txt").write_text("\n".join(lines) + "\n")


def main():
    commit = subprocess.check_output(["git", "-C", RELEASE, "rev-parse", "HEAD"], text=True)
    assert commit.startswith("aaa253a"), f"{RELEASE} is not the release."
    shutil.rmtree(STORED, ignore_errors=True)
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    for command, status in COMMANDS.items():
        mimc(command, status)
    pages = store_files()
    store_truth()
    shutil.copy(STORED / "truth.txt", "truth.txt")
    examples = re.findall(r"```python\n(.*?)```", (RELEASE / "docs/api.md").read_text("utf-8"), re.DOTALL)
    (STORED / "api-examples.txt").write_text("\n".join(examples))
    surface = {
        "names": public_names(),
        "members": {name: members(name, one) for name, one in runpy.run_path(HERE / "objects.py")["OBJECTS"].items()},
        "lenses": {model: len(names) for model, names in COEFFICIENTS.items()},
        "command_lines": command_lines(),
        "settings": settings_values(),
        "scenarios": scenarios(),
        "inputs": list(INPUTS),
        "commands": COMMANDS,
        "pages": pages,
        "scores": {
            method: json.loads(mimc(f"eval results truth.txt --json --align {method}"))
            for method in ("none", "posyaw", "se3", "sim3")
        },
    }
    (STORED / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
