import io
import warnings

import flowio
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from msal_numpyro import DataWarning, InputError
from tests.io.fcs_files import fcs_bytes

CHANNELS = [{"N": "FSC-A"}, {"N": "FL1-A", "S": "CD4"}, {"N": "FL2-A", "S": "CD8"}]
TRUE = np.array([[500.0, 100, 10], [600, -20, 400], [700, 300, 200]])
SPILLED = TRUE @ [[1, 0, 0], [0, 1, 0.25], [0, 0.125, 1]]
SPILLOVER = "2,FL2-A,FL1-A,1,0.125,0.25,1"


def test_scatter_is_told_from_markers_with_like_names(read):
    scatter = ["BSC-A", "FSC-A", "FSCA", "VSSC-H", "SSC-B-A", "FS Lin", "FSC1", "FSC_Area"]
    markers = ["FSCN1", "BSCL2", "CD4"]
    channels = [{"N": name} for name in scatter + markers]
    table = read(fcs_bytes([[50] * 11, [60] * 11], channels), arcsinh=5)
    assert table.columns[table.iloc[0] == 50].tolist() == scatter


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


def with_header_offsets(content, start, end):
    return content[:26] + f"{start:8}{end:8}".encode() + content[42:]


def test_the_events_are_those_that_flowio_wrote(read):
    events = np.random.default_rng(0).normal(size=(30, 3)).astype(np.float32)
    stream = io.BytesIO()
    flowio.create_fcs(stream, events.ravel(), ["a", "b", "c"], ["", "CD4/CD8", "γδ"])
    table = read(stream.getvalue())
    assert list(table) == ["a", "CD4/CD8", "γδ"]
    np.testing.assert_array_equal(table, events)


@pytest.mark.parametrize("order", "<>")
def test_integers_are_scaled_as_flowio_scales_them(read, tmp_path, order):
    events = np.random.default_rng(0).integers(1, 1000, (30, 2)) + 4096
    channels = [{"N": "a", "G": 2.5}, {"N": "b", "E": "4.5,0.1"}]
    (path := tmp_path / "t.fcs").write_bytes(fcs_bytes(events, channels, bits=16, order=order))
    np.testing.assert_allclose(read(path.read_bytes()), flowio.FlowData(path).as_array())


@settings(max_examples=60)
@example("/", ["", "", ""], "")
@example("/", ["530/30", "01/02/2020", "x"], "  ")
@given(
    delimiter=st.sampled_from("/|\\\f*^]\n"),
    values=st.lists(st.text("a1 /|\\", max_size=4), min_size=3, max_size=3),
    padding=st.sampled_from(["", "  "]),
)
def test_no_value_hides_the_keywords_after_it(read, delimiter, values, padding):
    """The values may be empty or hold the delimiter, which is not doubled here."""
    channels = [{"F": values[0], "N": "FSC-A", "O": values[1], "G": 2}, *CHANNELS[1:]]
    keywords = {"Operator": values[2], f"{padding}$spillover": SPILLOVER + padding}
    content = fcs_bytes(SPILLED * [2, 1, 1], channels, delimiter=delimiter, **keywords)
    np.testing.assert_allclose(read(content, compensate=True), TRUE)


def test_an_empty_marker_and_a_doubled_delimiter(read):
    channels = [{"N": "a", "S": ""}, {"S": "", "N": "b"}, {"N": "c", "S": "CD4||CD8"}]
    content = fcs_bytes(SPILLED, channels, Note="", SPILL="2,c,b,1,0.125,0.25,1")
    table = read(content, compensate=True)
    assert list(table) == ["a", "b", "CD4|CD8"]
    np.testing.assert_allclose(table, TRUE)


def test_keywords_in_the_supplemental_text(read):
    extra = b"|$P1S|Size|$P1G|2|"
    offsets = {"$BEGINSTEXT": 2084, "$ENDSTEXT": 2083 + len(extra)}
    assert read(fcs_bytes(TRUE, CHANNELS, **offsets) + extra)["Size"].tolist() == [250, 300, 350]


@pytest.mark.parametrize(
    "keywords",
    [
        {"$BEGINDATA": None, "$ENDDATA": None},
        {"$BEGINDATA": 0, "$ENDDATA": 0},
        {"$BEGINDATA": 2040},
        {"$ENDDATA": 99_999},
        {"$MODE": None, "version": "3.2"},
        {"$TOT": None, "version": "2.0"},
        {"$BYTEORD": "4,3,2,1 ", "order": ">"},
        {"$BYTEORD": "4, 3, 2, 1", "order": ">"},
        {"$DATATYPE": "f "},
        {"$P1R": "NA", "$P2R": -3, "$P3R": None, "$P1G": "1,0", "$P2G": 0, "$P3E": "0"},
        {"$BEGINANALYSIS": " ", "$NEXTDATA": " "},
    ],
    ids=str,
)
def test_harmless_departures_from_the_standard(read, keywords):
    np.testing.assert_array_equal(read(fcs_bytes(TRUE, CHANNELS, **keywords)), TRUE)


@pytest.mark.parametrize("offsets", [(2000, 2083), (2044, 2079), (100, 135), (2048, 99_999_999)])
def test_wrong_offsets_in_the_header_give_way_to_the_keywords(read, offsets):
    content = with_header_offsets(fcs_bytes(TRUE, CHANNELS), *offsets)
    np.testing.assert_array_equal(read(content), TRUE)


