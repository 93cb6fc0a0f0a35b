"""Categorical columns and regressors in `fit`, against known truths and against NUTS."""

import itertools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from msal_numpyro.data.standardisation import centre_and_scale
from tests.agreement import LIMIT, largest_score
from tests.conftest import brief_fit

pytestmark = pytest.mark.filterwarnings("ignore::msal_numpyro.ConvergenceWarning")

SITES = ["west", "east", "north"]
OF_SITES = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
OF_SIGN = np.array([0.2, 0.9])
SLOPES = np.array([[2.0, 0.5], [-1.0, 0.5]])


def patients(seed=0, n=400, gap=4.0, share=0.35, p=1, of_sites=OF_SITES, slopes=0 * SLOPES):
    """Two classes, with skewed measurements, a site, a sign, and the regressors dose and arm."""
    rng = np.random.default_rng(seed)
    z = (rng.random(n) < share).astype(int)
    regressors = np.c_[rng.uniform(-3, 3, n) + z, rng.integers(2, size=n)]
    w = rng.exponential(size=(n, 1))
    x = 0.5 * w + 0.5 * np.sqrt(w) * rng.normal(size=(n, p))
    x += (gap * z + np.sum(slopes[z] * regressors, 1))[:, None]
    site = rng.multinomial(1, of_sites[z]).argmax(1)
    table = pd.DataFrame({"site": pd.Categorical.from_codes(site, SITES)})
    table[["level", "other"][:p]] = x
    table["sign"] = rng.random(n) < OF_SIGN[z]
    if slopes.any():
        table = table.assign(dose=regressors[:, 0], arm=np.where(regressors[:, 1], "drug", "ctrl"))
    return table.set_axis([f"p{i}" for i in range(n)]), z


@pytest.fixture(scope="module")
def mixed():
    table, z = patients()
    table.loc["p0":"p9", "site"] = None
    table.iloc[10:20, 1] = np.nan
    return table, z, msal.fit(table, 2, categorical=["site"])


@pytest.fixture(scope="module")
def crossing():
    table, z = patients(gap=0, slopes=SLOPES)
    table = table.drop(columns=["site", "sign"])
    return table, z, msal.fit(table, 2, regressors=["dose", "arm"])


def test_categories_keep_their_names_and_order_and_have_their_classes_shares(mixed):
    table, z, result = mixed
    found = result.categories()
    assert found.index.names == ["component", "column", "category"] and result.converged
    assert found.loc[0].index.tolist() == [
        *(("site", name) for name in SITES),
        *(("sign", value) for value in (False, True)),
    ]
    shares = [pd.crosstab(z, table[name].array, normalize="index") for name in ("site", "sign")]
    np.testing.assert_allclose(found["estimate"], np.hstack(shares).ravel(), atol=0.03)
    assert result.feature_names == ("level",) and result.n_parameters == 1 + 2 * (3 + 3)
    assert "site" in str(result) and "two values" in str(result)


def test_a_row_with_only_categories_follows_bayes_rule(mixed):
    _, _, result = mixed
    new = pd.DataFrame({"sign": [1, 0], "site": ["north ", None], "level": np.nan})
    estimate = result.categories()["estimate"].to_numpy().reshape(2, 5)
    joint = result.params.pi * np.array([estimate[:, 2] * estimate[:, 4], estimate[:, 3]])
    np.testing.assert_allclose(result.predict_proba(new), joint / joint.sum(1)[:, None], atol=0.01)
    np.testing.assert_allclose(result.score_samples(new), np.log(joint.sum(1)), atol=1e-9)
    with pytest.warns(msal.DataWarning, match="south"):
        found = result.predict_proba(new.assign(site=["north", "south"]))
    np.testing.assert_allclose(found, result.predict_proba(new))
    with pytest.raises(msal.InputError, match=r"lacks.*site"):
        result.predict(new.drop(columns="site"))


