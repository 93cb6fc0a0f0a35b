"""`cluster`: a recipe over `fit` and `merge`, which chooses every setting for the user."""

import os
from collections.abc import Iterable
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from msal_numpyro.clusters import Clusters
from msal_numpyro.errors import InputError
from msal_numpyro.fitting.entry import fit_quietly
from msal_numpyro.fitting.gathering import Overview
from msal_numpyro.fitting.options import Options, several
from msal_numpyro.fitting.recipe import Recipe
from msal_numpyro.fitting.settings import SETTINGS
from msal_numpyro.messages import Option
from msal_numpyro.model.variants.scales import DEFAULT_SCALES, SCALES
from msal_numpyro.posterior.diagnostics import MIN_ROWS
from msal_numpyro.posterior.merging import METHODS, Merging
from msal_numpyro.problems import Cause
from msal_numpyro.result import Result
from msal_numpyro.tables.arguments import check_choice, check_count, check_flag
from msal_numpyro.tables.limits import MAX_COMPONENTS

# From this many rows on, a cluster's fine shape shows, and it takes several components to follow.
_LONG_TABLE_ROWS = 2000
# Unless many clusters are given, a long table takes up to this many components. More would need
# another compiled program, since one has room for a multiple of 12.
_MAX_COMPONENTS = 24
# Each of those needs this many rows, or its shape would be mostly the prior's.
_ROWS_PER_COMPONENT = 200
# Merging makes the exact number unimportant, so each candidate is larger by this fraction.
_GROWTH = 0.25
# Beyond the usual limit, more are tried only while this fraction of them are clusters of their own.
_MIN_SEPARATE = 0.8
# Among more components than this, the modes differ mostly in how they cut up a cluster.
_MAX_SEARCHED = 6
# Beyond this many columns, covariances of their own let the components follow the noise in single
# columns, and a shared one finds the classes better.
_MAX_COLUMNS_FOR_FULL = 16
# A subsample of fewer rows than this could not be told from a mistake for `n_clusters`.
_MIN_MAX_ROWS = 100


