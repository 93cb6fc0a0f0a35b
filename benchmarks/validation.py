"""Run the slow tests that measure something, and write their figures in docs/validation.md.

`make validation` resumes from benchmarks/results/validation.jsonl.
"""

import sys
from typing import NamedTuple

import pytest

from benchmarks.records import RESULTS, Records, markdown, rewrite_manual


class Check(NamedTuple):
    """A test, and its rows in the manual.

    Attributes:
        test: its file under tests/, and its name.
        subject, outcome: the two cells, with fields for what the test gives to `figures`.
        is_one_row: whether all its cases make one row. The fields are then the number of `cases`,
            and their `lowest` and `highest` score.
    """

    test: str
    subject: str
    outcome: str
    is_one_row: bool = False


_GEWEKE = "sampler/test_geweke.py::test_"
_CALIBRATION = "fitting/test_calibration.py::test_"
_LARGEST = "The largest score is {highest:.1f}."
SAMPLER = [
    Check(
        _GEWEKE + "the_program_of_fit_keeps_the_joint_distribution",
        "Geweke's test of `fit`'s own padded program, {cases} cases",
        _LARGEST,
        is_one_row=True,
    ),
    Check(
        _GEWEKE + "the_kernel_keeps_a_models_joint_distribution",
        "Geweke's test of `SALGibbs` on a NumPyro model, {cases} cases",
        _LARGEST,
        is_one_row=True,
    ),
    Check(
        _GEWEKE + "a_planted_bug_is_caught",
        "Geweke's test with each of {cases} planted bugs",
        "Each gives a score of at least {lowest:.1f}.",
        is_one_row=True,
    ),
    Check(
        _CALIBRATION + "ranks_are_uniform",
        "Simulation-based calibration of `fit`: fixed prior, p = {p}, {runs} runs",
        "Uniform ranks have the corrected p-value {p_value:.2f}.",
    ),
    Check(
        _CALIBRATION + "ranks_are_uniform_under_the_learned_prior",
        'The same under the learned prior: `"{family}"`, {runs} runs',
        "Uniform ranks have the corrected p-value {p_value:.2f}.",
    ),
    Check(
        _CALIBRATION + "the_posterior_agrees_with_nuts",
        "Posterior means and standard deviations, the hierarchy's included, against NUTS on the "
        "marginal model: studies 1 and 4, and GAL at k = 1, 3 and 30",
        _LARGEST,
        is_one_row=True,
    ),
    Check(
        "sampler/test_extensions.py::test_an_extension_agrees_with_nuts",
        "The same for the four [extensions](extending.md), singly and together",
        _LARGEST,
        is_one_row=True,
    ),
    Check(
        "custom/test_regressions.py::test_the_slopes_agree_with_nuts",
        "The same for a mixture of two skewed regressions",
        _LARGEST,
        is_one_row=True,
    ),
    Check(
        "fitting/test_submodels.py::test_the_posterior_agrees_with_nuts",
        "The same for `fit` with two regressors and two categorical columns, at p = 1 and 2",
        _LARGEST,
        is_one_row=True,
    ),
]
DEFAULT_FIT = [
    Check(
        _CALIBRATION + "the_default_prior_and_stopping_rule_hold_their_level",
        "G = {n_components} and p = {p}, 200 data sets, each from a truth of its own",
        "{converged} converge. Intervals of 50%, 80% and 95% cover {coverage[0]:.1%}, "
        "{coverage[1]:.1%} and {coverage[2]:.1%}.",
    ),
    Check(
        "fitting/test_fit.py::test_yeast",
        "Yeast, G = 2, {seeds} seeds",
        "{converged} converge, with ARI from {lowest:.3f} to {highest:.3f}.",
    ),
    Check(
        "fitting/test_learned_prior.py::test_a_narrow_clusters_sigma_is_covered",
        "A cluster with standard deviations ({deviations}), beside one with 1 in each column",
        "Its sigma is covered in {covered} of {count} data sets.",
    ),
    Check(
        "fitting/test_tails.py::test_intervals_hold_their_level",
        '`"gal"` on study 1 with k = {shape}, 20 data sets',
        "{converged} converge. Coverage is {coverage:.0%}, and {of_shape:.0%} for k.",
    ),
    Check(
        "fitting/test_tails.py::test_a_nearly_normal_clusters_mean_and_covariance_are_covered",
        "The means and covariances of those fits with k = 30",
        "Coverage is {coverage:.0%}. {warned} fits say that a component is nearly normal.",
    ),
    Check(
        "fitting/test_skew_t.py::test_intervals_hold_their_level",
        '`"skew_t"` on study 1 with nu = {nu}, 20 data sets',
        "{converged} converge. Coverage is {coverage:.0%}, and {of_nu:.0%} for nu.",
    ),
    Check(
        "fitting/test_limits.py::test_intervals_cover_with_a_quarter_of_a_column_censored",
        'A quarter of a column censored, `"{family}"`, {count} data sets',
        "Coverage is {coverage:.0%}.",
    ),
    Check(
        _CALIBRATION + "mu_is_covered_on_rounded_data",
        "Rounded to half a standard deviation, p = {p}, {count} data sets",
        "{converged} converge. Coverage of `mu` is {coverage:.0%}.",
    ),
    Check(
        _CALIBRATION + "a_fifth_of_cells_missing",
        "Study 4 with 20% of cells missing, {count} data sets",
        "Coverage is {coverage:.0%}. The true parameters' ARI, less ours, is {loss:.3f}.",
    ),
    Check(
        _CALIBRATION + "gross_outliers",
        "Study 1 with 5% of rows uniform on a square of side 100, {count} data sets",
        "The error in sigma (Frobenius norm) is {robust:.2f} with `contaminated=True`, and "
        "{plain:.0f} without. The outliers' AUC is {auc:.3f}.",
    ),
    Check(
        _CALIBRATION + "the_guard_leaves_a_long_tables_intervals_calibrated",
        "The guard, on study 1 with 50,000 rows, 40 data sets",
        "Coverage of `mu` is {coverage:.0%}.",
    ),
    Check(
        "clustering/test_cluster.py::test_the_summarys_intervals_cover_skewed_clusters",
        "`cluster` on two gamma clusters of 300 rows in all, 60 data sets",
        "The summary covers the weight in {weight:.0%}, the medians in {medians:.0%} and the "
        "spreads in {spreads:.0%}.",
    ),
    Check(
        "study/test_comparison.py::test_intervals_of_fitted_clusters_cover_changes_and_shares",
        "A 5% cluster that doubles, {gap} scales from the next; 300 fits of 12 samples",
        "`compare` covers in {changes:.1%}, and `abundance` in {shares:.1%}.",
    ),
    Check(
        "study/test_comparison.py::test_intervals_cover_the_true_change",
        "`compare`: {samples} samples a side, of {sizes} events",
        "No change: {none[0]:.0%}, {none[1]:.0%}, {none[2]:.0%}, {none[3]:.0%}. A halving: "
        "{halving[0]:.0%}, {halving[1]:.0%}, {halving[2]:.0%}, {halving[3]:.0%}.",
    ),
    Check(
        "custom/test_regressions.py::test_the_intervals_of_regressions_hold_their_level",
        "Regressions with {model}, 20 data sets",
        "{covered} of {intervals} intervals cover.",
    ),
    Check(
        "fitting/test_submodels.py::test_the_probabilities_are_covered",
        "`categorical=`, {design}, {count} data sets",
        "{converged} converge. `categories()` covers in {coverage:.1%}.",
    ),
    Check(
        "fitting/test_submodels.py::test_the_slopes_are_covered",
        "`regressors=`, {design}, {count} data sets",
        "{converged} converge. `slopes()` covers in {coverage:.1%}.",
    ),
    Check(
        "results/test_imputation.py::test_rubins_rules_cover",
        "A third of a column missing where the other is high, {count} data sets, 20 imputations",
        "Rubin's rules cover its mean in {rubin:.1%}. The imputed means as data cover in "
        "{single:.1%}, and the complete rows in {complete:.1%}.",
    ),
    Check(
        "fitting/test_fit.py::test_memory_is_flat_over_200_fits",
        "200 fits in a loop",
        "Memory changes by {megabytes:+.0f} MB after the twentieth.",
    ),
]


