import numpy as np
import pytest

from msal_numpyro import DataWarning, InputError
from tests.tables.fcs_files import fcs_bytes

CHANNELS = [{"N": "FSC-A"}, {"N": "FL1-A", "S": "CD4"}, {"N": "FL2-A", "S": "CD8"}]
TRUE = np.array([[500.0, 100, 10], [600, -20, 400], [700, 300, 200]])
SPILLED = TRUE @ [[1, 0, 0], [0, 1, 0.25], [0, 0.125, 1]]
SPILLOVER = "2,FL2-A,FL1-A,1,0.125,0.25,1"


@pytest.mark.parametrize("version", ["2.0", "3.0", "3.1"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("bits", [16, 24, 32])
def test_amplification_is_undone(read, version, order, bits):
    channels = [{"N": "FSC-H", "G": 4}, {"N": "FL1-H", "S": "CD4", "E": "4,0"}]
    events = [[100, 256], [1002, 512 + 2048]]  # bits above the range are not data
    table = read(fcs_bytes(events, channels, version=version, bits=bits, order=order))
    assert table.to_dict("list") == {"FSC-H": [25, 250.5], "CD4": [10, 100]}
    assert table.attrs == {}


def test_an_end_offset_one_too_large_is_forgiven(read):
    np.testing.assert_array_equal(read(fcs_bytes(TRUE, CHANNELS, overrun=1)), TRUE)


def test_offsets_left_blank_in_the_header_are_taken_from_the_keywords(read):
    content = fcs_bytes(TRUE, CHANNELS)
    np.testing.assert_array_equal(read(content[:26] + b" " * 32 + content[58:]), TRUE)


def test_a_marker_on_two_detectors_names_both(read):
    channels = [{"N": "FL1-A", "S": "CD4"}, {"N": "FL1-H", "S": "CD4"}, {"N": "FL2", "S": " "}]
    assert list(read(fcs_bytes(TRUE, channels))) == ["CD4 (FL1-A)", "CD4 (FL1-H)", "FL2"]


@pytest.mark.parametrize("keyword", ["$SPILLOVER", "SPILL"])
def test_compensation_then_arcsinh_spare_the_scatter(read, keyword):
    content = fcs_bytes(SPILLED, CHANNELS, **{keyword: SPILLOVER})
    np.testing.assert_array_equal(read(content), SPILLED)
    table = read(content, compensate=True, arcsinh=150)
    np.testing.assert_allclose(table, np.c_[TRUE[:, 0], np.arcsinh(TRUE[:, 1:] / 150)])
    assert table.attrs == {"reading": {"compensate": True, "arcsinh": 150}}


@pytest.mark.parametrize("stated", [None, "2,FL1-A,FL2-A", "1,FL9,1", "2,FL1-A,FL2-A,1,1,1,1"])
def test_a_spillover_matrix_that_cannot_be_used(read, stated):
    with pytest.raises(InputError, match="spillover matrix"):
        read(fcs_bytes(TRUE, CHANNELS, **({"SPILL": stated} if stated else {})), compensate=True)


def test_time_and_event_numbers_are_left_out(read):
    content = fcs_bytes(TRUE, [{"N": "Time"}, {"N": "Event #"}, {"N": "Event_length"}])
    with pytest.warns(DataWarning, match=r"text_columns=\['Time', 'Event #'\]"):
        assert list(read(content)) == ["Event_length"]
    assert read(content, text_columns=["Time", "Event #"]).shape == (3, 3)


def test_saturated_events_are_censored_on_the_transformed_scale(read):
    events = [[1023, 0, 5], [4, 1023, 6], [5, 7, 8]]
    with pytest.warns(DataWarning, match="saturated.*1 in 'FSC-A', 2 in 'CD4'"):
        table = read(fcs_bytes(events, CHANNELS, bits=16), arcsinh=5)
    top = pytest.approx(np.arcsinh(1023 / 5))
    assert table.attrs["limits"] == {"FSC-A": (None, 1023), "CD4": (0, top)}


def test_floats_that_pass_the_range_were_not_clipped(read):
    assert read(fcs_bytes([[1023, 0, 5], [4000, 1, 6]], CHANNELS)).attrs == {}


def test_compensation_gives_each_saturated_event_its_own_limit(read):
    content = fcs_bytes([[1, 1023, 900], [2, 1023, 10], [3, 5, 5]], CHANNELS, SPILL=SPILLOVER)
    with pytest.warns(DataWarning, match="CD4 censored"):
        assert read(content, compensate=True)["CD4 censored"].tolist() == [">", ">", ""]


@pytest.mark.parametrize("bits", [None, 16, 24])
@pytest.mark.parametrize("kept", [12, 100, 2048, -6, -1])
def test_a_truncated_file_is_refused(read, bits, kept):
    with pytest.raises(InputError, match="FCS file is truncated"):
        read(fcs_bytes(abs(TRUE), CHANNELS, bits=bits)[:kept])


def test_fewer_events_than_stated_are_refused(read):
    with pytest.raises(InputError, match="states 12 values and holds 9"):
        read(fcs_bytes(TRUE, CHANNELS, **{"$TOT": 4}))
