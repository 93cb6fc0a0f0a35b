"""`fit` and `select`."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from msal_numpyro.errors import InputError
from msal_numpyro.fitting.candidate import Candidate
from msal_numpyro.fitting.dataset import prepare
from msal_numpyro.fitting.em_fit import EMFit
from msal_numpyro.fitting.options import Options, is_several, several
from msal_numpyro.fitting.selection import choose
from msal_numpyro.fitting.selection_table import Selection
from msal_numpyro.model.hierarchy import LearnedPrior
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variants.scales import DEFAULT_SCALES
from msal_numpyro.result import Result
from msal_numpyro.runtime.checkpoint import Journal, fingerprint
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.progress import Progress
from msal_numpyro.tables.arguments import check_choice, check_count, check_flag


def fit(
    data: Any,
    n_components: int | Iterable[int] | None = None,
    *,
    seed: int | None = 0,
    method: str = "gibbs",
    prior: Prior | LearnedPrior | None = None,
    covariance: str | Iterable[str] = DEFAULT_SCALES,
    contaminated: bool = False,
    labels: Any = None,
    rounding: Any = "auto",
    relabel: str = "assignment",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    keep_latent: bool = False,
    progress_bar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Any = None,
    family: str | Iterable[str] = "sal",
    limits: Any = None,
    counts: Any = None,
) -> Result:
    """Fit a mixture of shifted asymmetric Laplace distributions.

    Args:
        data: rows by columns, as an array, a list, or a pandas or Polars frame. NaN is missing.
        n_components: the number of clusters. With several, or None, the predictive criterion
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
        num_warmup: draws of each chain to discard; by default 150.
        num_samples: draws of each chain to keep. By default the run goes on until it converges.
        keep_latent: keep z and w of each draw in `result.idata`.
        progress_bar: by default, shown in a terminal or a notebook.
        checkpoint: a file in which to save progress, and from which the same call resumes.
        mesh: a `jax.sharding.Mesh` over whose devices the rows are sharded.
        family: "sal"; "gal", which learns how peaked each component is; or both, to choose.
        limits: such as `{"lead": (0.05, None)}`. A value at or beyond a limit is censored there.
            A blank is missing, not censored: fill it with the limit if it is a non-detect.
        counts: how often each row was seen.

    Returns:
        The fit. Each of its `diagnostics.problems` has been given as a warning.

    Raises:
        InputError: the data or an argument cannot be used.

    Example:
        >>> import msal_numpyro as msal
        >>> result = msal.fit(msal.datasets.load_faithful(), 2, method="em")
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
    )
    if n_components is None and isinstance(prior, Prior | LearnedPrior):
        n_components = prior.n_components
    if n_components is None or is_several(n_components) or len(options.variants) > 1:
        criterion = "bic" if options.method == "em" else "predictive"
        return _select(data, n_components, criterion, False, options).best
    size = check_count("n_components", n_components)
    with _started(data, size, options, {"n_components": size}) as (candidate, start):
        result = start(candidate, False).whole_run()
    for problem in result.diagnostics.problems:
        problem.warn()
    return result


