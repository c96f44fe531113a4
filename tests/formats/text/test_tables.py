import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimc_vins.errors import InputError
from mimc_vins.formats.text import columns, tables
from mimc_vins.formats.text.stamps import parse_stamp, seconds_text
from mimc_vins.formats.text.tables import Table, stacked

T0 = 1_403_636_584_663_555_001
STAMPS = T0 + 5_000_000 * np.arange(40)
VALUES = (np.random.default_rng(0).normal(size=(40, 6)) + np.array([0, 0, 0, 0, 0, 9.81])).round(6)
HEADER = "#timestamp [ns],w_x [rad s^-1],w_y [rad s^-1],w_z [rad s^-1],a_x [m s^-2],a_y [m s^-2],a_z [m s^-2]\n"


def body(stamps=STAMPS, values=VALUES, digits=6):
    return "".join(
        f"{t}," + ",".join(f"{x:.{digits}f}" for x in row) + "\n" for t, row in zip(stamps, values, strict=True)
    )


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def table_of(folder, text, layout=columns.IMU):
    (folder / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return Table(folder / "data.csv", layout)


def assert_holds(table, keep=slice(None)):
    rows = table.all_rows()
    np.testing.assert_array_equal(rows["timestamp"], STAMPS[keep])
    np.testing.assert_allclose(stacked(rows, columns.IMU.columns[1:]), VALUES[keep], atol=1e-9)


CLEAN = HEADER + body()
LINES = CLEAN.splitlines(keepends=True)
SPELLINGS = {
    "clean": CLEAN,
    "no header": body(),
    "no header, with a mark": body().encode("utf-8-sig"),
    "no last newline": CLEAN.rstrip(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("# Gerät\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "commas and tabs": CLEAN.replace(",", ",\t"),
    "spaces": CLEAN.replace(",", "  "),
    "quotes": each_line(CLEAN, lambda line: '"' + line.replace(",", '","') + '"'),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "title": "Export of 3 May, unit 7\n\n" + CLEAN,
    "seven words of comment": "# this was recorded on the second floor\n" + body(),
    "empty rows and comments": "".join([*LINES[:9], ",,,,,,\n\n# lap 2\n", *LINES[9:], "\n\n"]),
    "thousands of empty rows": CLEAN + ",,,,,,\n" * 50_000,
    "joined files": "".join([*LINES[:9], LINES[0], *LINES[9:]]).replace("#", ""),
    "pandas's header": "0,1,2,3,4,5,6\n" + body(),
    "other order": "Time,AccX,AccY,AccZ,GyroX,GyroY,GyroZ\n" + body(values=np.roll(VALUES, 3, axis=1)),
    "extra columns": ",t,gx,gy,gz,ax,ay,az,temperature\n" + each_line(body(), lambda line: f"7,{line},21.5"),
    "seconds": HEADER.replace("[ns]", "(s)") + body([seconds_text(t) for t in STAMPS.tolist()]),
    "microseconds": HEADER.replace("stamp [ns]", "_us") + body([f"{t // 1000}.{t % 1000:03}" for t in STAMPS]),
    "exponents": HEADER + body([f"1.{str(t)[1:]}e+18" for t in STAMPS]),
    "units": "t,gx [°/s],gy (deg/s),gz_dps,ax [g],ay_g,az [m/s²]\n"
    + body(values=VALUES / [*[np.pi / 180] * 3, 9.80665, 9.80665, 1], digits=14),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, spelling):
    table = table_of(tmp_path, SPELLINGS[spelling])
    assert_holds(table)
    assert not table.tolerated


@pytest.mark.parametrize("first_ns", [T0 - 1, 12 * 10**9])
@pytest.mark.parametrize(("unit", "digits"), [("s", 9), ("ms", 6), ("us", 3)])
def test_stamps_without_a_unit_are_told_by_their_size_and_spacing(tmp_path, first_ns, unit, digits):
    stamps = STAMPS - T0 + first_ns
    table = table_of(tmp_path, body([f"{t // 10**digits}.{t % 10**digits:0{digits}}" for t in stamps]))
    np.testing.assert_array_equal(table.all_rows()["timestamp"], stamps)
    assert table.tolerated == {f"the stamps have no unit, and look like {unit}": 1}


def with_line(number, line):
    return "".join([*LINES[: number - 1], line + "\n", *LINES[number:]])


FAULTS = {
    "line 12: the w_y 'n/a' is not a number": with_line(12, f"{STAMPS[10]},0,n/a,0,0,0,9"),
    "line 2: the a_z '1.#INF' is not a number": with_line(2, f"{STAMPS[0]},0,0,0,0,0,1.#INF"),
    "line 12: there are 6 values": with_line(12, f"{STAMPS[10]},0,0,0,0,9"),
    "line 12: there are 8 values": with_line(12, f"{STAMPS[10]},0,0,0,0,0,9,81"),
    "line 12: the timestamp '9000000000000000000' is too large": with_line(12, f"{9 * 10**18},0,0,0,0,0,9"),
    "line 12: the time goes back": with_line(12, "0,0,0,0,0,0,9"),
    "line 2: 'lost,lost,lost' is no row": with_line(2, "lost,lost,lost"),
    "line 2: units on a line of their own": with_line(2, "#ns,deg/s,deg/s,deg/s,g,g,g"),
    "has no column w_x, w_y, w_z": "t,p,q,r,ax,ay,az\n" + body(),
    "has no column timestamp, w_x": "Zeit,A,B,C,D,E,F\n" + body(),
    "could each be the timestamp": "t,time,gx,gy,gz,ax,ay,az\n" + each_line(body(), lambda line: f"1,{line}"),
    "the rows have 8 values": each_line(body(), lambda line: f"1,{line}"),
    "the header names 7 columns, but the rows have 13": HEADER + body().replace(".", ","),
    "the unit in 'w_x [rpm]' is unknown": CLEAN.replace("rad s^-1", "rpm"),
    "5e-06 s apart": HEADER + body(STAMPS // 1000),
    "stamps such as 0 are 1e-09 s apart": body(range(40)),
    "read in ms": HEADER.replace("[ns]", "[ms]") + body(STAMPS - T0),
    "A spreadsheet may have rounded": HEADER + body(["1.40364E+18"] * 40),
    "is no row of": "<html>\nNot found\n</html>\n",
    "Is it a table?": b"\0" * 100_000,
}


@pytest.mark.parametrize("complaint", FAULTS)
def test_what_cannot_be_read_for_certain_is_refused(tmp_path, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)) as caught:
        table_of(tmp_path, FAULTS[complaint]).all_rows()
    assert str(caught.value).startswith(str(tmp_path / "data.csv"))


def test_a_last_line_cut_anywhere_is_left_out(tmp_path):
    for lost in range(2, len(LINES[-1])):
        table = table_of(tmp_path, CLEAN[:-lost])
        assert_holds(table, slice(-1))
        assert table.tolerated == {"last line cut short, left out": 1}


def test_swapped_and_repeated_rows_are_counted_once(tmp_path):
    order = [1, 0, *range(2, 20), 19, *range(20, 38), 39, 38]
    table = table_of(tmp_path, HEADER + body(STAMPS[order], VALUES[order]))
    assert_holds(table)
    assert_holds(table)
    assert table.tolerated == {"rows out of time order, sorted": 2, "rows that repeat a stamp, left out": 1}


def track_lines(frames):
    return [f"{T0 + frame * 10**8},{k},{frame}.25,{k}.75\n" for frame in range(frames) for k in range(100)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_chunks_keep_frames_whole_and_lose_nothing(tmp_path, encoding):
    lines = track_lines(300)
    lines = [lines[k] for k in np.argsort(np.arange(len(lines)) + np.random.default_rng(0).uniform(0, 900, len(lines)))]
    table = table_of(tmp_path, "".join(lines).encode(encoding), columns.TRACKS)
    chunks = list(table.chunks())
    assert len(chunks) > 2
    assert all(len(chunk) % 100 == 0 for chunk in chunks)
    rows = np.concatenate(chunks)
    np.testing.assert_array_equal(rows["timestamp"], T0 + np.arange(300).repeat(100) * 10**8)
    np.testing.assert_array_equal(rows["v"], rows["feature_id"] + 0.75)


def test_a_fault_deep_in_a_file_has_its_own_line_number(tmp_path):
    lines = ["# tracks\n", *track_lines(300)]
    lines[5], lines[25_000] = "\n", f"{T0 + 249 * 10**8},1.5,2,3\n"
    with pytest.raises(InputError, match=r"line 25001: the feature_id '1\.5' is not a whole number"):
        table_of(tmp_path, "".join(lines), columns.TRACKS).all_rows()


def test_tracks_sorted_by_feature_are_refused(tmp_path):
    lines = sorted(track_lines(40), key=lambda line: int(line.split(",")[1]))
    with pytest.raises(InputError, match=r"line 41: the time goes back.*Sort the rows by time"):
        table_of(tmp_path, "".join(lines), columns.TRACKS).all_rows()


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "CHUNK_CHARACTERS", 1 << 16)
    peaks = []
    for frames in (120, 1200):
        table = table_of(tmp_path, "".join(track_lines(frames)), columns.TRACKS)
        tracemalloc.start()
        assert sum(map(len, table.chunks())) == 100 * frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@given(st.integers(-(2**62) + 1, 2**62 - 1))
def test_seconds_as_text_keep_every_nanosecond(t_ns):
    assert parse_stamp(seconds_text(t_ns), 10**9) == t_ns


@given(at=st.integers(0, len(CLEAN)), cut=st.integers(0, 80), text=st.text(',;\t"#\n\0 .e-9', max_size=4))
def test_a_damaged_file_is_read_in_order_or_refused_cleanly(tmp_path_factory, at, cut, text):
    try:
        table = table_of(tmp_path_factory.mktemp("table"), CLEAN[:at] + text + CLEAN[at + cut :])
        stamps = table.all_rows()["timestamp"]
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert len(stamps) >= 37
        assert (np.diff(stamps) > 0).all()
