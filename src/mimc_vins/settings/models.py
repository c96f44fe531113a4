"""The groups of settings as pydantic models, which check the values that they are given."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from typing_extensions import Self

import mimc_vins.settings as plain
from mimc_vins.errors import InputError, suggest


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _from_defaults(cls, given: Any) -> Any:
        """A plain group stands for its model's defaults."""
        return {} if isinstance(given, plain.Group) and type(given) in cls.__bases__ else given


class FilterSettings(Model, plain.FilterSettings):
    @model_validator(mode="after")
    def _window_holds_polynomial(self) -> Self:
        if self.interpolation_order >= self.clones:
            raise ValueError(f"interpolation_order ({self.interpolation_order}) must be under clones ({self.clones})")
        return self


class CalibrationSettings(Model, plain.CalibrationSettings):
    pass


class TrackerSettings(Model, plain.TrackerSettings):
    pass


class TimingSettings(Model, plain.TimingSettings):
    pass


class ImuSettings(Model, plain.ImuSettings):
    pass


class CameraSettings(Model, plain.CameraSettings):
    pass


class Settings(Model, plain.Settings):
    """All settings. Build changed ones with `Settings().changed({"filter.landmarks": 25, "cam0.mask": "m.png"})`."""

    filter: FilterSettings = FilterSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    tracker: TrackerSettings = TrackerSettings()
    timing: TimingSettings = TimingSettings()
    imus: dict[str, ImuSettings] = {}
    cameras: dict[str, CameraSettings] = {}

    def changed(self, changes: Mapping[str, Any]) -> "Settings":
        """A copy with some values replaced. Keys are dotted or nested, and values may be text."""
        values = self.model_dump()
        known = self.flat()
        for key, value in plain.flattened(changes):
            group, _, name = key.partition(".")
            target, valid = values.get(group), list(known)
            if re.fullmatch(r"(imu|cam)\d+", group):
                kind, model = ("imus", ImuSettings) if group.startswith("imu") else ("cameras", CameraSettings)
                target, valid = values[kind].setdefault(group, {}), [f"{group}.{field}" for field in model.names()]
            if key not in valid or target is None:
                same_name = [candidate for candidate in valid if candidate.endswith(f".{name or group}")]
                advice = f"Did you mean {same_name[0]}?" if same_name else suggest(key, valid)
                raise InputError(f"There is no setting {key!r}. {advice}")
            target[name] = value
        try:
            return Settings.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(str(part) for part in problem["loc"] if part not in ("imus", "cameras"))
            if problem["type"] == "value_error":
                raise InputError(f"In the {place} settings, {problem['ctx']['error']}.") from error
            raise InputError(f"The setting {place} cannot be {problem['input']!r}. {problem['msg']}.") from error
