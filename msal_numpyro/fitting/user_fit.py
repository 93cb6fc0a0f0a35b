"""`fit_model`: the steps of `fit`, on a user's own NumPyro model."""

import inspect
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msal_numpyro.errors import InputError
from msal_numpyro.fitting import estimate_checks, gathering
from msal_numpyro.fitting.candidate import Candidate, not_extendable
from msal_numpyro.fitting.dataset import Dataset, prepare
from msal_numpyro.fitting.gibbs import estimate_of, examined, posterior_of, to_result
from msal_numpyro.fitting.options import Options
from msal_numpyro.fitting.run_length import make_plan
from msal_numpyro.fitting.sampling import Run, sample
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.fitting.user_chains import UserSampler, UserSearch
from msal_numpyro.fitting.user_model import Sites, Terms, UserModel
from msal_numpyro.fitting.warmup import warm_up
from msal_numpyro.model import density
from msal_numpyro.model.parameters import Parameters, take
from msal_numpyro.posterior.criteria import bic_and_icl, pointwise
from msal_numpyro.posterior.groups import default_dims
from msal_numpyro.posterior.run_model import rows_less_offset
from msal_numpyro.problems import Problem
from msal_numpyro.result import Result
from msal_numpyro.runtime import forking
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.sampler.reading.reader import ModelFunction
from msal_numpyro.tables.labels import Label
from msal_numpyro.tables.limits import check_memory
from msal_numpyro.tables.observed import Observed

_OPTIONS = ("seed", "num_chains", "num_warmup", "num_samples", "keep_latent", "progress_bar")


def fit_model(
    model: ModelFunction,
    /,
    *args: object,
    seed: int | None = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    keep_latent: bool = False,
    progress_bar: bool | None = None,
    **kwargs: object,
) -> Result:
    """Fit your own NumPyro model around `sal_mixture`, with NUTS on your continuous sites.

    The search for the main mode, the warm-up and the convergence rule are those of `fit`, and the
    rule covers your sites too. The table is taken as the model states it: nothing is standardised,
    and rounding is not looked for. Each call compiles the model, and computes in float64.

    Args:
        model: a function that calls `sal_mixture`. docs/extending.md says what it may add.
        args, kwargs: the model's arguments.
        seed, num_chains, num_warmup, num_samples, keep_latent, progress_bar: as in `fit`. These
            six never reach the model. If it has an argument of such a name, give that by position
            or with `functools.partial`; otherwise the call is refused.

    Returns:
        The fit, with your sites in `idata` and in `summary()`. They are relabelled with the
        components, unless the model tells its components apart: then these keep its numbers.
        With weights of your own, `params.pi` is their mean over the rows. Under an offset, weights
        for each row or an outcome, the methods for new rows raise `InputError`.

    Raises:
        InputError: the data or an argument cannot be used.
        ModelStructureError: the sampler would not be exact for this model.

    Example:
        A model that learns the shift between two batches of rows::

            def shifted(x, batch, prior):
                shift = numpyro.sample("shift", dist.Normal(0, 1).expand([2]).to_event(1))
                msal.sal_mixture(x, prior, offset=batch[:, None] * shift)

            result = msal.fit_model(shifted, x, batch, msal.Prior.from_data(x, 2), seed=1)
            result.idata.posterior["shift"]
    """
    options = Options(
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        keep_latent=keep_latent,
        progress_bar=progress_bar,
    )
    function = _with_arguments(model, args, kwargs)
    forking.check_not_forked()
    forking.note_jax_use()
    with jax_settings(), closing(Progress(options.progress_bar)) as progress:
        progress.stage("reading the model")
        result = _whole_run(UserModel(function), options, progress)
    result.diagnostics.warn()
    return result


