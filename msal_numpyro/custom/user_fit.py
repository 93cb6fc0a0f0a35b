"""The steps of `fit`, on a user's own NumPyro model, in the data's own units and on all rows."""

from dataclasses import replace
from itertools import compress

import numpy as np

from msal_numpyro.custom.memberships import averaged_memberships
from msal_numpyro.custom.user_kernel import UserKernel
from msal_numpyro.custom.user_model import UserModel
from msal_numpyro.custom.user_search import UserSearch
from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.standardisation import subsample_index
from msal_numpyro.errors.problems import Problem
from msal_numpyro.fitting.candidate import Candidate, candidate_for
from msal_numpyro.fitting.dataset import Dataset, prepare
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.run_length import WARMUP_SWEEPS, make_plan
from msal_numpyro.fitting.sampling import Chains
from msal_numpyro.fitting.search import START_SWEEPS
from msal_numpyro.fitting.starting import Started, sampled_fit
from msal_numpyro.fitting.summary import criteria_of, with_group_problems
from msal_numpyro.fitting.warmup import warm_up
from msal_numpyro.posterior.record import Addition, Fit, UserSites
from msal_numpyro.posterior.xarray_groups import default_dims
from msal_numpyro.runtime.driver import Driver, State
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.session import Session
from msal_numpyro.sampler.chain import Draws
from msal_numpyro.sampler.reading.reader import rows_less_offset

# Given w, the width of a site's posterior changes from sweep to sweep, and so NUTS diverges in up
# to a few percent of the draws of a sound model. That only wastes those steps.
_MANY_DIVERGENCES = 0.05


def candidate_of(model: UserModel, options: Options) -> Candidate:
    """Check the model's table as `fit` would, but keep its units and its cells as they are."""
    terms = model.first_terms
    variant = model.structure.variant
    rounding = None
    limits = {}
    if terms.recording:
        resolution, *ends = terms.recording
        rounding = resolution.max(0)
        # A limit that is the same in every row holds for new rows too.
        limits = {
            j: [end[0, j] if len(np.unique(end[:, j])) == 1 else end[:, j] for end in ends]
            for j in np.flatnonzero(np.isfinite(ends).any((0, 1))).tolist()
        }
    options = replace(
        options,
        prior=terms.prior,
        covariance=variant.scales.name,
        contaminated=bool(variant.outliers.sites),
        rounding=rounding,
        limits=limits,
        groups=terms.group,
        categorical=False,
    )
    x = np.where(terms.present[:, None], terms.x, np.nan)
    data = prepare(
        model.table if model.table is not None and terms.present.all() else x, options, Peers(None)
    )
    rows = rows_less_offset(terms.x, np.zeros(()), terms.present, terms.low, terms.high)
    rows = rows._replace(known=terms.known if model.fixed.any() else None, group=terms.group)
    further = {name: data & terms.present[:, None] for name, data in terms.further.items()}
    rows = rows._replace(**further)
    groups: list = [] if terms.group is None else list(range(terms.group.max() + 1))
    table = replace(data.table, rows=rows, groups=groups, categorical=model.categorical)
    sample = terms.rows._replace(**further).take(subsample_index(len(x)))
    p = x.shape[1]
    overview = data.overview._replace(num_rows=int(np.sum(~rows.is_blank)))
    data = replace(_with_ties_of(model, data), overview=overview)
    data = replace(
        data, table=table, local=rows, sample=sample, centre=np.zeros(p), scale=np.ones(p)
    )
    candidate = replace(
        candidate_for(data, options, len(model.fixed), variant), data=data, fixed=model.fixed
    )
    if (axes := model.find_symmetry()) is not None:
        return replace(candidate, site_axes=axes)
    # The model tells its components apart, so they keep its numbers.
    axes = {name: model.plate_axes.get(name) for name in model.start}
    return replace(candidate, relabel="none", site_axes=axes)