def rows_of(check: Check, records: Records) -> list[list[str]]:
    """Return a check's rows, from its cases in the results file."""
    cases = [case for key, case in records.items() if key.partition("[")[0] == check.test]
    if not cases:
        raise ValueError(f"The results file has no figures of {check.test}; run `make validation`.")
    if check.is_one_row:
        scores = [case["score"] for case in cases]
        cases = [{"cases": len(cases), "lowest": min(scores), "highest": max(scores)}]
    # The tests finish in any order, so the rows are sorted by their figures, in the order of the
    # keywords given to `figures`. A test gives the settings of its case first.
    cases.sort(key=lambda case: list(case.values()))
    return [[check.subject.format(**case), check.outcome.format(**case)] for case in cases]


def tables(records: Records) -> dict[str, str]:
    """Return the manual's tables, by the names of their places in it."""
    places = {"validation sampler": SAMPLER, "validation fit": DEFAULT_FIT}
    return {
        place: markdown(["check", "result"], [row for c in checks for row in rows_of(c, records)])
        for place, checks in places.items()
    }


class Recorder:
    """A pytest plugin that keeps the figures of each test that passes."""

    def __init__(self, records: Records) -> None:
        self._records = records

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" and report.passed:
            self._records.ensure(report.nodeid.removeprefix("tests/"), dict, report.user_properties)


def main() -> None:
    records = Records(RESULTS / "validation.jsonl")
    wanted = [f"tests/{check.test}" for check in SAMPLER + DEFAULT_FIT]
    done = [f"--deselect=tests/{key}" for key in records]
    arguments = ["-m", "slow", "--numprocesses", "2", "--dist", "worksteal", *wanted, *done]
    status = pytest.main(arguments, plugins=[Recorder(records)])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
        sys.exit("Not every check passed, so the manual was left as it is.")
    rewrite_manual(tables(records))


if __name__ == "__main__":
    main()
