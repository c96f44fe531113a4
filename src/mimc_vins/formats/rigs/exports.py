"""A rig as Kalibr and OpenVINS take it for input. Neither can load the files in which Kalibr reports its results."""

import shutil
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mimc_vins.formats.files import replace_text, writing
from mimc_vins.formats.rigs import openvins
from mimc_vins.formats.rigs.lens_fits import with_four_coefficients
from mimc_vins.formats.rigs.lens_keys import lens_keys
from mimc_vins.formats.rigs.sensors import NOISE_KEYS
from mimc_vins.formats.text.yaml_writing import dump_yaml
from mimc_vins.geometry.se3 import invert, transform
from mimc_vins.geometry.small import Array
from mimc_vins.rig import Camera, Imu, Rig

EXPORT_FOLDER = "rig-exports"

_KALIBR_LENSES = ("radtan", "equidistant", "fov", "omni", "ds", "eucm")
_OPENVINS_LENSES = ("radtan", "equidistant")
_USUAL_RATE_HZ = 200.0
_OVERLAP_COSINE = 0.5


def write_exports(rig: Rig, folder: Path) -> None:
    """Replace the folder's EXPORT_FOLDER. Comments in each file say what was left out, fitted or guessed."""
    folder /= EXPORT_FOLDER
    with writing(folder):
        if folder.exists():  # An earlier rig may have had more sensors.
            shutil.rmtree(folder)
    base = next((imu for imu in rig.imus if imu.mounted), None)
    for name, text in (_kalibr_files(rig, base) | _openvins_files(rig, base)).items():
        replace_text(folder / name, text)


def _kalibr_files(rig: Rig, base: Imu | None) -> dict[str, str]:
    files = {f"kalibr/{imu.name}.yaml": _text(_guesses(imu), _imu_keys(imu)) for imu in rig.imus}
    cameras, notes = _chain(rig, base, np.eye(3), _KALIBR_LENSES)
    blocks = {}
    for k, camera in enumerate(cameras):
        poses = {"T_cam_imu": camera.T_cam_body.tolist()}
        if k:
            poses["T_cn_cnm1"] = (camera.T_cam_body @ invert(cameras[k - 1].T_cam_body)).tolist()
        blocks[f"cam{k}"] = poses | _camera_keys(camera, cameras)
    return files | ({"kalibr/camchain.yaml": _text(notes, blocks)} if rig.cameras else {})


def _openvins_files(rig: Rig, base: Imu | None) -> dict[str, str]:
    files = {}
    R_imu_base, intrinsics = openvins.intrinsics_keys(base.intrinsics if base else None)
    if base:
        keys = {"T_i_b": np.eye(4).tolist(), **_imu_keys(base), "time_offset": 0.0, "model": "kalibr", **intrinsics}
        notes = [f"{imu.name} is left out, because OpenVINS takes one IMU." for imu in rig.imus if imu is not base]
        files["openvins/kalibr_imu_chain.yaml"] = _text(notes + _guesses(base), {"imu0": keys}, opencv=True)
    if rig.cameras:
        cameras, notes = _chain(rig, base, R_imu_base, _OPENVINS_LENSES)
        blocks = {
            f"cam{k}": {"T_imu_cam": invert(camera.T_cam_body).tolist(), **_camera_keys(camera, cameras)}
            for k, camera in enumerate(cameras)
        }
        files["openvins/kalibr_imucam_chain.yaml"] = _text(notes, blocks, opencv=True)
    return files


def _chain(rig: Rig, base: Imu | None, R_imu_base: Array, lenses: Collection[str]) -> tuple[list[Camera], list[str]]:
    """The cameras that a tool can take, in its IMU's frame and clock, and notes on them."""
    T_body_imu = invert(transform(R_imu_base, np.zeros(3)) @ base.T_imu_body) if base else np.eye(4)
    cameras: list[Camera] = []
    notes = []
    for camera in rig.cameras:
        if camera.mounted and camera.lens.model == "rational":
            fit = with_four_coefficients(camera.lens, camera.width, camera.height)
            camera = replace(camera, lens=fit.lens)
            notes.append(
                f"This program has no rational lens, so {camera.name}'s is fitted as {fit.lens.model}. "
                f"Over the image, that is off by {fit.rms_px:.2f} px RMS, and {fit.worst_px:.2f} px at worst."
            )
        if not camera.mounted:
            notes.append(f"{camera.name} is left out, because its extrinsics are not known.")
        elif camera.lens.model not in lenses:
            notes.append(f"{camera.name} is left out, because this program has no {camera.lens.model} lens.")
        else:
            name = f"cam{len(cameras)}"
            notes += [f"{name} is the rig's {camera.name}."] if name != camera.name else []
            notes += [] if camera.topic else [f"{name}'s rostopic is a guess. Check it."]
            # Both take a whole image as one instant, and the middle row's is the nearest.
            offset_s = camera.time_offset_s + camera.readout_s / 2 - (base.time_offset_s if base else 0.0)
            cameras.append(replace(camera, T_cam_body=camera.T_cam_body @ T_body_imu, time_offset_s=offset_s))
    return cameras, notes


def _camera_keys(camera: Camera, chain: Sequence[Camera]) -> dict[str, Any]:
    cosines = {k: other.T_cam_body[2, :3] @ camera.T_cam_body[2, :3] for k, other in enumerate(chain)}
    return {
        "cam_overlaps": [k for k, cosine in cosines.items() if cosine > _OVERLAP_COSINE and chain[k] is not camera],
        **lens_keys(camera.lens),
        "resolution": [int(camera.width), int(camera.height)],
        "rostopic": camera.topic or f"/{camera.name}/image_raw",
        "timeshift_cam_imu": float(camera.time_offset_s),
    }


def _imu_keys(imu: Imu) -> dict[str, Any]:
    noise = {key: float(getattr(imu, field)) for field, key in NOISE_KEYS.items()}
    return {**noise, "rostopic": imu.topic or f"/{imu.name}", "update_rate": float(imu.rate_hz or _USUAL_RATE_HZ)}


def _guesses(imu: Imu) -> list[str]:
    known = {"noise": imu.noise_known, "rostopic": imu.topic, "update_rate": imu.rate_hz}
    return [f"{imu.name}'s {what} is a guess. Check it." for what, value in known.items() if not value]


def _text(notes: Sequence[str], values: dict[str, Any], opencv: bool = False) -> str:
    head = ["%YAML:1.0"] * opencv + [f"# {note}" for note in notes]
    return "".join(f"{line}\n" for line in head) + (dump_yaml(values, indent_lists=opencv) if values else "")
