import copy
import pickle

import pydantic
import pytest

import mimc_vins
from mimc_vins import settings
from mimc_vins.settings import models

GROUPS = [f"{kind}Settings" for kind in ("Filter", "Calibration", "Tracker", "Timing", "Imu", "Camera", "")]


@pytest.mark.parametrize("name", GROUPS)
def test_a_plain_group_is_as_its_model_with_the_defaults(name):
    plain, model = getattr(settings, name)(), getattr(models, name)()
    assert not isinstance(plain, pydantic.BaseModel)
    assert plain.names() == model.names() == list(type(model).model_fields)
    assert plain == model and model == plain and plain.by_name() == model.by_name()
    assert plain.model_dump() == model.model_dump() and repr(plain) == repr(model)
    assert pickle.loads(pickle.dumps(plain)) == copy.deepcopy(plain) == type(model).model_validate(plain) == plain
    with pytest.raises(pydantic.ValidationError, match="frozen"):
        setattr(plain, plain.names()[0], 5)


def test_a_group_that_is_given_values_checks_them():
    assert settings.FilterSettings(clones="5").clones == 5
    assert settings.FilterSettings(clones=5) != settings.FilterSettings() != settings.TrackerSettings()
    for values in ({"clones": 3}, {"clone": 5}, {"pixel_noise": float("nan")}, {"interpolation_order": 11}):
        with pytest.raises(pydantic.ValidationError):
            settings.FilterSettings(**values)


def test_the_public_settings_are_a_pydantic_model():
    given = mimc_vins.Settings(filter={"landmarks": 25}, cameras={"cam0": {"mask": "m.png"}})
    assert isinstance(given, pydantic.BaseModel)
    assert given == settings.Settings().changed({"filter.landmarks": "25", "cam0.mask": "m.png"})
    assert mimc_vins.Settings.model_validate_json(given.model_dump_json()) == given
    assert given.flat()["cam0.mask"] == "m.png"
    assert given.model_json_schema()["$defs"]["FilterSettings"]["properties"]["clones"]["minimum"] == 4
