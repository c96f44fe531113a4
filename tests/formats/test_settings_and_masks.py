import re
from pathlib import Path

import cv2
import numpy as np
import pytest

from mimc_vins.errors import InputError
from mimc_vins.formats.masks import with_masks
from mimc_vins.formats.settings_file import load_settings
from mimc_vins.geometry.lenses import Lens
from mimc_vins.rig import Camera, Rig
from mimc_vins.settings import Settings

RIG = Rig([], [Camera(name, Lens("radtan", (50, 50, 32, 24)), 64, 48, np.eye(4)) for name in ("cam0", "cam1")])
USABLE = np.arange(64) > np.arange(48)[:, None]


def config(folder, text):
    (folder / "config.yaml").write_text(text)
    return folder / "config.yaml"


def test_assignments_come_after_the_file(tmp_path):
    text = "filter:\n  fej: no\n  clones: 4\n  landmarks: 1\ntracker:\n"
    text += "calibration.readout_sigma: 1e-4\ncam0: {mask: m.png}\n"
    assignments = ["filter.landmarks = 25", "filter.interpolation_order=12", "cam1.mask=a=b.png", "filter.clones=20"]
    settings = load_settings(config(tmp_path, text), [*assignments, "filter.interpolation_order=11"])
    assert (settings.filter.fej, settings.filter.landmarks, settings.filter.interpolation_order) == (False, 25, 11)
    assert settings.calibration.readout_sigma == 1e-4
    assert [camera.mask for camera in settings.cameras.values()] == [tmp_path / "m.png", Path("a=b.png")]


def test_nothing_given_means_the_defaults(tmp_path):
    assert load_settings(None, []) == load_settings(config(tmp_path, "# later\n"), []) == Settings()


@pytest.mark.parametrize(
    ("text", "assignments", "complaint"),
    [
        (
            "filter:\n  landmark: 3\n",
            [],
            "line 2: There is no setting 'filter.landmark'. Did you mean filter.landmarks",
        ),
        ("filter.fej: true\nfilter.clones: many\n", [], "line 2: The setting filter.clones cannot be 'many'"),
        ("filter.clones: 9\nfilter:\n  clones: 8\n", [], "line 3: filter.clones is set twice"),
        ("filter.clones:\n", [], "line 1: The setting filter.clones cannot be None"),
        ("", ["filter.clones"], "Write KEY=VALUE"),
        ("", ["filter.clones=2"], "filter.clones cannot be '2'"),
    ],
)
def test_a_bad_setting_is_named_with_its_place(tmp_path, text, assignments, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        load_settings(config(tmp_path, text), assignments)


def masked(path, pixels, camera="cam1"):
    cv2.imwrite(str(path), pixels)
    return with_masks(RIG, load_settings(None, [f"{camera}.mask={path}"]))


@pytest.mark.parametrize(
    ("name", "white"),
    [
        ("m.png", np.uint8([255])),
        ("m.png", np.uint8([1])),
        ("m.png", np.uint16([65535])),
        ("m.png", np.uint8([0, 0, 255])),
        ("m.jpg", np.uint8([255])),
    ],
)
def test_black_is_masked(tmp_path, name, white):
    cam0, cam1 = masked(tmp_path / name, USABLE[..., None] * white).cameras
    assert cam0.mask is None
    np.testing.assert_array_equal(cam1.mask != 0, USABLE)


@pytest.mark.parametrize(
    ("pixels", "camera", "complaint"),
    [
        (np.ones((64, 48), np.uint8), "cam0", "the mask is 48x64, but cam0 is 64x48"),
        (np.zeros((48, 64), np.uint8), "cam0", "all black"),
        (USABLE[..., None] * np.uint8([0, 0, 0, 255]), "cam0", "transparent"),
    ],
)
def test_a_mask_that_cannot_be_meant_is_refused(tmp_path, pixels, camera, complaint):
    with pytest.raises(InputError, match=complaint):
        masked(tmp_path / "m.png", pixels, camera)


def test_the_mask_of_a_camera_left_out_is_not_read():
    rig = with_masks(RIG.select(["cam0"]), load_settings(None, ["cam1.mask=gone.png"]))
    assert [(camera.name, camera.mask) for camera in rig.cameras] == [("cam0", None)]