def _with_arguments(model: ModelFunction, args: tuple, kwargs: dict[str, object]) -> ModelFunction:
    """Return the model with its arguments bound, or refuse a call that it could not take."""
    if not callable(model):
        raise InputError(
            f"model must be a NumPyro model that calls sal_mixture; got a {type(model).__name__}. "
            "To fit a table, use fit."
        )
    function = partial(model, *args, **kwargs)
    try:
        unbound = inspect.signature(model).bind_partial(*args, **kwargs)
        if clashes := set(_OPTIONS) & set(unbound.signature.parameters) - {
            *unbound.arguments,
            *function.keywords,
        }:
            raise InputError(
                f"fit_model keeps the keyword {min(clashes)}= for itself, and the model has an "
                f"argument of that name. Bind that with functools.partial, or give it by position."
            )
        unbound.signature.bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(
            f"The model cannot take these arguments: {error}. fit_model's own options are "
            f"{', '.join(_OPTIONS)}; all other arguments go to the model."
        ) from None
    return function


@dataclass(frozen=True)
class _UserCandidate(Candidate):
    """The user's model as a candidate. Its components have the model's own numbers."""

    model: UserModel

    @property
    def classes(self) -> list[Label]:
        return list(range(self.n_components))

    @property
    def fixed(self) -> np.ndarray:
        return self.model.fixed

    def numbered(self, rows: Observed) -> Observed:
        return rows


def _whole_run(model: UserModel, options: Options, progress: Progress) -> Result:
    """Take the steps of `GibbsFit.whole_run`, in the data's own units and on all the rows."""
    variant = model.structure.variant
    options.covariances = [variant.scales.name]
    options.contaminated = bool(variant.outliers.sites)
    options.prior = model.first_terms.prior
    data = _dataset(model, options)
    candidate = _UserCandidate(data, options, Peers(None), len(model.fixed), variant, model)
    candidate.check()
    plan = make_plan(candidate)
    check_memory(
        3 * options.num_chains * plan.draws * model.numbers_per_draw,
        "The draws of your sites",
        "Lower num_samples, or drop any large deterministic site.",
    )
    # The plan shortens a long table's warm-up because `fit` first warms up on a subsample. That
    # does not happen here, so the default is the full length.
    warmup_sweeps = SETTINGS.warmup_sweeps if options.num_warmup is None else plan.warmup_sweeps

    rng = np.random.default_rng(options.seed)
    adapting = max(warmup_sweeps, SETTINGS.start_sweeps)
    sampler = UserSampler(model, adapting, options.keep_latent, rng, progress)
    axes = model.find_symmetry()
    search = UserSearch(model, sampler, posterior_of(candidate, data.own), rng)
    progress.stage("searching")
    modes = search.main_modes(is_symmetric=axes is not None)
    if axes is None:
        options.relabel = "none"
        axes = {name: model.plate_axes.get(name) for name in model.start}

    progress.stage("warming up")
    warm = warm_up(search, modes[0], options.num_chains, warmup_sweeps)
    sampler.is_warm = True

    progress.stage("sampling")
    sampled = sample(candidate, sampler, plan, Run(warm.chains, warm.sweeps), user_axes=axes)

    # The estimate is examined at the posterior means of the user's sites.
    means = {name: sampled.sites[name].mean((0, 1)) for name in model.start}
    terms = model.terms(means)
    options.prior = terms.prior
    chosen = gathering.sample_index(terms.rows)
    candidate = replace(candidate, data=replace(data, sample=terms.rows.take(chosen)))
    estimate = estimate_of(candidate, sampled)
    chain = warm.chains[0]._replace(cells=warm.chains[0].cells._replace(means=means))
    final = search.mode_at(estimate.params, estimate.hyper, chain)
    diagnostics = estimate_checks.with_rival(
        examined(candidate, sampled).diagnostics, search.rival(modes + warm.modes, final)
    )
    result = to_result(candidate, sampled._replace(diagnostics=not_extendable(diagnostics)))
    problems = [Problem(p.code, p.fields | {"of_model": True}) for p in result.diagnostics.problems]
    result.diagnostics = replace(result.diagnostics, problems=tuple(problems))
    _add_users_sites(result, model, axes)
    _correct_for_model(result, model, terms)
    return result