def _with_ties_of(model: UserModel, data: Dataset) -> Dataset:
    """Correct what was found of repeated rows: a model blurs none, and its offset may part them."""
    count = model.count_repeated_rows()
    problems = []
    for problem in data.problems:
        if problem.code in ("repeated_rows", "coarse_values", "improper_posterior"):
            blurred = {"blurred": False} if "blurred" in problem.fields else {}
            problems += [Problem(problem.code, {"count": count} | blurred)] if count else []
        else:
            problems.append(problem)
    return replace(data, problems=tuple(problems), repeated_rows=min(data.repeated_rows, count))


def fit_user_model(model: UserModel, candidate: Candidate, session: Session) -> Fit:
    """Start, sample and summarise."""
    options = candidate.options
    plan = make_plan(candidate)
    check_memory(
        3 * options.num_chains * plan.draws * model.numbers_per_draw,
        "The draws of your sites",
        "Lower num_samples, or drop any large deterministic site.",
    )
    # There is no warm-up on a subsample here, so a long table too needs the usual length.
    warmup_sweeps = WARMUP_SWEEPS if options.num_warmup is None else plan.warmup_sweeps
    kernel = UserKernel(model, max(warmup_sweeps, START_SWEEPS), options.keep_latent)
    driver = Driver(kernel, session, np.random.default_rng(options.seed))

    session.progress.stage("searching")
    search = UserSearch(driver, candidate, model)
    modes = search.main_modes()
    session.progress.stage("warming up")
    states, met = warm_up(search, modes[0], options.num_chains, warmup_sweeps)
    session.progress.stage("sampling")
    started = Started(driver, Chains(states, warmup_sweeps, plan.sweeps), search, modes + met)
    fit = sampled_fit(candidate, started, plan)[0]
    return with_group_problems(under_model(fit, model, candidate))


def model_of(fit: Fit) -> UserModel | None:
    """Read the model of a fit again, if it is a user's."""
    return UserModel(fit.user.function) if fit.user and fit.user.function else None


def restarted(
    model: UserModel,
    candidate: Candidate,
    draws: list[Draws],
    session: Session,
    rng: np.random.Generator,
) -> tuple[Driver, list[State]]:
    """Return a driver, and a chain at each of these single draws."""
    kernel = UserKernel(model, WARMUP_SWEEPS, candidate.options.keep_latent)
    states = [
        kernel.start(draw.components).with_sites(model.unconstrain(draw.sites)) for draw in draws
    ]
    return Driver(kernel, session, rng), states


def under_model(fit: Fit, model: UserModel, candidate: Candidate) -> Fit:
    """Add the user's sites to a plain mixture's record, and correct it for what they do."""
    derived = model.deterministic_sites(fit.site_draws)
    sites = fit.sites | derived
    axes = {**model.plate_axes, **candidate.site_axes}
    dims = {
        name: default_dims(name, sites[name], axes.get(name)) for name in (*model.start, *derived)
    }
    dims["x_latent"] = ["row", "feature"]
    additions = list(
        compress(Addition, (model.has_offset, model.has_row_weights, model.has_outcome))
    )

    # The criteria are those at the posterior means of the user's sites.
    means = {name: x.mean((0, 1)) for name, x in sites.items()}
    rows = model.rows_given(fit.params.pi, means)
    n_free = fit.criteria.n_parameters + sum(
        model.unconstrained[k].size for k in model.in_likelihood
    )
    n_free -= 0 if "pi" in model.structure.shapes else fit.n_components - 1

    problems = [Problem(p.code, p.fields | {"of_model": True}) for p in fit.diagnostics.problems]
    if (divergent := np.mean(fit.posterior.statistics.get("diverging", 0))) > _MANY_DIVERGENCES:
        problems.append(Problem("divergences", {"fraction": divergent}))
    described = {"site_dims": dims, "model": {"sites": list(model.start), "additions": additions}}
    return replace(
        fit,
        table=replace(fit.table, rows=model.with_terms(fit.table.rows, rows, means))
        if additions
        else fit.table,
        draws=fit.posterior._replace(sites=sites),
        criteria=criteria_of(candidate, fit.params, rows, n_free),
        diagnostics=replace(fit.diagnostics, problems=tuple(problems)),
        settings=fit.settings | described | {"relabel": candidate.relabel},
        user=UserSites(list(model.start), dims, additions, model.outcomes(), model.function),
        stated_memberships=averaged_memberships(fit, model) if additions else None,
    )