def test_simulated_and_imputed_rows_have_the_tables_columns(mixed):
    table, z, result = mixed
    rows, labels = result.sample(4000, return_labels=True)
    assert rows.dtypes.tolist() == table.dtypes.tolist() and list(rows) == list(table)
    np.testing.assert_allclose(rows["sign"].groupby(labels).mean(), OF_SIGN, atol=0.06)
    pd.testing.assert_frame_equal(result.imputed[20:], table[20:])
    assert result.imputed["site"][:10].tolist() == np.where(z[:10], "north", "west").tolist()
    np.testing.assert_allclose(result.imputed_sd["site"][:10], 0.35, atol=0.12)
    drawn = result.impute(table[:1], draws=2000)["site"].value_counts(normalize=True, sort=False)
    np.testing.assert_allclose(drawn, result.categories()["estimate"][z[0], "site"], atol=0.04)


def test_categories_survive_and_reach_arviz_and_the_report(mixed, tmp_path):
    table, _, result = mixed
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.categories(), result.categories())
    np.testing.assert_allclose(loaded.predict_proba(table[::-1])[::-1], result.probabilities)
    np.testing.assert_allclose(loaded.extend(100).categories(), result.categories(), atol=0.02)
    idata = loaded.to_arviz(log_likelihood=True, posterior_predictive=True, thin=20)
    assert idata.posterior["category"].values[0] == "site: west"
    np.testing.assert_array_equal(idata.observed_data["site"], table["site"].cat.codes[10:])
    assert abs(idata.posterior_predictive["sign"].mean() - table["sign"].mean()) < 0.02
    assert abs(idata.log_likelihood["x"].sum("row").mean() - result.log_likelihood) < 10
    labels = [one.get_text() for one in msal.plots.heat_map(loaded).axes[0].get_xticklabels()]
    assert set(labels) == {"level", "sign: True", *(f"site: {name}" for name in SITES)}


def test_a_new_category_is_not_taken_for_one_in_another_case(mixed):
    table, _, result = mixed
    with pytest.warns(msal.DataWarning, match="'WEST'.*not fitted"):
        found = result.predict_proba(table.assign(site="WEST"))
    np.testing.assert_allclose(found, result.predict_proba(table.assign(site=None)))
    as_text = table.assign(sign=table["sign"].map({True: "TRUE", False: "FALSE"}))
    np.testing.assert_allclose(result.predict_proba(as_text), result.probabilities)


def test_far_values_of_a_regressor_are_named_and_rare_small_ones_are_not():
    table, _ = patients(gap=0, slopes=SLOPES)
    table["count"] = np.random.default_rng(0).poisson(0.5, len(table))
    table.loc["p7":"p16", "dose"] = 999
    with pytest.warns(msal.DataWarning):
        result = brief_fit(table[["level", "dose", "count"]], 2, regressors=["dose", "count"])
    (problem,) = (one for one in result.diagnostics.problems if one.code == "high_leverage")
    assert problem.fields == {"column": "dose", "row": 7, "value": 999}


def side_by_side(shift=3, seed=0, n=400):
    """Two falling lines, of which the higher lies further along. One line through both rises."""
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=n)
    dose = rng.normal(shift * z)
    return rng.laplace(4 * z - dose / 2, 0.7), dose, z


def test_components_that_lie_side_by_side_keep_their_own_slopes():
    y, dose, z = side_by_side()
    result = msal.fit(y, regressors=dose)
    assert result.n_components == 2 and adjusted_rand_score(z, result.labels) > 0.85
    np.testing.assert_allclose(result.slopes()["estimate"], -0.5, atol=0.15)
    assert abs(result.effects()["estimate"].item()) > 2 and not result.diagnostics.problems
    np.testing.assert_allclose(result.predict_proba(y, regressors=dose), result.probabilities)
    assert result.score_samples(y, regressors=dose).sum() == pytest.approx(
        result.log_likelihood, abs=1
    )
    reported = result.idata.sample_stats["total_log_likelihood"][:, ::100]
    by_row = result.to_arviz(log_likelihood=True, thin=100).log_likelihood["x"]
    np.testing.assert_allclose(by_row.sum("row"), reported, atol=1e-6)