def test_of_two_possible_offsets_the_header_wins_with_a_warning(read):
    content = fcs_bytes(TRUE, CHANNELS, **{"$BEGINDATA": 2052, "$ENDDATA": 2087}) + b"0" * 8
    with pytest.warns(DataWarning, match="byte 2,048.*byte 2,052"):
        np.testing.assert_array_equal(read(content), TRUE)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("stated", "stored"), [(10, 16), (18, 24), (18, 32), (64, 64)])
def test_integers_padded_to_whole_bytes(read, order, stated, stored):
    channels = [channel | {"B": stated} for channel in CHANNELS]
    content = fcs_bytes(abs(TRUE), channels, bits=stored, order=order)
    np.testing.assert_array_equal(read(content), abs(TRUE))


def test_each_channel_may_have_its_own_type(read):
    events = np.array([(7, 0.5, 0.1), (900, -2, 0.2)], "<u4,<f4,<f8")
    channels = [{"N": "a", "DATATYPE": "I"}, {"N": "b"}, {"N": "c", "DATATYPE": "D", "B": 64}]
    table = read(fcs_bytes(events, channels, version="3.2"))
    assert table.to_dict("list") == {"a": [7, 900], "b": [0.5, -2], "c": [0.1, 0.2]}


def test_floats_are_linear_whatever_their_amplifier_was(read):
    channels = [{"N": "CD3", "E": "4,0"}]
    assert read(fcs_bytes([[22.5], [9910]], channels))["CD3"].tolist() == [22.5, 9910]
    with pytest.warns(DataWarning, match="'CD3' is marked as logarithmic"):
        assert read(fcs_bytes(np.arange(30)[:, None], channels))["CD3"].max() == 29


@pytest.mark.parametrize(("stated", "n_read"), [(2, 2), (0, 3)])
def test_more_events_than_stated(read, stated, n_read):
    with pytest.warns(DataWarning, match=f"states {stated} events.*room for 3"):
        table = read(fcs_bytes(TRUE, CHANNELS, **{"$TOT": stated}))
    np.testing.assert_array_equal(table, TRUE[:n_read])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"$MODE": "U"}, "histograms"),
        ({"$DATATYPE": "A"}, "ASCII"),
        ({"$BYTEORD": "3,4,1,2"}, "order '3,4,1,2'"),
        ({"$BYTEORD": None}, r"lacks the keyword \$BYTEORD"),
        ({"$PAR": 10**12}, r"lacks the keyword \$P4B"),
        ({"$P2B": 64}, "type F in 64 bits"),
        ({"$P2G": "high"}, r"\$P2G is 'high'"),
        ({"bits": 8, "$P1B": 10, "$P2B": 7, "$P3B": 7}, "packed"),
        ({"bits": 8, "$P1E": "4,1", "$P1R": None}, "no usable scale"),
    ],
    ids=str,
)
def test_what_cannot_be_decoded_is_named_and_not_called_damaged(read, keywords, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(fcs_bytes(np.ones((3, 3)), CHANNELS, **keywords))
    assert "damaged" not in str(refusal.value)


@settings(max_examples=150)
@given(position=st.integers(10, 330), replacement=st.binary(min_size=1, max_size=3))
def test_a_corrupted_file_is_read_or_refused(read, position, replacement):
    content = bytearray(fcs_bytes(abs(TRUE), CHANNELS, bits=16))
    content[position : position + len(replacement)] = replacement
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            assert np.isfinite(read(bytes(content)).select_dtypes("number")).all(axis=None)
        except InputError as error:
            assert "FCS" in str(error) or "logarithmic" in str(error)


@pytest.mark.parametrize(
    "clock", [{"S": "Time"}, {"S": "Time MSW"}, {"N": "Computed Time"}, {"TYPE": "Time"}], ids=str
)
def test_a_clock_is_known_by_any_of_its_names(read, clock):
    channels = [{"N": "P1"} | clock, {"N": "FL1", "S": "TIM-3"}, {"N": "Time of flight"}]
    with pytest.warns(DataWarning, match="left out time"):
        assert list(read(fcs_bytes(TRUE, channels))) == ["TIM-3", "Time of flight"]


@pytest.mark.parametrize(
    ("channel_range", "largest", "is_censored"),
    [
        (262144, [262143.97], True),
        (65536, [65532, 65532], True),
        (65536, [65532], False),
        (5000, [4999.5], False),
    ],
)
def test_a_ceiling_just_under_the_range(read, channel_range, largest, is_censored):
    content = fcs_bytes(np.c_[[5, 6, *largest]], [{"N": "a", "R": channel_range}])
    with warnings.catch_warnings(action="ignore"):
        limits = read(content).attrs.get("limits")
    assert limits == ({"a": (None, np.float32(largest[0]))} if is_censored else None)


@pytest.mark.parametrize("bits", [None, 16])
def test_a_dead_channel_is_named_and_given_no_limits(read, bits):
    events = np.c_[np.arange(1, 41), np.arange(40) == 7]
    with pytest.warns(DataWarning, match=r"\['CD4'\] are dead"):
        table = read(fcs_bytes(events, CHANNELS[:2], bits=bits))
    np.testing.assert_array_equal(table, events)
    assert table.attrs == {}
