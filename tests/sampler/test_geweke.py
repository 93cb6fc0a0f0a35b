"""Geweke's test of the whole sweep, and planted bugs that show that it can fail."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from msal_numpyro.model.submodels.categorical import Categorical
from msal_numpyro.model.variants.inverse_gamma import InverseGammaMixing
from msal_numpyro.sampler import (
    assignments,
    cells,
    contamination,
    hyperparameters,
    logistic,
    submodel_updates,
    sweep,
    weights,
)
from msal_numpyro.sampler.moves import adaptation, marginal, slow_directions
from msal_numpyro.sampler.target import Target
from tests import geweke
from tests.geweke import LIMIT, AsInFit, ThroughModel, z_scores
from tests.simulator import Case

pytestmark = pytest.mark.usefixtures("x64")

RECORDING = dict.fromkeys(("labels", "rounding", "missing", "censored"), True)
EVERYTHING = RECORDING | {"contaminated": True}

# Neighbours with the same variant and padded width share one compiled program.
AS_IN_FIT = {
    "default, p = 1": Case(1, 3, learned=True),
    "default, p = 2": Case(2, 2, learned=True),
    "default, one component": Case(2, 1, learned=True),
    "default, rounded and labelled": Case(2, 4, learned=True, rounding=True, labels=True),
    "default, p = 3": Case(3, 3, learned=True),
    "default, p = 4": Case(4, 2, learned=True),
    "default, p = 5": Case(5, 2, learned=True),
    "default, p = 6": Case(6, 2, learned=True),
    "groups": Case(2, 3, family="gal", learned=True, groups=True, **RECORDING),
    "groups, one component": Case(2, 1, family="gal", learned=True, groups=True, **RECORDING),
    "submodels": Case(1, 3, learned=True, submodels=True),
    "regressions": Case(1, 3, learned=True, submodels=True, predictors=True),
    "predictors, everything": Case(2, 2, family="gal", predictors=True, **EVERYTHING),
    "submodels, everything": Case(3, 3, family="gal", groups=True, submodels=True, **EVERYTHING),
    "fixed prior, p = 3": Case(3, 3, **RECORDING),
    "fixed prior, p = 4": Case(4, 2, missing=True),
    "skew-t, everything": Case(3, 3, family="skew_t", learned=True, **EVERYTHING),
    "gal, tied": Case(3, 3, covariance="tied", family="gal", learned=True, **EVERYTHING),
    "gal, diag": Case(3, 3, covariance="diag", family="gal", learned=True),
    "skew-t, spherical": Case(3, 3, covariance="spherical", family="skew_t", learned=True),
    "normal": Case(2, 3, family="normal", learned=True, **RECORDING),
    "fixed prior, tied": Case(3, 3, covariance="tied"),
    "fixed prior, diag": Case(3, 3, covariance="diag", family="skew_t", contaminated=True),
    "fixed prior, spherical": Case(3, 3, covariance="spherical", family="gal"),
}
# Read from a model, SAL's density and w take another shortcut for each p up to 5.
THROUGH_MODEL = {
    **{f"plain, p = {p}": Case(p, moves=False) for p in (1, 2, 3, 4, 5)},
    "plain, gal": Case(1, moves=False, family="gal", learned=True),
    "plain, skew-t": Case(2, moves=False, family="skew_t", contaminated=True),
    "sal, everything": Case(3, 3, **EVERYTHING),
    "gal, everything": Case(2, family="gal", learned=True, **EVERYTHING),
    "skew-t": Case(2, family="skew_t"),
    "groups": Case(2, 3, groups=True),
    "normal": Case(2, family="normal", **EVERYTHING),
    "offsets": Case(2, 3, covariance="tied", family="gal", offsets=True, **EVERYTHING),
    "submodels": Case(2, covariance="tied", learned=True, submodels=True, **RECORDING),
    "tied": Case(2, covariance="tied", learned=True),
    "diag": Case(2, covariance="diag", family="gal"),
    "spherical": Case(2, covariance="spherical", learned=True),
}


@pytest.fixture
def largest_score(figures):
    def measure(case, sampler, **lengths):
        scores = np.abs(z_scores(case, sampler, **lengths))
        figures(score=scores.max())
        return scores.max()

    return measure


def test_the_default_fit_keeps_the_joint_distribution(largest_score):
    assert largest_score(Case(1, 3, learned=True), AsInFit, chains=1000) < LIMIT


@pytest.mark.integration
def test_the_family_of_cluster_keeps_the_joint_distribution(largest_score):
    assert largest_score(Case(2, 3, family="gal", learned=True), AsInFit) < LIMIT


@pytest.mark.integration
def test_the_normal_family_keeps_the_joint_distribution(largest_score):
    assert largest_score(AS_IN_FIT["normal"], AsInFit) < LIMIT


@pytest.mark.integration
def test_all_options_together_keep_the_joint_distribution(largest_score):
    case = Case(2, family="skew_t", groups=True, offsets=True, **EVERYTHING)
    assert largest_score(case, ThroughModel) < LIMIT


@pytest.mark.integration
def test_the_passes_for_a_gpu_keep_the_joint_distribution(largest_score, as_on_a_gpu):
    case = Case(2, 3, learned=True, groups=True, **RECORDING)
    assert largest_score(case, ThroughModel) < LIMIT


@pytest.mark.integration
def test_categories_slopes_and_predictors_keep_the_joint_distribution(largest_score):
    assert largest_score(AS_IN_FIT["regressions"], AsInFit) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", AS_IN_FIT)
def test_the_program_of_fit_keeps_the_joint_distribution(name, largest_score):
    assert largest_score(AS_IN_FIT[name], AsInFit, chains=4000) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", THROUGH_MODEL)
def test_the_kernel_keeps_a_models_joint_distribution(name, largest_score):
    assert largest_score(THROUGH_MODEL[name], ThroughModel, chains=4000) < LIMIT


def rescaling_counts_one_row_too_many(patch):
    rescale = sweep.rescale

    def miscounted(stream, target, components, statistics, nearest):
        wrong = statistics._replace(counts=statistics.counts + (statistics.counts > 0))
        return rescale(stream, target, components, wrong, nearest)

    patch(sweep, "rescale", miscounted)
    return Case(2), ThroughModel


def pooling_counts_one_row_too_many(patch):
    move = hyperparameters.move_pooling_and_volumes
    patch(hyperparameters, "move_pooling_and_volumes", lambda *all: move(*all[:-1], all[-1] + 1))
    return Case(2, moves=False, learned=True), ThroughModel


def joint_step_forgets_its_jacobian(patch):
    patch(adaptation, "log_jacobian", lambda *_: 0.0)
    patch(slow_directions, "accepts", lambda *_: False)
    return Case(2), ThroughModel


def slow_directions_forget_the_prior_of_pi(patch):
    move = sweep.move_along_directions

    def careless(stream, target, *others):
        return move(stream, replace(target, concentration=0 * target.concentration), *others)

    patch(sweep, "move_along_directions", careless)
    return Case(2), ThroughModel


def shape_step_forgets_its_jacobian(patch):
    propose = marginal._holding_moments
    patch(marginal, "_holding_moments", lambda *all: (propose(*all)[0], jnp.zeros(())))
    return Case(2, moves=False, family="gal"), ThroughModel


def skew_t_has_one_degree_of_freedom_too_many(patch):
    kernel = InverseGammaMixing.kernel

    def miscounted(self, values):
        return kernel(self, {"degrees_of_freedom": values["degrees_of_freedom"] + 1})

    patch(InverseGammaMixing, "kernel", miscounted)
    return Case(2, moves=False, family="skew_t"), ThroughModel


def inflation_ignores_the_rows(patch):
    patch(contamination, "log_likelihood", lambda *_: 0.0)
    return Case(2, moves=False, contaminated=True), ThroughModel


def exchange_of_cells_accepts_too_often(patch):
    accepts = cells.accepts
    patch(cells, "accepts", lambda stream, log_ratio: accepts(stream, log_ratio / 2))
    return Case(2, moves=False, missing=True, censored=True), ThroughModel


def groups_are_counted_as_one(patch):
    count = weights._count_by_group
    patch(
        weights,
        "_count_by_group",
        lambda rows, *rest: count(rows._replace(group=0 * rows.group), *rest),
    )
    return Case(2, moves=False, groups=True), ThroughModel


def cells_forget_their_components_offset(patch):
    patch(cells, "_location", lambda component, *_: component.mu[:, None])
    return Case(2, moves=False, missing=True, offsets=True), ThroughModel


def categories_count_one_row_too_many(patch):
    draw = Categorical.draw
    patch(Categorical, "draw", lambda *all: draw(*all[:-1], all[-1] + (all[-1] > 0)))
    return Case(1, moves=False, submodels=True), ThroughModel


def slopes_forget_the_prior_of_mu(patch):
    patch(submodel_updates, "accepts", lambda *_: jnp.array(True))
    return Case(1, moves=False, submodels=True), ThroughModel


def coefficients_forget_their_proposal(patch):
    patch(logistic._Expansion, "log_proposal", lambda *_: 0.0)
    patch(geweke, "program_of_fit", geweke.program_of_fit.__wrapped__)
    return Case(1, predictors=True), AsInFit


def likelihood_forgets_the_total_weight(patch):
    patch(assignments, "log_total", lambda *_: 0.0)
    patch(geweke, "program_of_fit", geweke.program_of_fit.__wrapped__)
    return Case(1, predictors=True), AsInFit


def unused_components_count_as_in_use(patch):
    patch(Target, "masked", lambda _, values, padding=0: values)
    patch(geweke, "program_of_fit", geweke.program_of_fit.__wrapped__)
    return Case(1), AsInFit


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [
        rescaling_counts_one_row_too_many,
        pooling_counts_one_row_too_many,
        joint_step_forgets_its_jacobian,
        slow_directions_forget_the_prior_of_pi,
        shape_step_forgets_its_jacobian,
        skew_t_has_one_degree_of_freedom_too_many,
        inflation_ignores_the_rows,
        exchange_of_cells_accepts_too_often,
        groups_are_counted_as_one,
        cells_forget_their_components_offset,
        categories_count_one_row_too_many,
        slopes_forget_the_prior_of_mu,
        coefficients_forget_their_proposal,
        likelihood_forgets_the_total_weight,
        unused_components_count_as_in_use,
    ],
)
def test_a_planted_bug_is_caught(plant, monkeypatch, largest_score):
    assert largest_score(*plant(monkeypatch.setattr), chains=4000) > LIMIT