@pytest.mark.parametrize("shift", [0, 3])
def test_constant_weights_are_warned_of_if_they_do_not_fit(shift):
    y, dose, _ = side_by_side(shift)
    with warnings.catch_warnings(action="ignore"):
        result = brief_fit(y, 2, regressors=dose, predictors=False)
        extended = result.extend(10)
    for fit in (result, extended):
        codes = [one.code for one in fit.diagnostics.problems]
        assert codes.count("misfitted_regressor") == bool(shift)
    with pytest.raises(msal.InputError, match="needs a fit with predictors"):
        result.effects()


@pytest.mark.parametrize("effects", [(1, 1), (6, -6.5)])
@pytest.mark.parametrize("seed", range(3))
def test_components_are_not_swapped_between_the_arms_of_a_trial(effects, seed):
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=400)
    z = (rng.random(400) < 0.3).astype(int)
    y = rng.laplace(8 * z + np.take(effects, z) * arm, 0.5)
    np.testing.assert_allclose(
        brief_fit(y, 2, regressors=arm).slopes()["estimate"], effects, atol=0.4
    )


def test_components_that_could_be_swapped_between_arms_are_warned_of():
    arm, z = np.indices((2, 2)).reshape(2, -1).repeat(100, 1)
    y = (
        8 * z
        + arm
        + np.tile(np.random.default_rng(0).laplace(size=100), 4)
        + 0.01 * np.sin(range(400))
    )
    with warnings.catch_warnings(action="ignore"):
        assert brief_fit(y, 2, regressors=arm).diagnostics.rival_mode


@pytest.mark.integration
def test_a_curve_is_warned_of_though_some_cells_are_censored_and_all_rows_labelled():
    rng = np.random.default_rng(0)
    dose = rng.uniform(-2, 2, 300)
    y = np.maximum(rng.normal(3 * dose**2 + dose, 0.2), 0)
    with warnings.catch_warnings(action="ignore"):
        result = brief_fit(y, 1, regressors=dose, limits={0: (0, None)}, labels=["a"] * 300)
    assert "misfitted_regressor" in [one.code for one in result.diagnostics.problems]


def test_coarsely_rounded_scores_pass_the_test_of_fit():
    arm = np.arange(2000) % 2
    y = np.round(np.random.default_rng(0).laplace(5.2 + 0.6 * arm))
    with warnings.catch_warnings(action="ignore"):
        result = brief_fit(y, 1, regressors=arm, rounding=1)
    assert "misfitted_regressor" not in [one.code for one in result.diagnostics.problems]


def test_a_prior_for_the_weights_is_used_in_place_of_the_regressors():
    y, dose, _ = side_by_side(0)
    prior = msal.LearnedPrior.from_data(y, 2).replace(weight_concentration=np.array([9e3, 1e3]))
    with warnings.catch_warnings(action="ignore"):
        assert brief_fit(y, 2, regressors=dose, prior=prior).params.pi.max() > 0.85


def test_a_file_of_format_6_keeps_its_categories_and_slopes():
    result = msal.load(Path(__file__).parents[1] / "saved" / "format_6_submodels.nc")
    table, z = patients(n=100, gap=0, slopes=SLOPES)
    np.testing.assert_allclose(result.predict_proba(table), result.probabilities, atol=1e-9)
    assert np.mean(result.labels == z) > 0.9
    np.testing.assert_allclose(result.slopes()["estimate"][:, "level", "dose"], [2, -1], atol=0.2)


def test_an_array_keeps_its_columns_in_their_places():
    table, z = patients(p=2)
    x = table.assign(site=table["site"].cat.codes).to_numpy(float)[:, [3, 0, 1, 2]]
    x[:, 3] = np.maximum(x[:, 3], 0)
    result = brief_fit(
        x, 2, categorical=[1], rounding=[0, 0, 0, 0], limits={np.int64(3): (0, None)}
    )
    assert result.feature_names == ("x3", "x4") and list(result.settings["limits"]) == ["x4"]
    assert adjusted_rand_score(z, result.predict(x)) > 0.95
    assert result.predict(x[0]) == result.labels[0]
    assert set(result.sample(200)[:, 1]) == {0, 1, 2}
    np.testing.assert_array_equal(result.impute(x, draws=2), [x, x])


def test_a_column_with_one_category_changes_nothing(mixed):
    table, _, result = mixed
    longer = msal.fit(table.assign(kind="a"), 2, categorical=["site", "kind"])
    assert longer.converged and longer.bic == pytest.approx(result.bic, abs=1)
    assert set(longer.sample(5)["kind"]) == {"a"}


