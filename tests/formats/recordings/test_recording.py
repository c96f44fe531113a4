import re
import shutil

import cv2
import numpy as np
import pytest

from mimc_vins.errors import InputError, OutputError
from mimc_vins.formats.recordings.asl_writer import write_asl
from mimc_vins.formats.recordings.images import read_image
from mimc_vins.formats.recordings.opening import open_recording
from mimc_vins.measurements import Image, ImuSamples, Tracks, Trajectory
from mimc_vins.settings import Settings

T0 = 1_700_000_000_000_000_001
RNG = np.random.default_rng(0)
GRAVITY = np.array([0, 0, 9.81])
SAMPLES = ImuSamples(
    "imu0", T0 + 2_500_000 * np.arange(400), RNG.normal(size=(400, 3)), RNG.normal(GRAVITY, 1, (400, 3))
)
TRACKS = [Tracks("cam0", T0 + k * 10**8, [2**60 + k, 3, 1], RNG.uniform(0, 400, (3, 2))) for k in range(10)]
IMAGES = [
    Image("cam1", T0 + 7 + k * 10**8, RNG.integers(0, np.iinfo(kind).max, (32, 48), kind))
    for k, kind in enumerate([np.uint8, np.uint16] * 2)
]


@pytest.fixture
def folder(tmp_path):
    write_asl(tmp_path, [SAMPLES, *TRACKS, *IMAGES], None)
    return tmp_path


def joined(batches, field):
    return np.concatenate([getattr(batch, field) for batch in batches])


@pytest.mark.parametrize("level", ["", "mav0"])
def test_what_is_written_reads_back_exactly(folder, level):
    recording = open_recording(folder / level)
    assert recording.sensors == ["imu0", "cam0", "cam1"]
    assert recording.spans_ns == {
        "imu0": (T0, SAMPLES.t_ns[-1]),
        "cam0": (T0, TRACKS[-1].t_ns),
        "cam1": (T0 + 7, IMAGES[-1].t_ns),
    }
    batches = list(recording.measurements(["imu0"]))
    assert max(np.ptp(batch.t_ns) for batch in batches) < 50_000_000
    for field in ("t_ns", "gyro", "accel"):
        np.testing.assert_array_equal(joined(batches, field), getattr(SAMPLES, field))
    for found, wanted in zip(recording.measurements(["cam0"]), TRACKS, strict=True):
        np.testing.assert_equal(vars(found), vars(wanted))
    for found, wanted in zip(recording.measurements(["cam1"]), IMAGES, strict=True):
        assert found.t_ns == wanted.t_ns
        np.testing.assert_array_equal(found.pixels(), wanted.pixels, strict=True)
    assert recording.truth() is None
    assert not recording.warnings


def test_offsets_order_the_stream_and_leave_the_stamps(folder):
    offsets_s = {"cam0": 0.25, "imu0": -0.125}
    stream = list(open_recording(folder).measurements(offsets_s=offsets_s))
    times = [np.max(m.t_ns) + round(offsets_s.get(m.sensor, 0) * 1e9) for m in stream]
    assert times == sorted(times)
    assert [m.t_ns for m in stream if m.sensor == "cam0"] == [tracks.t_ns for tracks in TRACKS]


@pytest.mark.parametrize("extras", [(), ("v_world_imu",), ("gyro_bias",), ("v_world_imu", "gyro_bias", "accel_bias")])
def test_truth_reads_back_with_what_it_had(tmp_path, extras):
    q = np.tile([0.1, 0.7, -0.5, 0.5], (400, 1))
    truth = Trajectory(SAMPLES.t_ns, SAMPLES.accel, q, **{name: SAMPLES.gyro + k for k, name in enumerate(extras)})
    write_asl(tmp_path, [SAMPLES], truth)
    found = open_recording(tmp_path).truth()
    np.testing.assert_allclose(found.q_xyzw, q)
    np.testing.assert_equal(vars(found) | {"q_xyzw": q}, vars(truth))


def test_tracks_are_preferred_and_empty_sensors_are_reported(folder):
    root = folder / "mav0"
    shutil.copy(root / "cam1" / "data.csv", root / "cam0")
    (root / "cam1" / "data.csv").write_text("#timestamp [ns],filename\n")
    with (root / "cam0" / "tracks.csv").open("a") as file:
        file.write(f"{TRACKS[-1].t_ns},3,1.0,2.0\n{TRACKS[-1].t_ns},4")
    recording = open_recording(folder)
    assert [len(m.ids) for m in recording.measurements(["cam0"])] == [3] * 10
    assert recording.warnings == {
        "cam1: no data.csv, or no rows in it": 1,
        "cam0: rows that repeat a stamp and feature_id, left out": 1,
        "cam0: last line cut short, left out": 1,
    }
    with pytest.raises(InputError, match="no data for 'cam1', only for imu0, cam0"):
        recording.measurements(["cam1"])


def test_settings_name_the_units_and_overrule_the_header(tmp_path):
    write_asl(tmp_path, [ImuSamples("imu0", SAMPLES.t_ns, np.degrees(SAMPLES.gyro), SAMPLES.accel / 9.80665)], None)
    settings = Settings().changed({"imu0.gyro_unit": "deg/s", "imu0.accel_unit": "g"})
    batches = list(open_recording(tmp_path, settings).measurements())
    np.testing.assert_allclose(joined(batches, "gyro"), SAMPLES.gyro)
    np.testing.assert_allclose(joined(batches, "accel"), SAMPLES.accel)
    believed = Settings().changed({"imu0.gyro_unit": "rad/s", "imu0.accel_unit": "m/s^2"})
    np.testing.assert_allclose(
        joined(open_recording(tmp_path, believed).measurements(), "accel") * 9.80665, SAMPLES.accel
    )


