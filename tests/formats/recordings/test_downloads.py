"""Recordings as they are downloaded or filmed: zips, TUM-VI's folders and videos."""

import shutil
import tempfile
import zipfile
from pathlib import Path

import cv2
import numpy as np
import pytest

from mimc_vins.errors import InputError
from mimc_vins.formats.recordings.asl_writer import write_asl
from mimc_vins.formats.recordings.opening import open_recording
from mimc_vins.formats.rigs.kalibr import write_rig
from mimc_vins.geometry.lenses import Lens
from mimc_vins.measurements import Image, ImuSamples, Trajectory
from mimc_vins.rig import Camera, Imu, Rig
from mimc_vins.settings import Settings

T0 = 1_700_000_000_000_000_000
STAMPS = T0 + 50_000_000 * np.arange(12)
IMAGES = [Image("cam0", t_ns, np.full((32, 48), 5000 * k, np.uint16)) for k, t_ns in enumerate(STAMPS)]
SAMPLES = ImuSamples("imu0", STAMPS, np.zeros((12, 3)), np.full((12, 3), 5.6))
RIG = Rig([Imu("imu0", 1, 1, 1, 1)], [Camera("cam0", Lens("equidistant", [20] * 4), 48, 32, np.eye(4))])


@pytest.fixture
def folder(tmp_path):
    truth = Trajectory(STAMPS, np.ones((12, 3)), np.tile([0.0, 0.6, 0, 0.8], (12, 1)))
    write_asl(tmp_path / "in" / "walk", [SAMPLES, *IMAGES], truth)
    write_rig(RIG, tmp_path / "in" / "walk")
    return tmp_path / "in" / "walk"


def zipped(folder, top=None):
    return Path(shutil.make_archive(folder.parents[1] / "walk", "zip", top or folder))


def assert_whole(recording):
    assert recording.sensors == recording.rig().names == ["imu0", "cam0"]
    np.testing.assert_allclose(recording.truth().q_xyzw[0], [0, 0.6, 0, 0.8])
    for found, wanted in zip(recording.measurements(["cam0"]), IMAGES, strict=True):
        assert found.t_ns == wanted.t_ns
        np.testing.assert_array_equal(found.pixels(), wanted.pixels, strict=True)


@pytest.mark.parametrize("nested", [False, True])
def test_a_zip_reads_like_its_folder(folder, nested, monkeypatch):
    (scratch := folder.parents[1] / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    path = zipped(folder, folder.parent if nested else folder)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/mav0/imu0/._data.csv", "")
        archive.writestr("../../outside.csv", "")
    recording = open_recording(path)
    assert_whole(recording)
    assert not list(scratch.rglob("outside.csv"))


def test_faults_in_a_zip_are_named_by_their_place_in_it(folder):
    (folder / "mav0/cam0/data" / f"{T0}.png").unlink()
    with pytest.raises(InputError, match=rf"walk\.zip/mav0/cam0/data/{T0}\.png: there is no such file"):
        next(open_recording(zipped(folder)).measurements(["cam0"])).pixels()
    (folder / "mav0/imu0/data.csv").write_text("1,2,3,4,5\n")
    with pytest.raises(InputError, match=r"walk\.zip/mav0/imu0/data\.csv: the rows have 5 values"):
        open_recording(path := zipped(folder))
    with path.open("r+b") as file:
        file.truncate(500)
    with pytest.raises(InputError, match="Download it again"):
        open_recording(path)


def test_tum_vi_is_read_as_it_is_laid_out(folder):
    (folder / "dso" / "cam0").mkdir(parents=True)
    (folder / "mav0" / "state_groundtruth_estimate0").rename(folder / "mav0" / "mocap0")
    (folder / "camchain-imucam.yaml").rename(folder / "dso" / "camchain.yaml")
    flat = [
        line.strip() for line in (folder / "imu.yaml").read_text().splitlines() if "noise" in line or "walk" in line
    ]
    (folder / "dso" / "imu_config.yaml").write_text("\n".join(["rostopic: /imu0", "update_rate: 200.0 #Hz", *flat]))
    (folder / "imu.yaml").unlink()
    assert_whole(open_recording(folder))


def filmed(folder, name, codec, times):
    shutil.rmtree(folder / "mav0/cam0/data")
    writer = cv2.VideoWriter(str(folder / "mav0/cam0" / name), cv2.VideoWriter.fourcc(*codec), 30, (48, 32))
    for k in range(12):
        writer.write(np.full((32, 48, 3), 20 * k, np.uint8))
    writer.release()
    (folder / "mav0/cam0/data.csv").write_text(times)


@pytest.mark.parametrize(
    ("name", "codec", "times"),
    [
        ("data.avi", "MJPG", "".join(f"{t}\n\n" for t in STAMPS)),
        ("walk.mp4", "mp4v", "frame;time [ms]\n" + "".join(f"{k};{t // 10**6},0\n" for k, t in enumerate(STAMPS))),
    ],
    ids=["avi", "mp4"],
)
def test_a_video_stands_in_for_a_folder_of_images(folder, name, codec, times):
    filmed(folder, name, codec, times)
    images = list(open_recording(folder).measurements(["cam0"]))
    assert [image.t_ns for image in images] == STAMPS.tolist()
    wanted = [0, 2, 1, 9, 11, 3]
    assert [round(images[k].pixels().mean() / 20) for k in wanted] == wanted
    assert images[0].pixels().shape == (32, 48)


def test_a_video_needs_a_time_for_each_frame(folder, capfd):
    filmed(folder, "data.avi", "MJPG", "".join(f"{t}\n" for t in STAMPS[1:]))
    with pytest.raises(InputError, match=r"it has 11 times, and data\.avi has 12 frames"):
        open_recording(folder)
    (folder / "mav0/cam0/data.avi").write_bytes(b"RIFF" * 100)
    with pytest.raises(InputError, match="no video that OpenCV can decode"):
        open_recording(folder)
    assert capfd.readouterr() == ("", "")


def test_a_setting_settles_a_doubtful_unit_of_time(folder):
    (folder / "mav0/imu0/data.csv").write_text("".join(f"{k},0,0,0,0,0,9.8\n" for k in range(50)))
    with pytest.raises(InputError, match=r"set imu0\.time_unit"):
        open_recording(folder)
    assert open_recording(folder, Settings().changed({"imu0.time_unit": "ms"})).spans_ns["imu0"] == (0, 49_000_000)