def test_counted_rows_weigh_as_their_copies_do():
    table, _ = patients(n=200)
    counts = np.where(table["site"] == "east", 3, 1)
    result = brief_fit(table, 1, categorical="site", counts=counts)
    idata = result.to_arviz(posterior_predictive=True, log_likelihood=True)
    assert (
        abs(idata.observed_data["site"].mean() - idata.posterior_predictive["site"].mean()) < 0.03
    )
    assert idata.observed_data["site"].size == counts.sum()
    found = result.categories()["estimate"]
    assert found[0, "site", "east"] == pytest.approx(
        3 * np.sum(counts == 3) / counts.sum(), abs=0.02
    )


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {}, "name it in categorical="),
        ({"id": list(map(str, range(400)))}, {"categorical": ["site", "id"]}, "identifiers"),
        ({}, {"categorical": ["site", "level"]}, "At least one measurement"),
        ({}, {"categorical": ["sight"]}, "not among the columns"),
        ({}, {"categorical": ["site"], "labels": "site"}, "another argument"),
        ({}, {"categorical": ["site"], "method": "em"}, "does not support categorical"),
        ({}, {"regressors": ["site"], "method": "em"}, "does not support regressors"),
        ({}, {"regressors": np.arange(3), "variables": "level"}, "regressors must have 400"),
    ],
)
def test_bad_columns_are_refused(change, arguments, message):
    with pytest.raises(msal.InputError, match=message):
        msal.fit(patients()[0].assign(**change), 2, **arguments)


def test_crossing_regressions_are_found_and_predicted(crossing, tmp_path):
    table, z, result = crossing
    slopes = result.slopes()
    assert slopes.index.names == ["component", "column", "regressor"] and result.converged
    assert slopes.loc[0, "level"].index.tolist() == ["dose", "arm: drug"]
    assert (np.abs(slopes["estimate"] - SLOPES.ravel()) < slopes["upper"] - slopes["lower"]).all()
    assert np.mean(result.labels == z) > 0.9
    result.save(tmp_path / "fit.nc")
    loaded = msal.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.extend(50).slopes(), slopes, atol=0.03)
    found = loaded.predict_proba(table[["level"]], regressors=table)
    np.testing.assert_allclose(found, result.probabilities)
    assert loaded.score_samples(table).sum() == pytest.approx(result.log_likelihood, abs=1)
    new = pd.DataFrame({"level": np.nan, "dose": [-2, 2], "arm": "ctrl"})
    weights = loaded.predict_proba(new)
    assert weights[1, 1] > weights[0, 1] + 0.2
    expected = 0.5 + np.array([-2, 2]) * (weights @ SLOPES[:, 0])
    np.testing.assert_allclose(loaded.impute(new)["level"], expected, atol=0.15)
    with pytest.raises(msal.InputError, match="need their regressors"):
        loaded.predict(table[["level"]])
    with pytest.raises(msal.InputError, match="depends on the regressors"):
        loaded.cdf(0)


def test_the_prior_yields_to_collinear_regressors_and_to_a_narrow_range():
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 300)
    y = 0.02 * (year - 2005) ** 2 + 0.5 * rng.laplace(size=300)
    slopes = brief_fit(y, 1, regressors=np.c_[year, year**2]).slopes()
    assert slopes["estimate"].iloc[1] == pytest.approx(0.02, abs=0.002)
    z = rng.random(300) < 0.4
    dose = rng.uniform(0, np.where(z, 10, 1000))
    y = np.where(z, 20 + dose, 0.01 * dose) + 2 * rng.laplace(size=300)
    slopes = brief_fit(y, 2, regressors=dose, labels=z).slopes()
    np.testing.assert_allclose(slopes["estimate"], [0.01, 1], rtol=0.25)


def test_a_layer_is_read_for_the_categories_of_new_rows_too():
    anndata = pytest.importorskip("anndata")
    table, _ = patients(gap=1)
    values = table[["level", "sign"]].to_numpy(float)
    adata = anndata.AnnData(0 * values, table[["site"]], layers={"raw": values})
    result = brief_fit(adata, 2, layer="raw", categorical="site")
    np.testing.assert_allclose(result.predict_proba(adata), result.probabilities)