@pytest.mark.parametrize(
    ("gyro", "accel", "remedy"),
    [
        (SAMPLES.gyro, SAMPLES.accel / 9.81, "set imu0.accel_unit=g"),
        (SAMPLES.gyro, SAMPLES.accel * 9.81, "set imu0.accel_unit=m/s^2"),
        (np.degrees(SAMPLES.gyro), SAMPLES.accel, "set imu0.gyro_unit=deg/s"),
        (SAMPLES.accel, SAMPLES.gyro, "look swapped"),
        (SAMPLES.gyro, SAMPLES.accel - GRAVITY, "Gravity looks removed"),
    ],
)
def test_readings_in_the_wrong_unit_or_order_are_noticed(tmp_path, gyro, accel, remedy):
    write_asl(tmp_path, [ImuSamples("imu0", SAMPLES.t_ns, gyro, accel)], None)
    with pytest.raises(InputError, match=re.escape(remedy)):
        next(open_recording(tmp_path).measurements())


def test_readings_that_are_not_finite_pass_through(tmp_path):
    values = [[np.nan, np.inf, -np.inf]] * 2
    write_asl(tmp_path, [ImuSamples("imu0", SAMPLES.t_ns[:2], values, values)], None)
    np.testing.assert_array_equal(joined(open_recording(tmp_path).measurements(), "accel"), values)


@pytest.mark.parametrize("name", ["../../x.png", "/x.png", "..\\x.png", "C:\\x.png", "a/../../x.png"])
def test_a_file_name_cannot_leave_its_folder(folder, name):
    (folder / "mav0" / "cam1" / "data.csv").write_text(f"#timestamp [ns],filename\n{T0},{name}\n")
    with pytest.raises(InputError, match=r"line 2: .* is not a file in cam1/data"):
        list(open_recording(folder).measurements(["cam1"]))


def test_a_missing_image_fails_only_when_it_is_loaded(folder):
    (folder / "mav0" / "cam1" / "data" / f"{T0 + 7}.png").unlink()
    first, second, *_ = open_recording(folder).measurements(["cam1"])
    assert second.pixels().shape == (32, 48)
    with pytest.raises(InputError, match=rf"{T0 + 7}\.png: there is no such file"):
        first.pixels()


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.7])
def test_a_cut_image_is_refused_quietly(tmp_path, capfd, suffix, kept):
    path = tmp_path / f"image{suffix}"
    cv2.imwrite(str(path), np.dstack([IMAGES[0].pixels] * 3))
    assert read_image(path).shape == (32, 48)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_image(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("gone", "no such file"),
        ("a.bag", "cut short"),
        ("a.mp4", "A video goes in"),
        ("a.tar", "Unpack it"),
        ("", "no measurements"),
    ],
)
def test_what_is_no_recording_is_refused(tmp_path, name, complaint):
    if "." in name:
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=complaint):
        open_recording(tmp_path / name)


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_an_image_past_the_limit_is_refused(tmp_path, suffix):
    cv2.imwrite(str(path := tmp_path / f"image{suffix}"), np.zeros((8, 20_000), np.uint8))
    with pytest.raises(InputError, match="at most 16384 pixels a side"):
        read_image(path)


def test_too_many_sensors_are_refused(tmp_path):
    write_asl(tmp_path, [Tracks(f"cam{k}", T0, [1], [[0, 0]]) for k in range(33)])
    with pytest.raises(InputError, match="at most 32 IMUs and 32 cameras"):
        open_recording(tmp_path)


def test_no_frame_needs_a_partner_or_an_imu_that_outlasts_it(tmp_path):
    left = [Tracks("cam0", T0 + k * 10**8, [1], [[0, 0]]) for k in range(15)]
    right = [Tracks("cam1", T0 + k * 10**8 + 3_000_000, [1], [[0, 0]]) for k in range(2, 13)]
    write_asl(tmp_path, [SAMPLES, *left, *right])
    frames = [(m.t_ns, m.sensor) for m in open_recording(tmp_path).measurements() if isinstance(m, Tracks)]
    assert frames == sorted((m.t_ns, m.sensor) for m in left + right)


def test_tracks_sorted_by_feature_are_refused(tmp_path):
    write_asl(tmp_path, [Tracks("cam0", T0 + (k + n) * 10**8, [n], [[k, n]]) for n in range(60) for k in range(40)])
    with pytest.raises(InputError, match=r"tracks\.csv, line 42: the time goes back.*Sort the rows by time"):
        open_recording(tmp_path)


def test_the_writer_refuses_to_mix_recordings_or_invent_folders(folder):
    with pytest.raises(OutputError, match="already"):
        write_asl(folder, [SAMPLES], None)
    with pytest.raises(OutputError, match="cannot hold 'left'"):
        write_asl(folder / "other", [Tracks("left", T0, [], [])], None)


def test_public_recordings_match_a_plain_reading(shared_data):
    recording = open_recording(shared_data / "euroc-mh01-tracks")
    file = shared_data / "euroc-mh01-tracks/mav0/imu0/data.csv"
    batches = list(recording.measurements(["imu0"]))
    np.testing.assert_array_equal(joined(batches, "t_ns"), np.loadtxt(file, np.int64, delimiter=",", usecols=0))
    np.testing.assert_array_equal(joined(batches, "accel"), np.loadtxt(file, delimiter=",", usecols=(4, 5, 6)))
    assert recording.rig().names == recording.sensors
    assert recording.truth().accel_bias is not None
    assert next(open_recording(shared_data / "euroc-v101-still").measurements(["cam0"])).pixels().shape == (480, 752)
    assert open_recording(shared_data / "magpie2-five-imus").sensors == [f"imu{k}" for k in range(1, 6)]
