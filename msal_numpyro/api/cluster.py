"""`cluster`: the consensus of several short runs, with every setting chosen for the user."""

import os
from collections.abc import Iterable
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from msal_numpyro.clustering.merging import METHODS, Merging
from msal_numpyro.clustering.pool import Automatic, Request, prepare_pool
from msal_numpyro.clustering.votes import Choices
from msal_numpyro.data.argument_checks import check_choice, check_count, check_flag
from msal_numpyro.data.capacity import MAX_COLUMNS, MAX_COMPONENTS, MAX_RUNS
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.fitting.identity import session_for
from msal_numpyro.fitting.options import Options, several
from msal_numpyro.model.variant import FAMILIES
from msal_numpyro.model.variants.scales import DEFAULT_SCALES, SCALES
from msal_numpyro.results.result_and_clusters import Clusters
from msal_numpyro.runtime.forking import check_not_forked

# A smaller `max_rows` was probably meant for `n_clusters`.
_MIN_MAX_ROWS = 100


def cluster(
    data: object,
    n_clusters: int | None = None,
    *,
    runs: int | None = None,
    standardise: bool | str = "auto",
    reduce: bool | int | str | None = "auto",
    transform: object = "auto",
    limits: object = None,
    set_aside: bool = True,
    family: str = "gal",
    covariance: str = "auto",
    regularisation: float = 0.5,
    n_components: int | Iterable[int] | None = None,
    merge: str | None = "valley",
    max_rows: int | None = 50_000,
    groups: object = None,
    batches: object = "auto",
    labels: object = None,
    counts: ArrayLike | str | None = None,
    rounding: object = "auto",
    layer: str | None = None,
    variables: object = None,
    categorical: object = None,
    seed: int | None = 0,
    progress_bar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Clusters:
    """Find the clusters in a table, with nothing given.

    It repairs and transforms the table, and makes several short, independent runs of the sampler,
    each on its own random rows. In each, components with no valley of density between them are
    joined. The result is the consensus of those runs, and not one posterior. Printed, it has a
    line for each decision, with the keyword to overrule it.

    Args:
        data: rows by columns, as for `fit`, or a wide sparse matrix. NaN is missing.
        n_clusters: how many clusters there are, if that is known.
        runs: the number of runs. By default eight, and more until their consensus is stable or a
            budget of work is spent.
        standardise: whether to scale each column by its own spread. "auto" does so unless the
            table has over 16 columns, and they seem to share a unit.
        reduce: a number of principal components to cluster; True for up to 12; False or None for
            the columns themselves. "auto" reduces a table that is too wide for its rows.
        transform: as for `fit`, or None for none. A dict leaves the columns that it does not list
            as they are.
        set_aside: leave stray rows out of the runs. They are labelled and marked either way.
        family: the components' distribution, as for `fit`.
        covariance: one of `fit`'s structures, or "auto": "full" if up to 16 columns or principal
            components are clustered, and otherwise "tied".
        regularisation: how much very fine structure is blurred. A point mass gets noise with this
            multiple of its column's variance within clusters, and valleys are smoothed.
        n_components: the number of components, or candidates for it. By default a run chooses it.
        merge: "valley" or "overlap", as for `Result.merge`; None keeps each component apart.
        max_rows: the runs take their rows from at most this many, or from all if it is None.
            Every row is labelled.
        groups, labels, counts, rounding, layer, variables, categorical: as for `fit`.
        batches: a Series or a dict from group to batch. The batches are aligned before the rows
            are clustered. "groups" takes each group as a batch, "auto" does so if their shifts
            are large enough to matter, and None aligns nothing.
        limits: as for `fit`, but by default no cell is censored.
        seed, progress_bar, checkpoint: as for `fit`.

    Returns:
        The clusters. Each of their `diagnostics.problems` has been given as a warning.

    Raises:
        InputError: the data or an argument cannot be used.

    Example:
        >>> import msal_numpyro as msal
        >>> clusters = msal.cluster(msal.datasets.load_faithful())
        >>> clusters.n_clusters, clusters.labels.shape
        (2, (272,))
    """
    if n_clusters is not None:
        n_clusters = check_count("n_clusters", n_clusters, maximum=MAX_COMPONENTS)
    if runs is not None:
        runs = check_count("runs", runs, least=2, maximum=MAX_RUNS)
    if not isinstance(standardise, bool):
        check_choice("standardise", standardise, ("auto", True, False))  # type: ignore[type-var]
    if isinstance(reduce, str):
        check_choice("reduce", reduce, ("auto", True, False))  # type: ignore[type-var]
    elif not isinstance(reduce, bool | None):
        reduce = check_count("reduce", reduce, maximum=MAX_COLUMNS)
    if max_rows is not None:
        max_rows = check_count("max_rows", max_rows, least=_MIN_MAX_ROWS)
    if not isinstance(regularisation, Real) or not 0 <= regularisation < np.inf:
        raise InputError(Option("regularisation"), f" must be 0 or more; got {regularisation!r}.")
    method = check_choice("merge", merge, (*METHODS, None))
    merging = Merging(n_clusters, method, float(regularisation))
    if merging.method is None and n_components is None:
        n_components = n_clusters
    numbers = None if n_components is None else _candidates(n_components, merging)
    choices = Choices(numbers, check_flag("set_aside", set_aside), max_rows)
    is_auto = check_choice("covariance", covariance, ("auto", *SCALES)) == "auto"
    options = Options(
        seed=seed,
        covariance=DEFAULT_SCALES if is_auto else covariance,
        labels=labels,
        rounding=rounding,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
        family=check_choice("family", family, tuple(FAMILIES)),
        limits=limits,
        counts=counts,
        transform=transform,
        groups=groups,
        layer=layer,
        variables=variables,
        categorical=categorical,
    )
    check_not_forked()
    automatic = Automatic(covariance, standardise, reduce or False, batches)
    pool = prepare_pool(data, Request(options, merging, choices), automatic)
    request = {"runs": runs, **pool.request.merging._asdict(), **choices._asdict()}
    with session_for(pool.data, pool.request.options, request) as session:
        from msal_numpyro.clustering.many_runs import sample_runs  # This imports JAX.

        consensus = sample_runs(pool, session, runs)
    consensus.diagnostics.warn()
    return Clusters(consensus)


def _candidates(n_components: object, merging: Merging) -> list[int]:
    """Check `n_components`, and drop the candidates that cannot give the number of clusters."""
    numbers = [
        check_count("n_components", one, maximum=MAX_COMPONENTS)
        for one in several("n_components", n_components)
    ]
    if (wanted := merging.n_clusters) is not None:
        numbers = [one for one in numbers if one == wanted or (one > wanted and merging.method)]
    if not numbers:
        raise InputError(Option("n_components"), " cannot give ", Option("n_clusters", wanted), ".")
    return sorted(numbers)