def select(
    data: Any,
    n_components: int | Iterable[int] | None = None,
    *,
    criterion: str = "bic",
    loo: bool = False,
    seed: int | None = 0,
    method: str = "gibbs",
    prior: Prior | LearnedPrior | None = None,
    covariance: str | Iterable[str] = DEFAULT_SCALES,
    contaminated: bool = False,
    labels: Any = None,
    rounding: Any = "auto",
    relabel: str = "assignment",
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    keep_latent: bool = False,
    progress_bar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Any = None,
    family: str | Iterable[str] = "sal",
    limits: Any = None,
    counts: Any = None,
) -> Selection:
    """Fit several models and choose one.

    Args:
        data: as in `fit`.
        n_components: the candidates. By default 1, 2 and 3, and then more, up to 12, for as long
            as that may still pay.
        criterion: "bic", "icl", or "predictive", which races the candidates on short runs.
        loo: add each candidate's leave-one-out log predictive density to the table.
        seed, method, prior, covariance, contaminated, labels, rounding, relabel, num_chains,
            num_warmup, num_samples, keep_latent, progress_bar, checkpoint, mesh, family, limits,
            counts: as in `fit`.

    Returns:
        The best fit, a table of all the candidates, and their fits.

    Raises:
        InputError: the data or an argument cannot be used.

    Example:
        >>> import msal_numpyro as msal
        >>> choice = msal.select(msal.datasets.load_faithful(), [1, 2], method="em")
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
    )
    return _select(data, n_components, criterion, loo, options)


def _select(data: Any, n_components: Any, criterion: str, loo: bool, options: Options) -> Selection:
    check_choice("criterion", criterion, ("bic", "icl", "predictive"))
    if criterion == "predictive" and options.method == "em":
        raise InputError('criterion="predictive" needs posterior draws, so method="gibbs".')
    if check_flag("loo", loo) and (options.method == "em" or Peers(options.mesh).count > 1):
        raise InputError('loo=True needs method="gibbs", and all rows in one process.')
    sizes = None
    if n_components is not None:
        sizes = sorted(
            {check_count("n_components", n) for n in several("n_components", n_components)}
        )
    if options.prior is not None and len(sizes or ()) != 1:
        raise InputError(
            "A prior fixes n_components, so it cannot be used to choose among several."
        )
    request = {"n_components": sizes, "criterion": criterion}
    with _started(data, None, options, request) as (base, start):
        several_sizes = len(sizes or ()) != 1
        selection = choose(base, sizes, criterion, loo, lambda one: start(one, several_sizes))
    for problem in selection.best.diagnostics.problems:
        problem.warn()
    return selection


@contextmanager
def _started(
    data: Any, size: int | None, options: Options, request: dict[str, Any]
) -> Iterator[tuple[Candidate, Callable[[Candidate, bool], Any]]]:
    """Check everything, then open the checkpoint and the progress bar."""
    if options.method != "em":
        check_not_forked()
    peers = Peers(options.mesh)
    with peers.without_persistent_cache():
        candidate, journal = _checked(data, size, options, request, peers)
        has_bar = peers.index == 0 and options.method == "gibbs"
        with closing(Progress(options.progress_bar if has_bar else False)) as progress:
            try:
                yield candidate, partial(_start, journal, progress)
            except KeyboardInterrupt:
                if peers.count == 1:
                    journal.save()
                raise
    journal.save()


def _start(journal: Journal, progress: Progress, candidate: Candidate, one_of_several: bool) -> Any:
    if candidate.options.method == "em":
        return EMFit(candidate)
    from msal_numpyro.fitting.gibbs import GibbsFit  # only now is JAX needed

    return GibbsFit(candidate, journal, progress, one_of_several)


def _checked(
    data: Any, size: int | None, options: Options, request: dict[str, Any], peers: Peers
) -> tuple[Candidate, Journal]:
    identity = (
        request | options.recorded() | {"covariance": options.covariance, "family": options.family}
    )
    peers.require_same("arguments", identity | {"checkpoint": options.checkpoint is not None})
    candidate = Candidate(
        prepare(data, options, peers), options, peers, size or 1, options.variants[0]
    )
    if size is not None or options.prior is not None:
        replace(candidate, n_components=size or request["n_components"][0]).check()
    identity["prior"] = options.prior and fingerprint(*options.prior)
    peers.require_same("prior", identity["prior"])
    if options.checkpoint is not None:
        own = candidate.data.own
        identity |= {"data": fingerprint(own.x), "labels": fingerprint(own.known)}
        identity |= {
            "rounding": fingerprint(own.resolution),
            "classes": candidate.data.whole.classes,
        }
        identity["limits"] = fingerprint(own.censored)
        identity["mesh"] = None if options.mesh is None else int(options.mesh.size)
    return candidate, Journal(options.checkpoint, identity, peers)
