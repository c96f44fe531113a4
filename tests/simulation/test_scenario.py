import math
from pathlib import Path

import pytest

from mimc_vins.errors import InputError
from mimc_vins.simulation.scenario import Scenario
from mimc_vins.simulation.simulator import Simulation


def test_values_may_be_text_and_survive_json():
    text = {"cameras": "3", "camera_rates_hz": "[10, 20]", "resolution": "640x480", "dropouts": "cam0@1:2.5,imu0@3"}
    scenario = Scenario().changed(text | {"spoil": "false", "readouts_s": 0.01})
    assert (scenario.cameras, scenario.camera_rates_hz, scenario.resolution) == (3, (10, 20), (640, 480))
    assert (scenario.spoil, scenario.readouts_s) == (False, (0.01,))
    assert scenario.silences == [("cam0", 1, 2.5), ("imu0", 3, math.inf)]
    assert Scenario.model_validate_json(scenario.model_dump_json()) == scenario


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"camras": 2}, "Did you mean cameras"),
        ({"cameras": 33}, "cameras cannot be 33"),
        ({"pixel_noise": "nan"}, "pixel_noise cannot be"),
        ({"duration_s": "inf"}, "duration_s cannot be"),
        ({"readouts_s": "10,15"}, "readouts_s cannot be"),
        ({"resolution": "640"}, "two values"),
        ({"depth_range_m": "7,5"}, "least depth must come first"),
        ({"dropouts": "cam0"}, "NAME@FROM"),
        ({"dropouts": "cam0@5:2"}, "must end after"),
        ({"dropouts": "cam4@5"}, "'cam4', which is not in the rig"),
        ({"rig": "camchain.yaml", "cameras": 2}, "cameras describes the built-in rig"),
        ({"path": "dron"}, "Did you mean drone"),
        ({"duration_s": 2000, "features": 5000}, "fit in memory"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Simulation(Scenario().changed(changes))


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text(encoding="utf-8")
    assert [key for key in Scenario.model_fields if f"`{key}`" not in manual] == []
