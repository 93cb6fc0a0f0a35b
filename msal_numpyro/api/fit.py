"""`fit` and `select`: check the arguments, run the candidates, and warn of the problems."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from msal_numpyro.data.argument_checks import check_choice, check_count, check_flag
from msal_numpyro.errors import InputError, MSALWarning, warn
from msal_numpyro.errors.messages import Option
from msal_numpyro.fitting.candidate import Candidate, candidate_for
from msal_numpyro.fitting.dataset import prepare
from msal_numpyro.fitting.em_fit import fit_by_em
from msal_numpyro.fitting.identity import agreed_peers, session_for
from msal_numpyro.fitting.model_choice import choose, choose_by_em
from msal_numpyro.fitting.options import Options, is_several, several
from msal_numpyro.fitting.summary import with_group_problems
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.prior import Prior
from msal_numpyro.posterior.partition import of_components
from msal_numpyro.posterior.record import Fit
from msal_numpyro.results.result_and_clusters import Result
from msal_numpyro.results.selection import Selection
from msal_numpyro.runtime.session import Session

if TYPE_CHECKING:
    from jax.sharding import Mesh

_GIBBS = Option("method", "gibbs")


def fit(
    data: object,
    n_components: int | Iterable[int] | None = None,
    *,
    seed: int | None = 0,
    method: str = "gibbs",
    prior: Prior | LearnedPrior | None = None,
    covariance: str | Iterable[str] = "full",
    contaminated: bool = False,
    labels: object = None,
    rounding: object = "auto",
    relabel: str = "assignment",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    keep_latent: bool = False,
    progress_bar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: "Mesh | None" = None,
    family: str | Iterable[str] = "sal",
    limits: object = None,
    counts: ArrayLike | str | None = None,
    transform: object = None,
    groups: object = None,
    layer: str | None = None,
    variables: object = None,
    predictors: object = None,
    regressors: object = None,
    categorical: object = None,
) -> Result:
    """Fit a mixture of shifted asymmetric Laplace distributions.

    Args:
        data: rows by columns, as an array, a list, a pandas or Polars frame, or an AnnData. NaN
            is missing.
        n_components: the number of components. With several, or None, the predictive criterion
            chooses, or BIC for EM; see `select`.
        seed: the same seed gives the same result. None draws one, kept in `result.settings`.
        method: "gibbs" for the posterior, or "em" for the paper's baseline.
        prior: a `Prior` in the data's units; by default it is learned, as a `LearnedPrior`.
        covariance: "full", "tied", "diag" or "spherical"; or several, to choose among.
        contaminated: give each component a share of outliers with an inflated scale.
        labels: each row's known class; None, NaN or -1 where it is unknown.
        rounding: "auto"; None for exact values; or resolutions: one, one a column, or a dict.
        relabel: "assignment", or "pi" for the paper's ordering of each draw by weight.
        num_chains: chains to run.
        num_warmup: draws of each chain to discard. By default, enough for the sampler to adapt.
        num_samples: draws of each chain to keep. By default a first run is extended for as long
            as it is forecast to converge soon. If it is not, the warning says what is settled
            and how long `Result.extend` would take.
        keep_latent: keep z and w of each draw in `result.idata`.
        progress_bar: by default, shown in a terminal or a notebook.
        checkpoint: a file in which to save progress, and from which the same call resumes.
        mesh: a `jax.sharding.Mesh` over whose devices the rows are sharded.
        family: "sal"; "gal", which learns how peaked each component is (`params.tail_shape`);
            "skew_t", which learns how heavy its tails are (`params.degrees_of_freedom`);
            "normal", which has no skewness; or several, to choose among.
        limits: such as `{"lead": (0.05, None)}`. A value at or beyond a limit is censored there.
            A blank is missing, not censored: fill it with the limit if it is a non-detect. "auto",
            for all columns or for some, censors a point mass at the end of a column's range. By
            default, the limits that `read_table` found are taken; `{}` takes none.
        counts: how often each row was seen.
        transform: "log", `("arcsinh", cofactor)`, or "auto", which takes one of those for a column
            that spans decades; for all columns, or in a dict by column. `params` and `prior` are
            then on the transformed scale, and everything else stays in the data's units.
        groups: each row's group, such as its sample. The groups share the components, and each
            has its own weights. This, `labels` and `counts` may be the name of a column of a
            frame or of `adata.obs`.
        layer: the layer of an AnnData to fit, in place of `X`.
        variables: the variables of an AnnData or columns of a frame to fit, as names or a mask.
        predictors: a frame of numbers and categories on which the weights depend, or the names of
            such columns of `data`. See `Result.effects`. By default they are the numeric
            `regressors` that have more than two values, unless `groups` or the prior's
            `weight_concentration` says what the weights are. False takes none.
        regressors: a frame or the names of the columns on which each component's location depends,
            which makes a mixture of regressions. See `Result.slopes`.
        categorical: the names or positions of columns that hold categories, as text or as codes.
            Every numeric column with just two values is categorical too, unless this is False. See
            `Result.categories`.

    Returns:
        The fit. Each of its `diagnostics.problems` has been given as a warning.

    Raises:
        InputError: the data or an argument cannot be used.
        FitError: valid input gave no estimate.

    Example:
        >>> import warnings
        >>> import msal_numpyro as msal
        >>> with warnings.catch_warnings(action="ignore", category=msal.PoleWarning):
        ...     result = msal.fit(msal.datasets.load_faithful(), 2, method="em")
        >>> result.labels.shape, result.params.mu.shape
        ((272,), (2, 2))
    """
    options = Options(
        seed=seed,
        method=method,
        prior=prior,
        covariance=covariance,
        contaminated=contaminated,
        labels=labels,
        rounding=rounding,
        relabel=relabel,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        keep_latent=keep_latent,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
        mesh=mesh,
        family=family,
        limits=limits,
        counts=counts,
        transform=transform,
        groups=groups,
        layer=layer,
        variables=variables,
        predictors=predictors,
        regressors=regressors,
        categorical=categorical,
    )
    if n_components is None and isinstance(prior, Prior | LearnedPrior):
        n_components = prior.n_components
    if n_components is None or is_several(n_components) or len(options.variants) > 1:
        criterion = "bic" if options.method == "em" else "predictive"
        return _select(data, n_components, criterion, False, options).best
    record = _fit(data, check_count("n_components", n_components), options)
    record.diagnostics.warn()
    return Result(of_components(record))


def select(
    data: object,
    n_components: int | Iterable[int] | None = None,
    *,
    criterion: str = "bic",
    loo: bool = False,
    seed: int | None = 0,
    method: str = "gibbs",
    prior: Prior | LearnedPrior | None = None,
    covariance: str | Iterable[str] = "full",
    contaminated: bool = False,
    labels: object = None,
    rounding: object = "auto",
    relabel: str = "assignment",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    keep_latent: bool = False,
    progress_bar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: "Mesh | None" = None,
    family: str | Iterable[str] = "sal",
    limits: object = None,
    counts: ArrayLike | str | None = None,
    transform: object = None,
    groups: object = None,
    layer: str | None = None,
    variables: object = None,
    predictors: object = None,
    regressors: object = None,
    categorical: object = None,
) -> Selection:
    """Fit several models and choose one.

    Args:
        data: as in `fit`.
        n_components: the candidates. By default 1, 2 and 3, and then more, up to 12, for as long
            as the criterion may still improve.
        criterion: "bic", "icl", or "predictive", which first screens them on short runs.
        loo: add each candidate's leave-one-out log predictive density to the table.
        seed, method, prior, covariance, contaminated, labels, rounding, relabel, num_chains,
            num_warmup, num_samples, keep_latent, progress_bar, checkpoint, mesh, family, limits,
            counts, transform, groups, layer, variables, predictors, regressors, categorical: as in
            `fit`.

    Returns:
        The best fit, a table of all the candidates, and their fits.

    Raises:
        InputError: the data or an argument cannot be used.

    Example:
        >>> import warnings
        >>> import msal_numpyro as msal
        >>> with warnings.catch_warnings(action="ignore", category=msal.PoleWarning):
        ...     choice = msal.select(msal.datasets.load_faithful(), [1, 2], method="em")
        >>> choice.best.n_components, list(choice.table.index)
        (2, [1, 2])
    """
    options = Options(
        seed=seed,
        method=method,
        prior=prior,
        covariance=covariance,
        contaminated=contaminated,
        labels=labels,
        rounding=rounding,
        relabel=relabel,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        keep_latent=keep_latent,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
        mesh=mesh,
        family=family,
        limits=limits,
        counts=counts,
        transform=transform,
        groups=groups,
        layer=layer,
        variables=variables,
        predictors=predictors,
        regressors=regressors,
        categorical=categorical,
    )
    return _select(data, n_components, criterion, loo, options)


def _fit(data: object, n_components: int, options: Options) -> Fit:
    request = {"n_components": n_components}
    with agreed_peers(options, request) as peers:
        dataset = prepare(data, options, peers)
        if "predictors" in options.designs and n_components == 1:
            raise InputError(
                Option("predictors"), " needs at least two components, to choose between."
            )
        candidate = candidate_for(dataset, options, n_components, options.variants[0])
        if options.method == "em":
            return fit_by_em(candidate)
        with session_for(dataset, options, request) as session:
            return _fit_candidate(candidate, session)


def _select(
    data: object, n_components: object, criterion: str, loo: bool, options: Options
) -> Selection:
    check_choice("criterion", criterion, ("bic", "icl", "predictive"))
    if criterion == "predictive" and options.method == "em":
        raise InputError(Option("criterion", criterion), " needs posterior draws, so ", _GIBBS, ".")
    numbers = None
    if n_components is not None:
        numbers = sorted(
            {check_count("n_components", n) for n in several("n_components", n_components)}
        )
    if options.prior is not None and len(numbers or ()) != 1:
        raise InputError(
            "A prior fixes n_components, so it cannot be used to choose among several."
        )
    request = {"n_components": numbers, "criterion": criterion}
    with agreed_peers(options, request) as peers:
        if check_flag("loo", loo) and (options.method == "em" or peers.count > 1):
            raise InputError("loo=True needs ", _GIBBS, ", and all rows in one process.")
        dataset = prepare(data, options, peers)
        if options.method == "em":
            choice = choose_by_em(dataset, options, numbers, criterion)
        else:
            with session_for(dataset, options, request) as session:
                choice = choose(dataset, options, numbers, criterion, loo, session)
    if "predictors" in options.designs and choice.best.n_components == 1:
        warn(MSALWarning("One component was chosen, so the predictors have nothing to predict."))
    choice.best.diagnostics.warn()
    fits = {key: Result(of_components(record)) for key, record in choice.fits.items()}
    best = next(fits[key] for key, record in choice.fits.items() if record is choice.best)
    return Selection(best, choice.best.selection, fits, criterion)


def _fit_candidate(candidate: Candidate, session: Session) -> Fit:
    """Start, sample and summarise one candidate."""
    # These import JAX, which EM never needs.
    from msal_numpyro.fitting.run_length import make_plan
    from msal_numpyro.fitting.starting import sampled_fit, search_for, start

    plan = make_plan(candidate)
    started = start(candidate, plan, search_for(candidate, session))
    return with_group_problems(sampled_fit(candidate, started, plan)[0])
