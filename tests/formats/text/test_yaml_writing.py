from hypothesis import given, settings
from hypothesis import strategies as st

from mimc_vins.formats.text import yaml_writing
from mimc_vins.formats.text.yaml_writing import dump_yaml, dumped_by_library

WORDS = st.sampled_from(["T_cam_imu", "/cam0/image_raw", "a-b", "no", "Y", "on", "True", "NULL", "inf", "e5", "", "1"])
SCALARS = st.one_of(st.floats(), st.integers(), st.booleans(), WORDS, st.text("ab/-_ :#1", max_size=4))
ROWS = st.lists(SCALARS, max_size=12)
BLOCKS = st.dictionaries(WORDS, st.one_of(SCALARS, ROWS, st.lists(ROWS, max_size=2)), max_size=2)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.one_of(BLOCKS, st.dictionaries(WORDS, BLOCKS, max_size=2)), st.booleans())
def test_the_text_is_the_librarys(values, indent_lists):
    assert dump_yaml(values, indent_lists) == dumped_by_library(values, indent_lists)


def test_a_usual_calibration_does_without_the_library(monkeypatch):
    values = {"cam0": {"T": [[1.0, 1e-05], [0.0, -2.5e-07]], "size": [752, 480], "rostopic": "/cam0/raw", "none": []}}
    expected = [dumped_by_library(values, indented) for indented in (False, True)]
    monkeypatch.delattr(yaml_writing, "dumped_by_library")
    assert [dump_yaml(values, indented) for indented in (False, True)] == expected
    assert "[1.0, 1.0e-05]" in expected[0]
