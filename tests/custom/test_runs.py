"""A user's own run, on its way to ArviZ."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, log_likelihood

import msal_numpyro as msal
from msal_numpyro import LearnedPrior, SALGibbs, sal_mixture

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def run(study):
    """The lighter class is number 0, and the model gets its labels through a closure."""
    x, z = (
        values[np.r_[np.flatnonzero(study[1])[:40], np.flatnonzero(1 - study[1])[:80]]]
        for values in study
    )
    labels, prior = np.where(np.arange(120) % 4 == 0, 1 - z, -1), LearnedPrior.from_data(x, 2)
    with jax.enable_x64(True):
        kernel = SALGibbs(lambda: sal_mixture(x, prior, labels=labels))
        mcmc = MCMC(kernel, num_warmup=100, num_samples=300, progress_bar=False)
        mcmc.run(jax.random.key(0), extra_fields=("counts",))
    return mcmc


@pytest.mark.integration
def test_known_classes_statistics_and_the_log_likelihood_come_through(run):
    run.transfer_states_to_host()
    idata = msal.to_arviz(run, log_likelihood=True)
    np.testing.assert_allclose(
        idata.posterior["pi"].mean(("chain", "draw")), [1 / 3, 2 / 3], atol=0.03
    )
    assert idata.posterior["shared_scale"].dims == ("chain", "draw", "feature", "other_feature")
    assert idata.sample_stats["counts"].dims == ("chain", "draw", "component")
    total = idata.log_likelihood["x"].sum("row")
    np.testing.assert_allclose(total, idata.sample_stats["total_log_likelihood"], 1e-9)
    assert idata.observed_data["x"].shape == (120, 2)


@pytest.mark.integration
def test_numpyros_own_log_likelihood_explains_itself(run):
    """ArviZ's `from_numpyro` calls it."""
    with pytest.raises(msal.InputError, match=r"to_arviz\(mcmc, log_likelihood=True\)"):
        log_likelihood(run.sampler.model, run.get_samples())


@pytest.mark.filterwarnings("ignore:ArviZ 1 takes no slash")
def test_a_site_may_be_named_by_a_scope(fitted):
    draws = {name: fitted.idata.posterior[name].to_numpy() for name in ("mu", "alpha", "sigma")}
    posterior = msal.to_arviz(draws | {"batch/shift": draws["mu"][..., 0, :1]}).posterior
    assert {"batch/shift", "batch.shift"} & set(posterior.data_vars)


def test_a_users_own_sites_are_left_alone(fitted):
    draws = {name: value.to_numpy() for name, value in fitted.idata.posterior.items()}
    own = {name: np.arange(4 * 500 * 3.0).reshape(4, 500, 3) for name in ("w", "counts", "z")}
    swapped = {name: draws[name][:, :, ::-1] for name in ("pi", "mu", "alpha", "sigma")}
    posterior = msal.to_arviz({k: v[:, :500] for k, v in swapped.items()} | own).posterior
    np.testing.assert_allclose(posterior["mu"], draws["mu"][:, :500])
    for name, value in own.items():
        np.testing.assert_array_equal(posterior[name], value)
        assert posterior[name].dims[2] == f"{name}_dim_0"


@pytest.mark.slow
def test_the_marginal_and_an_extended_model_can_be_compared_by_loo(study):
    x, batch = study[0][:150], np.arange(150)[:, None] % 2
    prior = msal.Prior.from_data(x, 2)

    def shifted(mixture=sal_mixture):
        shift = numpyro.sample("w_shift", dist.Normal(0, 1).expand([2]).to_event(1))
        mixture(x + batch, prior, offset=batch * shift)

    blocks = [(SALGibbs(shifted), SALGibbs.sites), (numpyro.infer.NUTS(shifted), None)]
    start = numpyro.infer.init_to_value(values={"mu": np.array([[0, 5.0], [0, -2]])})
    nuts, totals = (
        numpyro.infer.NUTS(lambda: shifted(msal.marginal_sal_mixture), init_strategy=start),
        [],
    )
    for kernel in (numpyro.infer.Gibbs(blocks), nuts):
        mcmc = MCMC(kernel, num_warmup=400, num_samples=400, progress_bar=False)
        mcmc.run(jax.random.key(0))
        idata = msal.to_arviz(mcmc, log_likelihood=True, component_axes={"w_shift": None})
        totals.append(float(idata.log_likelihood["x"].sum("row").mean()))
        assert az.loo(idata) is not None
    assert totals[0] == pytest.approx(totals[1], abs=2.5)