def test_a_regression_is_simulated_and_drawn_in_the_datas_units(crossing):
    _, _, result = crossing
    rows, labels = result.sample(3000, return_labels=True)
    rows = rows[(labels == 0) & (rows["arm"] == "ctrl")]
    assert stats.linregress(rows["dose"], rows["level"]).slope == pytest.approx(2, abs=0.1)
    dose, level = result.plot().axes[0].lines[1].get_data()
    assert np.polyfit(dose, level, 1)[0] == pytest.approx(result.slopes()["estimate"].iloc[0])


@pytest.mark.integration
# The patients' doses differ a little by class, which the weights of groups cannot follow.
@pytest.mark.filterwarnings("ignore:The model does not fit along 'dose'")
def test_all_the_options_work_together(tmp_path):
    table, z = patients(p=2, gap=0, slopes=SLOPES)
    table = table.assign(level=np.exp(table["level"]), other=np.minimum(table["other"], 5))
    options = {"transform": {"level": "log"}, "limits": {"other": (None, 5)}, "family": "gal"}
    options |= {"categorical": "site", "regressors": ["dose", "arm"], "contaminated": True}
    known = np.where(np.arange(400) < 10, z, -1)
    for further in ({}, {"groups": np.arange(400) % 3}):
        brief_fit(table, 2, labels=known, **options, **further).save(tmp_path / "fit.nc")
        result = msal.load(tmp_path / "fit.nc").extend(100)
        assert np.mean(result.labels == z) > 0.93
        np.testing.assert_allclose(
            result.slopes()["estimate"], np.repeat(SLOPES, 2, 0).ravel(), atol=0.25
        )
        np.testing.assert_allclose(
            result.categories()["estimate"][:, "sign", True], OF_SIGN, atol=0.08
        )
        result.report(tmp_path / "report.html")
        assert all(
            one in (tmp_path / "report.html").read_text() for one in ("arm: drug", "site: west")
        )


