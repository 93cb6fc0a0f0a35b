"""`fit` hands the kernel a posterior without tracing the model. It must be `sal_mixture`'s."""

from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pytest
from numpyro.infer.util import compute_log_probs
from scipy import special, stats

from msal_numpyro import sal_mixture
from msal_numpyro.model.learned_prior import SKEWNESS_PRIORS, VOLUME_SPREAD
from msal_numpyro.sampler.assignments import draw_assignments
from msal_numpyro.sampler.moves.marginal import log_likelihood
from msal_numpyro.sampler.rows import count_used
from msal_numpyro.sampler.target import one_of
from tests.sampler.padded import padded, target_and_members
from tests.simulator import ROWS, Case, draw_joint, draw_parameters

pytestmark = pytest.mark.usefixtures("x64")

POINTS = 4
LOG_W, STEP = np.linspace(-25, 15, 2501, retstep=True)


def cases():
    """Yield every structure under both priors, and every family with and without outliers."""
    families = list(product(("sal", "gal", "skew_t"), (False, True)))
    kinds = product((True, False), ("full", "tied", "diag", "spherical"))
    for number, (learned, covariance) in enumerate(kinds):
        family, contaminated = families[number % len(families)]
        case = Case(3, 3, True, covariance, family, learned, contaminated)
        name = "-".join(
            [covariance, family, *["contaminated"] * contaminated, *["learned"] * learned]
        )
        marks = [] if number == 0 else pytest.mark.integration if number == 5 else pytest.mark.slow
        yield pytest.param(case, id=name, marks=marks)


@pytest.mark.parametrize("case", list(cases()))
def test_the_target_is_the_models_density(case):
    rng = np.random.default_rng(0)
    points, given = draw_joint(replace(case, learned=False), POINTS, rng)
    # The learned prior's own draws of alpha can be too long for a grid over w.
    points = draw_parameters(case, POINTS, rng) | points
    x = given["x"][0]
    of_model = jax.jit(lambda values: model_terms(case, values, x))
    of_target = jax.jit(lambda *arrays: target_terms(case, *arrays))

    prior_gaps = []
    for number in range(POINTS):
        values = {name: value[number] for name, value in points.items()}
        expected_prior, log_joint = of_model(values)
        log_joint = special.logsumexp(np.asarray(log_joint) + LOG_W[:, None], 2) + np.log(STEP)
        model, components, rows = padded(case, values, x, 8)
        log_prior, given_z, marginal = of_target(model, components, rows)

        np.testing.assert_allclose(marginal, special.logsumexp(log_joint, (0, 1)).sum(), 1e-9)
        z = values["z"]
        outlier = values.get("outlier", 0)
        share = values["outlier_share"][z] if case.contaminated else 0
        of_labels = np.log(values["pi"][z] * np.where(outlier, share, 1 - share)).sum()
        np.testing.assert_allclose(given_z + of_labels, log_joint[z, outlier, range(ROWS)].sum())

        log_prior += np.sum((model.concentration[: case.n_components] - 1) * np.log(values["pi"]))
        # The target has the variant's own parameters on the log scale.
        log_prior -= sum(np.log(values[name]).sum() for name in case.variant.sites)
        if case.learned:
            log_prior += hyperparameter_terms(case, model.prior, components.hyper)
        prior_gaps.append(log_prior - expected_prior)
    assert np.ptp(prior_gaps) < 1e-8


def model_terms(case, values, x):
    """Return the log prior density, and each row's log joint as (z, outlier, w, rows)."""
    row_sites = case.variant.row_sites

    def terms(z, outlier, w):
        latent = {"z": z, "outlier": outlier, "w": w}
        latent = {name: latent[name] * np.ones(ROWS, int) for name in row_sites}
        arguments = (x, case.prior), case.settings, values | latent
        sites, _ = compute_log_probs(sal_mixture, *arguments, sum_log_prob=False)
        of_rows = sum(sites.pop(name) for name in (*row_sites, "x"))
        return sum(term.sum() for term in sites.values()), of_rows

    axes = np.arange(case.n_components), np.arange(1 + case.contaminated), np.exp(LOG_W)
    grid = np.meshgrid(*axes, indexing="ij")
    log_prior, of_rows = jax.vmap(terms, out_axes=(None, 0))(*(axis.ravel() for axis in grid))
    return log_prior, of_rows.reshape(*grid[0].shape, ROWS)


def target_terms(case, model, components, rows):
    """Return the components' log prior, and the log-likelihood given z and without it."""
    target, members = target_and_members(case, model, components, rows)

    def of_component(g):
        component = one_of(components, g)
        log_prior = target.log_prior(component, g)
        for name in case.variant.outliers.sites:
            log_prior += target.log_prior_of_log(name, component.family_params[name], g)
        return log_prior, log_likelihood(target, component, rows, members, g)

    log_prior, given_z = jax.lax.map(of_component, np.arange(case.n_components))
    assignments = draw_assignments(np.uint64(0), target, components, rows, count_used(rows))
    return log_prior.sum(), given_z.sum(), assignments.log_likelihood


def hyperparameter_terms(case, prior, hyper):
    """Return their own prior, and the normalising constants that `Target.log_prior` leaves out."""
    p = case.p
    scales = case.variant.scales
    n_sigmas, n_blocks, d, _ = scales.block_shape(case.n_components, p)
    shared_scale = hyper.shared_scale[:p, :p]
    log_det = np.linalg.slogdet(shared_scale)[1] / scales.repeats(p)
    trace = np.sum(prior.shared_rate[:p, :p] * shared_scale) / scales.repeats(p)
    log_volume = hyper.log_volume[:n_sigmas]
    shape, rate = np.transpose(SKEWNESS_PRIORS)
    total = -(log_det + trace) / 2 - np.log(hyper.pooling)
    total += stats.logistic.logpdf(log_volume, scale=VOLUME_SPREAD).sum()
    weights = [1 - prior.free_skewness, prior.free_skewness]
    total += np.log(stats.invgamma.pdf(hyper.skewness_variance, shape, scale=rate) @ weights)

    nu = hyper.pooling + max(d + 1, 2 * d - 1)
    total += np.sum(nu / 2 * (log_det + n_blocks * d * (np.log(nu / 2) + log_volume)))
    total -= n_sigmas * n_blocks * special.multigammaln(nu / 2, d)
    total -= case.n_components * p / 2 * np.log(hyper.skewness_variance)
    # `Target.log_prior` counts the padding of each sigma's prior scale, which is the identity.
    spare = len(hyper.shared_scale) - p
    return total + spare * nu * np.exp(log_volume).sum() / scales.repeats(p) / 2
