"""The sheet of conditions: which columns are taken, and what is refused."""

import io
from pathlib import Path

import pandas as pd
import pytest

import msal_numpyro as msal
from msal_numpyro.cli.parser import make_parser
from msal_numpyro.cli.sheets import read_study

NUMBERED = {name: str(n) for n in range(1, 7) for name in (str(n), f"{n}.fcs")}
ARMS = ["ctrl"] * 3 + ["drug"] * 3


def read(columns, *flags, names=NUMBERED):
    pd.DataFrame(columns).to_csv("sheet.csv", index=False)
    arguments = ["cluster", "x", "--conditions", "sheet.csv", *flags]
    return read_study(make_parser().parse_args(arguments), names)


def test_two_columns_that_could_name_the_samples_are_refused():
    columns = {"run": [1, 2, 3, 4, 5, 6], "file": [f"{n}.fcs" for n in "642531"], "arm": ARMS}
    with pytest.raises(msal.InputError, match=r"'run' and 'file'.*--sample-column"):
        read(columns)
    study = read(columns, "--sample-column", "file")
    assert study.conditions["6"] == "ctrl" and "'file'" in study.source and "'arm'" in study.source
    with pytest.raises(msal.InputError, match="--sample-column"):
        read(columns | {"file": [f"00{n}" for n in "642531"]})


def test_numbered_samples_are_not_mistaken_for_numbered_batches():
    columns = {"batch": [1, 2, 1, 2], "sample": [4, 3, 2, 1], "condition": list("bbaa")}
    study = read(columns, names={n: n for n in range(1, 5)})
    assert study.conditions.to_dict() == {1: "a", 2: "a", 3: "b", 4: "b"}


@pytest.mark.parametrize(
    ("name", "values"),
    [("Patient ID", [1, 1, 2, 3, 4, 5]), ("code", "aabcde"), ("donor", "ababab")],
)
def test_subjects_that_repeat_must_be_used_or_ignored(name, values):
    columns = {"file": [f"{n}.fcs" for n in "123456"], "condition": ARMS, name: list(values)}
    with pytest.raises(msal.InputError, match=f"column '{name}'.*pairs=.none"):
        read(columns, "--sample-column", "file")
    assert read(columns, "--sample-column", "file", "--pairs", "none").pairs is None
    assert read(columns, "--sample-column", "file", "--pairs", name).pairs.name == name


def test_ages_and_sexes_are_no_subjects_and_an_age_can_be_the_trend():
    columns = {"file": list("123456"), "age": [30, 30, 41, 52, "6,5", 70], "sex": list("fmfmfm")}
    assert read(columns | {"condition": ARMS}).pairs is None
    study = read(columns, "--condition-column", "age", "--trend")
    assert study.conditions.tolist() == [30, 30, 41, 52, 6.5, 70] and study.design["trend"]


def test_a_contrast_may_name_conditions_that_hold_commas_and_signs():
    columns = {"file": list("123456"), "condition": ["a, b", "t=0", "c"] * 2}
    study = read(columns, "--contrast", "a, b=1, t=0=-0.5", "--contrast", "c=-0.5")
    assert study.contrast == {"a, b": "1", "t=0": "-0.5", "c": "-0.5"}
    with pytest.raises(msal.InputError, match="--contrast needs"):
        read(columns, "--contrast", "c=1,d")


@pytest.mark.parametrize("slip", ["Ctrl", "NA", "ctlr"])
def test_a_slip_among_the_treatments_does_not_make_it_compare_the_sexes(slip):
    columns = {"file": list("123456"), "sex": list("fmfmfm"), "arm": [slip, *ARMS[1:]]}
    with pytest.raises(msal.InputError, match=r"\['sex', 'arm'\] with --condition-column"):
        read(columns)


def test_the_column_of_conditions_can_be_named():
    columns = {"file": list("123456"), "sex": list("fmfmfm"), "arm": ARMS}
    assert read(columns, "--condition-column", "arm").conditions.tolist() == ARMS
    with pytest.raises(msal.InputError, match="'Ctrl', 'ctrl'"):
        read(columns | {"arm": ["Ctrl", *ARMS[1:]]}, "--condition-column", "arm")
    with pytest.warns(msal.DataWarning, match=r"Took the sheet's column 'sex'.*\['arm'\]"):
        read(columns | {"arm": list("ababcc")})


@pytest.mark.parametrize(("written", "name"), [("001", "1"), ("a.FCS", "a"), ("e\u0301", "é")])
def test_a_near_match_is_shown(written, name):
    with pytest.warns(msal.DataWarning) as caught:
        study = read({"id": [written, "x"], "arm": ["u", "v"]}, names={name: name, "x": "x"})
    assert study.conditions[name] == "u" and f"{written!a} for {name!a}" in str(caught[0].message)


def test_a_misspelt_sample_is_named():
    with pytest.warns(msal.DataWarning, match=r"no condition for \['6'\].*\['EE'\] match no"):
        read({"name": [*"12345", "EE"], "condition": ARMS})


def test_a_word_among_the_first_samples_numbers_does_not_drop_it():
    study = read({"name": list("123456"), "condition": ARMS, "age": ["unknown", *range(31, 36)]})
    assert len(study.conditions) == 6


def test_advice_on_reading_names_the_options_of_this_sheet():
    content = io.BytesIO()
    with pd.ExcelWriter(content) as book:
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame({"id": list("123456"), "arm": ARMS}).to_excel(
            book, sheet_name="s", index=False
        )
    Path("book.xlsx").write_bytes(content.getvalue())
    arguments = ["cluster", "x", "--conditions", "book.xlsx"]
    with pytest.raises(msal.InputError, match="--conditions-sheet"):
        read_study(make_parser().parse_args(arguments), NUMBERED)
    options = make_parser().parse_args([*arguments, "--conditions-sheet", "s"])
    assert read_study(options, NUMBERED).conditions.tolist() == ARMS


def test_a_covariate_is_numbers_in_any_spelling_or_else_refused():
    columns = {"file": list("123456"), "condition": ARMS, "age": ["3.15E+01", *"45678"]}
    assert read(columns, "--covariates", "age").covariates["age"]["1"] == 31.5
    with pytest.raises(msal.InputError, match="'1,000'"):
        read(columns | {"age": ["1,000", *"45678"]}, "--covariates", "age")
    with pytest.raises(msal.InputError, match="'about 30' among numbers"):
        read(columns | {"age": ["about 30", *"45678"]}, "--covariates", "age")
