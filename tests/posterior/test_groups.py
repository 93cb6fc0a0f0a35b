from dataclasses import replace
from pathlib import Path

import numpy as np

import msal_numpyro as msal
from msal_numpyro.posterior.partition import of_components
from msal_numpyro.posterior.record import UserSites


def test_a_users_sites_keep_their_dimensions_in_arviz_and_in_a_file(tmp_path):
    fitted = msal.load(Path(__file__).parents[1] / "saved" / "format_2.nc")
    mu = fitted.partition.fit.draws.params.mu
    sites = {"slope": 2 * mu, "level": mu[..., 0, 0], "flag": mu[..., 0, :] > 0}
    fit = fitted.partition.fit
    dims = {"slope": ["component", "covariate"]}
    described = {"site_dims": dims, "model": {"sites": list(sites), "additions": []}}
    fit = replace(
        fit,
        draws=fit.draws._replace(sites=fit.sites | sites),
        settings=fit.settings | described,
        user=UserSites(list(sites), dims, [], {}),
    )
    result = msal.Result(of_components(fit))
    result.save(tmp_path / "fit.nc")
    for one in (result, msal.load(tmp_path / "fit.nc")):
        posterior = one.idata.posterior
        dims = [posterior[name].dims[2:] for name in sites]
        assert dims == [("component", "covariate"), (), ("flag_dim_0",)]
        for name, value in sites.items():
            np.testing.assert_array_equal(posterior[name], value, strict=True)