def cluster(
    data: object,
    n_clusters: int | None = None,
    *,
    transform: object = "auto",
    limits: object = "auto",
    set_aside: bool = True,
    family: str = "gal",
    covariance: str = "auto",
    regularisation: float = 0.5,
    n_components: int | Iterable[int] | None = None,
    merge: str | None = "valley",
    max_rows: int | None = 50_000,
    groups: object = None,
    labels: object = None,
    counts: ArrayLike | str | None = None,
    rounding: object = "auto",
    layer: str | None = None,
    variables: object = None,
    seed: int | None = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    progress_bar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Clusters:
    """Find the clusters in a table, with nothing given.

    It transforms the columns that span decades, censors point masses at the ends of their ranges,
    sets stray rows aside, fits a mixture, and joins components that have no valley of density
    between them. The printed result has a line for each decision, with the keyword to overrule it.

    Args:
        data: rows by columns, as for `fit`. NaN is missing.
        n_clusters: how many clusters there are, if that is known.
        transform, limits: as for `fit`. None turns either off. A dict leaves the columns that it
            does not list as they are.
        set_aside: leave stray rows out of the fit. They are labelled and marked either way.
        family: the components' distribution, as for `fit`.
        covariance: one of `fit`'s structures, or "auto": "full" up to 16 columns, then "tied".
        regularisation: this multiple of each column's variance within clusters is added to the
            diagonal of each component's sums of squares. That keeps components from forming
            around nearly collinear columns, such as percentages that sum to about 100.
        n_components: the number of components, or candidates for it. By default it is chosen; a
            table of under 2,000 rows takes one for each of `n_clusters`, if that is given.
        merge: "valley" or "overlap", as for `Result.merge`; None keeps each component apart.
        max_rows: a longer table's components are fitted to this many random rows, and its labels
            and weights are then found from all. None fits all rows.
        groups, labels, counts, rounding, layer, variables: as for `fit`.
        seed, num_chains, num_warmup, num_samples, progress_bar, checkpoint: as for `fit`. By
            default the chains run until the clusters converge, if that is forecast to be soon.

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
    if max_rows is not None:
        max_rows = check_count("max_rows", max_rows, least=_MIN_MAX_ROWS)
    if not isinstance(regularisation, Real) or not 0 <= regularisation < np.inf:
        raise InputError(Option("regularisation"), f" must be 0 or more; got {regularisation!r}.")
    merging = Merging(n_clusters, check_choice("merge", merge, (*METHODS, None)), keeps_two=True)
    if merging.method is None and n_components is None:
        n_components = n_clusters
    if n_components is not None:
        n_components = _candidates(n_components, merging)
    is_auto = check_choice("covariance", covariance, ("auto", *SCALES)) == "auto"
    recipe = Recipe(
        covariance=_covariance_for if is_auto else None,
        sets_strays_aside=check_flag("set_aside", set_aside),
        max_rows=max_rows,
        regularisation=float(regularisation),
        numbers=partial(_numbers_of_components, n_clusters),
        needs_more=partial(_needs_more_components, n_clusters),
        max_searched=max(_MAX_SEARCHED, n_clusters or 0),
        max_whole_runs=1,
        # A component that holds only a row or two has found outliers, and is merged away.
        degenerate=(Cause.FROZEN_LOCATION,),
        judge=lambda result: Clusters(result, merging).diagnostics,
        identity=[*merging, float(regularisation), covariance],
    )
    options = Options(
        seed=seed,
        covariance=DEFAULT_SCALES if is_auto else covariance,
        labels=labels,
        rounding=rounding,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
        family=family,
        limits=limits,
        counts=counts,
        transform=transform,
        groups=groups,
        layer=layer,
        variables=variables,
        recipe=recipe,
    )
    result = fit_quietly(data, n_components, options)
    result.settings["regularisation"] = recipe.regularisation
    clusters = Clusters(result, merging)
    clusters.diagnostics.warn()
    return clusters


def _covariance_for(n_columns: int) -> str:
    return "full" if n_columns <= _MAX_COLUMNS_FOR_FULL else "tied"


def _candidates(n_components: object, merging: Merging) -> list[int] | int:
    """Check `n_components`, and drop the candidates that cannot give the number of clusters."""
    numbers = [check_count("n_components", one) for one in several("n_components", n_components)]
    if (wanted := merging.n_clusters) is not None:
        numbers = [one for one in numbers if one == wanted or (one > wanted and merging.method)]
    if not numbers:
        raise InputError(Option("n_components"), " cannot give ", Option("n_clusters", wanted), ".")
    return numbers if len(numbers) > 1 else numbers[0]


def _needs_more_components(n_clusters: int | None, result: Result) -> bool:
    """Return whether more components may find more clusters, and not only finer shapes."""
    if n_clusters is not None and result._total_rows < _LONG_TABLE_ROWS:
        # Each cluster gets one component, unless a component has gone to a row or two.
        is_tiny = (result._sizes > 0) & (result._sizes < MIN_ROWS)
        return result.n_components - is_tiny.sum() < n_clusters
    if result.n_components < SETTINGS.max_components:
        return True
    separate = len(Merging(None, "valley").members_of(result))
    return separate >= _MIN_SEPARATE * result.n_components or separate < (n_clusters or 0)


def _numbers_of_components(n_clusters: int | None, whole: Overview) -> list[int]:
    """Return the numbers of components to try in turn."""
    n_known = len(whole.classes)
    n_rows = whole.num_rows
    if n_clusters is not None and n_clusters < n_known:
        raise InputError(f"labels names {n_known} classes, more than ", Option("n_clusters"), ".")
    numbers = [max(n_known, n_clusters or 1)]
    if not whole.unlabelled:
        return numbers
    largest = np.clip(n_rows // _ROWS_PER_COMPONENT, SETTINGS.max_components, _MAX_COMPONENTS)
    # Large clusters take several components each, so many clusters need two further candidates.
    largest = max(largest, (1 + _GROWTH) ** 2 * numbers[0])
    while (larger := numbers[-1] + max(int(_GROWTH * numbers[-1]), 1)) <= largest:
        numbers.append(larger)
    return numbers