@pytest.mark.integration
def test_the_kernel_agrees_with_enumeration(x64):
    """The measurements are missing, so only the categories tell which rows belong together."""
    codes = np.array([[0, 0], [0, 0], [0, 1], [1, 2], [1, 2], [1, np.nan]])
    prior = msal.Prior.from_data(np.arange(9.0), 2)

    def log_dirichlet_multinomial(counts, concentration):
        def log_beta(a):
            return special.gammaln(a).sum() - special.gammaln(a.sum())

        return log_beta(counts + concentration) - log_beta(0 * counts + concentration)

    partitions = np.array(list(itertools.product(range(2), repeat=6)))
    weights = []
    for z in partitions:
        total = log_dirichlet_multinomial(np.bincount(z, minlength=2), prior.weight_concentration)
        for g, (j, size) in itertools.product(range(2), enumerate((2, 3))):
            counts = np.sum(codes[z == g, j, None] == np.arange(size), 0)
            total += log_dirichlet_multinomial(counts, size**-0.5)
        weights.append(total)
    exact = special.softmax(weights) @ (partitions == partitions[:, :1])

    kernel = msal.SALGibbs(msal.sal_mixture, keep_latent=True, sweeps=5)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=20_000, progress_bar=False)
    mcmc.run(jax.random.key(0), np.full((6, 1), np.nan), prior, categorical=codes)
    z = np.asarray(mcmc.get_samples()["z"])
    assert np.ptp(exact[1:]) > 0.5
    np.testing.assert_allclose(np.mean(z == z[:, :1], 0), exact, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
def test_the_posterior_agrees_with_nuts(p, figures, x64):
    table, _ = patients(n=200, gap=0, p=p, slopes=SLOPES)
    x = table[["level", "other"][:p]].to_numpy()
    prior = msal.Prior.from_data(x / 5, 2)
    options = {"categorical": "site", "regressors": ["dose", "arm"], "rounding": None}
    family = "sal" if p == 1 else "skew_t"  # NUTS cannot cross SAL's singularities.
    ours = msal.fit(table, 2, prior=prior, family=family, num_samples=2000, **options)
    regressors = np.c_[stats.zscore(table["dose"]), table["arm"] == "drug"]
    regressors -= regressors.mean(0)

    def model():
        with numpyro.plate("component", 2):
            scale = 2.5 * centre_and_scale(x)[1] * np.ones((2, 1))
            slopes = numpyro.sample("component_slopes", dist.Cauchy(0, scale).to_event(2))
            site = numpyro.sample("site", dist.Dirichlet(jnp.full(3, 3**-0.5)))
            sign = numpyro.sample("sign", dist.Dirichlet(jnp.full(2, 2**-0.5)))
            numpyro.deterministic("category_probabilities", jnp.hstack([site, sign]))
        of_terms = dist.ZeroSumNormal(2.5 / 2**0.5, (2,)).expand([2]).to_event(1)
        pi = jax.nn.softmax(
            np.c_[np.ones(200), regressors[:, 0]] @ numpyro.sample("coefficients", of_terms)
        )
        numpyro.deterministic("pi", pi.mean(0))
        joint = (
            pi
            * (site[:, table["site"].cat.codes.to_numpy()] * sign[:, table["sign"].to_numpy(int)]).T
        )
        numpyro.factor("categories", jnp.log(joint.sum(1)))
        offset = jnp.einsum("nk,gkp->ngp", regressors, slopes)
        weights = joint / joint.sum(1, keepdims=True)
        msal.marginal_sal_mixture(x, prior, offset=offset, weights=weights, family=family)

    start = {name: values.mean(0) for name, values in ours.get_samples().items()}
    kernel = NUTS(model, init_strategy=numpyro.infer.init_to_value(values=start), dense_mass=True)
    nuts = MCMC(
        kernel,
        num_warmup=400,
        num_samples=1000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    nuts.run(jax.random.key(0))
    names = (
        "pi",
        "mu",
        "alpha",
        "sigma",
        "component_slopes",
        "category_probabilities",
        "coefficients",
    )
    score = largest_score(ours.idata, msal.to_arviz(nuts), names)
    figures(score=score)
    assert score < LIMIT


def coverage(design, count, fitted, figures):
    """`fitted` gives a seed's fit, its true classes, a table of intervals, and their truths."""
    covered = []
    converged = 0
    for seed in range(count):
        result, z, table, truth = fitted(seed)
        truth = (truth if np.mean(result.labels == z) > 0.5 else truth[::-1]).ravel()
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        converged += result.converged
    figures(design=design, count=count, converged=converged, coverage=np.mean(covered))
    return np.mean(covered)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("overlapping classes", {"gap": 1.5}),
        ("a class of 30 rows", {"n": 200, "share": 0.15}),
        ("rare categories", {"of_sites": np.array([[0.97, 0.02, 0.01], [0.03, 0.05, 0.92]])}),
    ],
)
def test_the_probabilities_are_covered(design, options, figures):
    def fitted(seed):
        table, z = patients(seed, **options)
        table.loc[np.random.default_rng([seed, 1]).random(len(z)) < 0.1, "site"] = None
        result = msal.fit(table, 2, categorical="site")
        truth = np.c_[options.get("of_sites", OF_SITES), 1 - OF_SIGN, OF_SIGN]
        return result, z, result.categories(), truth

    assert 0.92 <= coverage(design, 60, fitted, figures) <= 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msal_numpyro.MSALWarning")
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("crossing lines", {}),
        ("two columns, a class of 30 rows", {"p": 2, "n": 200, "share": 0.15}),
        ("lines side by side", None),
    ],
)
def test_the_slopes_are_covered(design, options, figures):
    def fitted(seed):
        if options is None:
            y, dose, z = side_by_side(seed=seed)
            result = msal.fit(y, 2, regressors=dose)
            return result, z, result.slopes(), np.full(2, -0.5)
        table, z = patients(seed, gap=0, slopes=SLOPES, **options)
        result = msal.fit(table.drop(columns=["site", "sign"]), 2, regressors=["dose", "arm"])
        return result, z, result.slopes(), np.tile(SLOPES, options.get("p", 1))

    assert 0.92 <= coverage(design, 60, fitted, figures) <= 0.98