def _dataset(model: UserModel, options: Options) -> Dataset:
    """Check the model's table as `fit` would, but keep its units and its cells as they are."""
    terms = model.first_terms
    rows = rows_less_offset(terms.x, np.zeros(()), terms.present, terms.low, terms.high)
    rows = rows._replace(known=terms.known if model.fixed.any() else None)
    options.rounding = None
    if terms.recording:
        resolution, *ends = terms.recording
        options.rounding = resolution.max(0)
        # A limit that is the same in every row holds for new rows too.
        limits = {
            j: [end[0, j] if len(np.unique(end[:, j])) == 1 else end[:, j] for end in ends]
            for j in range(rows.x.shape[1])
            if np.isfinite(ends)[..., j].any()
        }
        options.limits = limits or None
    table = model.table
    if table is None or not terms.present.all():
        table = np.where(terms.present[:, None], terms.x, np.nan)
    data = prepare(table, options, Peers(None))
    p = len(data.names)
    return replace(data, given=rows, own=rows, centre=np.zeros(p), scale=np.ones(p))


def _add_users_sites(result: Result, model: UserModel, axes: dict[str, int | None]) -> None:
    """Add the deterministic sites, which follow from the relabelled draws, and name all dims."""
    assert result._draws is not None
    derived = model.deterministic_sites(result._variant.to_sites(result._draws) | result._sites)
    result._sites |= derived
    axes = model.plate_axes | axes
    dims = {k: default_dims(k, result._sites[k], axes.get(k)) for k in (*model.start, *derived)}
    result.settings["site_dims"] = dims | {"x_latent": ["row", "feature"]}
    result.settings["model"] = {"sites": list(model.start), "additions": model.additions}


def _correct_for_model(result: Result, model: UserModel, terms: Terms) -> None:
    """Replace a plain mixture's criteria and probabilities with those under the user's model."""
    n_free = result.n_parameters + sum(model.unconstrained[k].size for k in model.in_likelihood)
    if "pi" not in model.structure.shapes:
        n_free -= result.n_components - 1
    result.settings["n_parameters"] = n_free
    found = pointwise(model.without_weights(result.params), terms.rows, terms.log_weight)
    result.log_likelihood = float(found[:, 0].sum())
    certainty = float(found[~np.isnan(terms.rows.x).all(1), 1].sum())
    result.bic, result.icl = bic_and_icl(
        result.log_likelihood, certainty, n_free, result._total_rows
    )
    if not model.additions:
        return

    assert result._draws is not None
    draws = result._draws
    sites = {name: result._sites[name] for name in model.start}
    n_chains, n_draws, _ = draws.pi.shape
    # As many draws are averaged as for a plain mixture.
    chosen = np.linspace(0, n_chains * n_draws - 1, len(result._ensemble.pi)).astype(int)
    total = np.zeros(())
    for params, given in _each_draw(model, draws, sites, *np.divmod(chosen, n_draws)):
        rows = given.rows
        parts = density.log_parts(params, rows.edges(), censored=rows.censored)
        total = total + density.normalise(parts + given.log_weight.T, (0, 1))[0]
    result._memberships = np.moveaxis(total / len(chosen), -1, 0)
    result._log_likelihoods = partial(_log_likelihoods, model, draws, sites)


def _log_likelihoods(model: UserModel, draws: Parameters, sites: Sites, thin: int) -> np.ndarray:
    """Return (chains, draws, n) for every `thin`-th draw, with each row's outcomes included."""
    forking.check_not_forked()
    chains, numbers = np.indices(draws.pi.shape[:2])[:, :, ::thin]
    with jax_settings():
        found = [
            pointwise(params, given.rows, given.log_weight)[:, 0]
            for params, given in _each_draw(model, draws, sites, chains.ravel(), numbers.ravel())
        ]
    return np.reshape(found, (*chains.shape, -1))


def _each_draw(
    model: UserModel, draws: Parameters, sites: Sites, chains: np.ndarray, numbers: np.ndarray
) -> Iterator[tuple[Parameters, Terms]]:
    for index in zip(chains, numbers, strict=True):
        terms = model.terms({name: value[index] for name, value in sites.items()})
        yield model.without_weights(take(draws, index)), terms
