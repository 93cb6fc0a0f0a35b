"""The level and the estimates of the public tests, in designs of every kind."""

import warnings

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal
from benchmarks.designs import ODD, WITHOUT_CHANGES, Study
from msal_numpyro import plots

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.DataWarning")


def labelled(counts):
    """Return clusters whose labels have these counts, (samples, clusters), and the rows' places."""
    sample, cluster = np.indices(counts.shape).reshape(2, -1).repeat(3, 1)
    copies = (counts[..., None] + np.arange(3)) // 3
    x = np.random.default_rng(0).normal(40 * cluster)
    options = {"counts": copies.ravel(), "groups": sample, "labels": cluster, "transform": None}
    with warnings.catch_warnings(action="ignore"):
        return msal.cluster(x, counts.shape[1], runs=2, **options), sample, cluster


def random_null_design(rng):
    """Draw the sizes, the subjects, the batches and the spreads."""
    sizes = tuple(rng.integers(3, 10, rng.choice([2, 3])))
    n = sum(sizes)
    condition = np.repeat(np.arange(len(sizes)), sizes)
    place = np.concatenate([np.arange(size) for size in sizes])
    paired_in_part = np.where(place < 2, place, n + np.arange(n))
    subject = [None, place, paired_in_part, n * condition + place // 2][rng.integers(4)]
    subject = None if subject is None else pd.factorize(subject)[0]
    batch = None
    factor = None if subject is None else (rng.random(n) < 0.4)[subject]
    if min(sizes) > 4 and rng.random() < 0.5:
        factor = place % 3 == 0
        batch = np.where(factor, "a", "b")
    spreads = tuple(rng.choice([0.1, 0.3, 1], len(sizes)))
    return Study(sizes, subject, batch, spreads, rng.choice([0, 0.5]), factor)


def null_p_values(studies, rng):
    """Return those of abundances and of a marker, each (studies, clusters)."""
    counts = np.vstack([study.counts(False, rng) for study in studies])
    clusters, sample, cluster = labelled(counts)
    marker = np.vstack([study.variation((9,), rng) for study in studies])[sample, cluster]
    marker += rng.normal(size=len(marker)) / np.sqrt(1 + counts[sample, cluster])
    ends = np.cumsum([sum(study.sizes) for study in studies])
    found = []
    for study, groups in zip(studies, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
        arguments = study.arguments(groups) | {"contrast": {0: -1, 1: 1}}
        tables = clusters.compare(**arguments), clusters.compare_markers(marker, **arguments)
        found.append([table.sort_index()["p_value"] for table in tables])
    return np.swapaxes(found, 0, 1)


def test_random_designs_without_a_change_keep_their_level():
    rng = np.random.default_rng(0)
    studies = [random_null_design(rng) for _ in range(72)] + list(WITHOUT_CHANGES.values())
    for p_values in null_p_values(studies, rng):
        # Of 720 tests that share their samples, 5% are expected, with an error of about 1%.
        assert 0.02 < np.mean(p_values < 0.05) < 0.075 and np.mean(p_values < 0.001) < 0.007
        assert np.mean(p_values[:, ODD] < 0.05) < 0.11


@pytest.fixture(scope="module")
def trial():
    """Two arms of 5, before and after. Cluster 1 doubles with time, and again with the drug."""
    rng = np.random.default_rng(0)
    arm, visit, patient = np.indices((2, 2, 5)).reshape(3, -1)
    sheet = pd.DataFrame({"patient": 5 * arm + patient, "visit": visit})
    sheet["condition"] = np.array(["sham_pre", "sham_post", "drug_pre", "drug_post"]).repeat(5)
    sizes = np.exp(rng.normal(0, 0.5, (10, 5))[sheet["patient"]] + rng.normal(0, 0.05, (20, 5)))
    sizes *= [4000, 100, 400, 400, 0]
    sizes[:, 1] *= 2.0 ** (visit * (1 + arm))
    # The last cluster lies only in a sample that is not compared.
    counts = np.vstack([rng.poisson(sizes), [50] * 5])
    return labelled(counts)[0], sheet, counts[:20]


def test_a_contrast_compares_two_arms_changes_within_their_patients(trial, tmp_path):
    clusters, sheet, counts = trial
    contrast = {"drug_post": 1, "drug_pre": -1, "sham_post": -1, "sham_pre": 1}
    design = {"pairs": sheet["patient"], "contrast": contrast}
    table = clusters.compare(sheet["condition"], **design)
    logs = np.log2(counts[:, 1] / counts.sum(1)) * sheet["condition"].map(contrast)
    assert table.loc[1, "estimate"] == pytest.approx(logs.sum() / 5, abs=0.08)
    assert table.index[table["p_adjusted"] < 0.001].tolist() == [1]
    assert "of 10 subjects by patient (10 with more than one condition)" in table.attrs["design"]
    np.testing.assert_array_equal(table.loc[4], [np.nan, -np.inf, np.inf, np.nan, np.nan])
    assert clusters.compare(sheet["condition"], contrast=contrast).loc[1, "p_adjusted"] > 0.01
    clusters.report(tmp_path / "r.html", conditions=sheet["condition"], **design)
    page = (tmp_path / "r.html").read_text()
    assert "drug_post -1" in page and "no rows" in page


def test_a_trend_is_the_change_for_one_unit(trial):
    clusters, sheet, _ = trial
    sham = sheet[:10]
    step = clusters.compare(sham["visit"], pairs=sham["patient"]).loc[1]
    table = clusters.compare(1000 + 4 * sham["visit"], pairs=sham["patient"], trend=True)
    np.testing.assert_allclose(4 * table.loc[1].iloc[:3], step.iloc[:3], atol=0.03)
    assert plots.by_condition(clusters, table).axes[0].lines[0].get_xdata().tolist() == [1000, 1004]


def test_shares_within_some_clusters_ignore_the_others(trial):
    clusters, sheet, counts = trial
    shares = clusters.abundance(within=[3, "2"])["estimate"].unstack()[[2, 3]][:20]
    np.testing.assert_allclose(shares, counts[:, 2:4] / counts[:, 2:4].sum(1, keepdims=True))
    drug = sheet[10:]
    table = clusters.compare(drug["visit"], pairs=drug["patient"], within=[2, 3])
    assert sorted(table.index) == [2, 3] and table["estimate"].abs().max() < 0.06
    assert len(plots.by_condition(clusters, table).axes) == 2


def test_tubes_of_one_subject_are_no_replicates_and_unpaired_samples_still_count():
    rng = np.random.default_rng(0)
    once = Study((6, 6), of_subjects=0.5).counts(True, rng) * 100
    clusters = labelled(np.tile(once, (3, 1)))[0]
    conditions = pd.Series(np.arange(36) % 12 // 6)
    single = clusters.compare(conditions[:12])
    tubes = clusters.compare(conditions, pairs=pd.Series(np.arange(36) % 12))
    np.testing.assert_allclose(tubes.iloc[:, :3], single.iloc[:, :3], atol=0.12)
    two_pairs = clusters.compare(conditions[:12], pairs=pd.Series(np.r_[0:6, 0:2, 6:10]))
    assert np.mean(two_pairs.eval("upper - lower") / single.eval("upper - lower")) < 1.2
    assert "12 samples, of 10 subjects" in two_pairs.attrs["design"]


def test_pairs_add_nothing_beside_empty_samples():
    others = Study((4, 4)).counts(False, np.random.default_rng(0))[:, :8]
    for present in ([0, 0, 0, 1000], [0, 0, 300, 1000]):
        clusters = labelled(np.c_[others, [0] * 4 + present])[0]
        table = clusters.compare(pd.Series(np.arange(8) // 4), pairs=pd.Series(np.arange(8) % 4))
        assert table.loc[8, "p_value"] > 0.03 and table.loc[8, "estimate"] > 0


def test_a_change_in_abundance_makes_no_change_in_a_bimodal_markers_median():
    rng = np.random.default_rng(0)
    sizes = np.c_[np.repeat([100, 10], 12), [30] * 24]
    sample, cluster = np.indices(sizes.shape).reshape(2, -1).repeat(sizes.ravel(), 1)
    clusters = msal.cluster(rng.normal(40 * cluster), groups=sample, labels=cluster, runs=2)
    markers = rng.normal(4 * (rng.random((len(sample), 150)) < 0.4), 0.4)
    table = clusters.compare_markers(markers, pd.Series(np.arange(24) // 12)).loc[0]
    assert table["estimate"].mean() > 0.5 and np.mean(table["p_value"] < 0.05) < 0.07


def test_one_cluster_has_no_change(trial):
    clusters, sheet, _ = trial
    table = clusters.rename(dict.fromkeys(range(5), "all")).compare(sheet["visit"])
    assert abs(table.loc["all", "estimate"]) < 1e-6 and table.loc["all", "p_value"] > 0.9


def test_an_empty_condition_is_none(trial):
    clusters, sheet, _ = trial
    conditions = sheet["condition"].replace({"drug_pre": "", "drug_post": " "})
    assert clusters.compare(conditions).attrs["levels"] == ["sham_post", "sham_pre"]
