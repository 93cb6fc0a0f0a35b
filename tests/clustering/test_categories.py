"""`cluster` and the command, on tables with categorical columns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.planted import with_categories
from msal_numpyro.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")


def survey(n=600):
    """Three groups. Two have the same scores and differ in their answers, and sex tells nothing."""
    rng = np.random.default_rng(0)
    z = rng.integers(3, size=n)
    table = pd.DataFrame({"score": rng.normal(8 * (z == 2)), "sex": rng.choice(["f", "m"], n)})
    answers = (z == 1)[:, None] ^ (rng.random((n, 6)) < 0.1)
    return table.join(pd.DataFrame(answers * 1).add_prefix("q")), z


@pytest.fixture(scope="module")
def clustered():
    table, z = survey()
    return table, z, msal.cluster(table, categorical="sex")


def test_associated_answers_part_two_groups_and_sex_parts_none(clustered):
    table, z, clusters = clustered
    assert clusters.n_clusters == 3 and adjusted_rand_score(z, clusters.labels) > 0.9
    shares = pd.crosstab(clusters.labels, table["sex"], normalize="index").stack()
    np.testing.assert_allclose(clusters.categories()["estimate"][:, "sex"], shares)
    assert "[categorical]" in str(clusters)


def test_sex_alone_parts_nothing():
    table, z = survey()
    clusters = msal.cluster(table[["score", "sex"]], categorical="sex")
    assert adjusted_rand_score(z == 2, clusters.labels) > 0.99


@pytest.mark.parametrize("n_clusters", [None, 2])
def test_dummies_and_copies_part_nothing(n_clusters):
    table, z = survey()
    dummies = pd.get_dummies(np.arange(len(z)) % 3, prefix="site")
    table = (
        table[["score"]].join(dummies).assign(male=table["sex"] == "m", female=table["sex"] == "f")
    )
    assert adjusted_rand_score(z == 2, msal.cluster(table, n_clusters).labels) > 0.99


def test_two_columns_that_nearly_repeat_each_other_part_nothing():
    table, z = survey()
    is_male = (table["sex"] == "m") ^ (np.arange(len(z)) % 20 == 0)
    clusters = msal.cluster(table[["score", "sex"]].assign(male=is_male), categorical="sex")
    assert adjusted_rand_score(z == 2, clusters.labels) > 0.99


def test_symptoms_that_never_occur_together_part_their_classes():
    rng = np.random.default_rng(0)
    z = rng.integers(3, size=600)
    symptoms = (z[:, None] == np.arange(12) // 4) & (rng.random((600, 12)) < 0.7)
    table = pd.DataFrame(symptoms).add_prefix("s").assign(score=rng.normal(size=600))
    assert adjusted_rand_score(z, msal.cluster(table).labels) > 0.95


def test_categories_survive_naming_saving_and_more_runs(clustered, tmp_path):
    table, _, clusters = clustered
    clusters.rename({0: "a", 1: "b", 2: "c"}).save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.predict(table), loaded.labels)
    np.testing.assert_allclose(loaded.categories(), clusters.categories())
    assert np.mean(loaded.extend(2).labels == loaded.labels) > 0.98
    assert loaded.idata.posterior["category_probabilities"].dims[2:] == ("cluster", "category")


@pytest.mark.integration
@pytest.mark.parametrize("n_clusters", [None, 1])
def test_planted_tables_with_categories_are_found(n_clusters):
    found = []
    for seed in range(8):
        table = with_categories(seed, n_clusters)
        text = list(table.x.select_dtypes(exclude="number"))
        found.append(table.is_found_by(msal.cluster(table.x, categorical=text).labels))
    assert sum(found) >= 7


def test_the_command_takes_categories_as_they_are_typed(clustered, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table, _, clusters = clustered
    table = table.assign(q1=np.where(table["q1"], "1.00", "0.50"))
    table.assign(sex=table["sex"] + " ", note="x").to_csv("t.csv", index=False)
    assert main(["cluster", "t.csv", "--categorical", "sex"]) == 0
    assert "name it in --categorical" in capsys.readouterr().out
    labels = pd.read_csv("msal-clusters/labels.csv")["label"]
    assert adjusted_rand_score(labels, clusters.labels) > 0.95
    assert {"f", "m"} < set(pd.read_csv("msal-clusters/categories.csv")["category"])
    table.astype({"q0": float}).iloc[::-1, ::-1].to_csv("new.csv", index=False)
    assert main(["predict", "msal-clusters", "new.csv", "--out", "out.csv"]) == 0
    np.testing.assert_array_equal(pd.read_csv("out.csv")["label"][::-1], labels)
    assert "not fitted" not in capsys.readouterr().err


@pytest.mark.integration
def test_the_command_takes_regressors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    dose = rng.uniform(1, 3, 300)
    z = np.arange(300) % 3 == 0
    table = pd.DataFrame({"dose": dose, "y": np.where(z, -3, 2) * dose + rng.laplace(0, 0.2, 300)})
    table.to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--regressors", "dose", "--components", "2"]) == 0
    np.testing.assert_allclose(pd.read_csv("msal-fit/slopes.csv")["estimate"], [2, -3], atol=0.15)
    assert main(["predict", "msal-fit", "t.csv", "--out", "out.csv"]) == 0
    np.testing.assert_array_equal(pd.read_csv("out.csv")["label"], z)
