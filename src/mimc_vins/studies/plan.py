"""A study's file, and the trials that it asks for."""

import itertools
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field, FiniteFloat, TypeAdapter, ValidationError

from mimc_vins.errors import InputError, suggest
from mimc_vins.evaluation.alignment import Method
from mimc_vins.formats.text.yaml_file import load_yaml
from mimc_vins.odometry.verdict.limits import LIMITS
from mimc_vins.settings import Positive
from mimc_vins.settings.models import Model, Settings
from mimc_vins.simulation.scenario import PRESETS, Scenario
from mimc_vins.studies.trial import Trial

MOST_TRIALS = 1_000_000


class StudyFile(Model):
    title: str = ""
    runs: int = Field(default=30, ge=1)
    start: Literal["auto", "truth"] = "truth"
    alignment: Method = "posyaw"
    paths: list[str] = []
    scenario: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    rows: list[dict[str, Any]] = []
    grid: dict[str, list[Any]] = {}
    baseline: str | None = None
    seeds: Literal["shared", "by_path"] = "shared"
    give_up_s: Positive | None = None
    verdicts: bool = False
    limits: dict[str, FiniteFloat] = {}


class Row(NamedTuple):
    label: str
    reference: tuple[float, float] | None
    """A published ATE to show beside ours, in degrees and metres."""


class Cell(NamedTuple):
    """A trial's place in the tables."""

    row: str
    path: str
    run: int


class Study(NamedTuple):
    title: str
    rows: list[Row]
    paths: list[str]
    baselines: dict[str, str]
    """For each row that has one, the label of the row that it is compared with."""
    trials: dict[Cell, Trial]
    limits: dict[str, float] | None = None
    """The verdict's limits that the study changes. None if it does not score verdicts."""


def load_study(file: Path, runs: int | None = None) -> Study:
    """Read and check a study. `runs` replaces the file's number of runs a cell."""
    content = dict(load_yaml(file))
    try:
        return _study(_parsed(content), file, runs)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def _parsed(content: dict[str, Any]) -> StudyFile:
    for key in content:
        if key not in StudyFile.model_fields:
            raise InputError(f"A study has no key {key!r}. {suggest(str(key), StudyFile.model_fields)}")
    try:
        return StudyFile.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise InputError(f"{place} cannot be {problem['input']!r}. {problem['msg']}.") from error


def _study(spec: StudyFile, file: Path, runs: int | None) -> Study:
    runs = runs or spec.runs
    count = runs * max(len(spec.paths), 1) * max(len(spec.rows), 1)
    for key, values in spec.grid.items():
        if not values:
            raise InputError(f"The grid's {key} is empty. List at least one value.")
        count *= len(values)
    if count > MOST_TRIALS:
        raise InputError(f"The study has {count:,} runs, and at most {MOST_TRIALS:,} are allowed. Split it.")
    paths = spec.paths or [str(spec.scenario.get("path", Scenario().path))]
    names = _distinct([Path(path).stem for path in paths], "paths are named")

    rows, trials, baselines = [], {}, {}
    for listed, values in itertools.product(spec.rows or [{}], itertools.product(*spec.grid.values())):
        varied = dict(zip(spec.grid, values, strict=True))
        changes = {key: value for key, value in listed.items() if key not in ("label", "reference", "baseline")}
        parts = [str(listed["label"]), *_described(varied)] if "label" in listed else _described(changes | varied)
        rows.append(Row(", ".join(parts) or "all", _reference(listed.get("reference"))))
        if "baseline" in listed:
            baselines[rows[-1].label] = ", ".join([str(listed["baseline"]), *_described(varied)])
        elif spec.baseline is not None:
            baselines[rows[-1].label] = spec.baseline
        for place, (name, path) in enumerate(zip(names, paths, strict=True)):
            first = _trial(spec, {"path": path} | changes | varied, file.parent)
            for run in range(runs):
                seed = first.scenario.seed + (run if spec.seeds == "shared" else run * len(paths) + place)
                scenario = first.scenario.model_copy(update={"seed": seed})
                trials[Cell(rows[-1].label, name, run)] = first.model_copy(update={"scenario": scenario})
    labels = _distinct([row.label for row in rows], "rows are labelled")
    for baseline in (spec.baseline, *baselines.values()):
        if baseline is not None and baseline not in labels:
            raise InputError(f"The baseline {baseline!r} is no row's label. {suggest(baseline, labels)}")
    for kind in spec.limits:
        if kind not in LIMITS:
            raise InputError(f"limits names {kind!r}, which is no sign of the verdict. {suggest(kind, LIMITS)}")
    limits = spec.limits if spec.verdicts or spec.limits else None
    return Study(spec.title or file.stem, rows, names, baselines, trials, limits)


def _trial(spec: StudyFile, changes: dict[str, Any], folder: Path) -> Trial:
    """Dotted keys are settings. `sensors` is a preset or a choice of sensors. The rest describe the scenario."""
    settings = Settings().changed(spec.settings).changed({key: v for key, v in changes.items() if "." in key})
    values: dict[str, Any] = {}
    sensors: Any = ()
    for key, value in (*spec.scenario.items(), *(item for item in changes.items() if "." not in item[0])):
        if key == "sensors" and str(value) not in PRESETS:
            sensors = value
        else:
            values[key] = value
    names = re.findall(r"[^,\s]+", sensors) if isinstance(sensors, str) else sensors
    if not isinstance(names, list | tuple):
        raise InputError(f"sensors cannot be {sensors!r}. List their names, as in [imu0, cam0], or give a preset.")
    scenario = Scenario().changed(values).located(folder)
    return Trial(
        scenario=scenario,
        settings=settings,
        sensors=tuple(map(str, names)),
        start=spec.start,
        alignment=spec.alignment,
        give_up_s=spec.give_up_s,
    )


def _described(changes: dict[str, Any]) -> list[str]:
    return [f"{key.rpartition('.')[2]} {value}" for key, value in changes.items()]


def _reference(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    try:
        return TypeAdapter(tuple[FiniteFloat, FiniteFloat]).validate_python(value)
    except ValidationError as error:
        raise InputError(f"A row's reference cannot be {value!r}. Give [degrees, metres].") from error


def _distinct(names: list[str], what: str) -> list[str]:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two {what} {name!r}. Each needs a name of its own.")
    return names
