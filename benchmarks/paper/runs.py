"""One record for each data set and method."""

import time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import msal_numpyro as msal
from benchmarks.studies import TRUTH, covered, matched_order, scalars, study_data, true_rule
from msal_numpyro.model.parameters import take

CRITERIA = ("bic", "icl")
# The posterior density of the short eruptions' location in `waiting` is least about here.
FAITHFUL_VALLEY = -1.65


def selections(data: Any, method: str, seed: int) -> dict[str, msal.Selection]:
    """By both criteria. A search by ICL is run only if it could go otherwise than that by BIC."""
    by_bic = msal.select(data, method=method, seed=seed)
    if by_bic.table["icl"].idxmax() == by_bic.best.n_components:
        return dict.fromkeys(CRITERIA, by_bic)
    return {"bic": by_bic, "icl": msal.select(data, method=method, seed=seed, criterion="icl")}


def choice(study: int, replicate: int, method: str) -> dict[str, Any]:
    """The number of components and the ARI by the paper's two criteria."""
    x, z = study_data(study, replicate)
    return {
        name: [found.best.n_components, adjusted_rand_score(z, found.best.labels)]
        for name, found in selections(x, method, replicate).items()
    }


def simulation(study: int, replicate: int, method: str) -> dict[str, Any]:
    """What `fit(x)` chooses, and the estimates of the fit with the true number of components."""
    truth, (x, z) = TRUTH[study], study_data(study, replicate)
    result = msal.fit(x, method=method, seed=replicate)
    default = [result.n_components, adjusted_rand_score(z, result.labels)]
    if result.n_components != len(truth.pi):
        result = msal.fit(x, len(truth.pi), method=method, seed=replicate)
    return {
        "estimates": scalars(take(result.params, matched_order(truth, result.params))),
        "covered": covered(truth, result).to_numpy(int) if method == "gibbs" else None,
        "converged": result.converged,
        "at_pole": result.diagnostics.at_pole,
        "hint": "gal" in repr(result),
        "ari": adjusted_rand_score(z, result.labels),
        "true_ari": adjusted_rand_score(z, true_rule(truth, x)),
        "default": default,
    }


def seconds(study: int, method: str, count: int = 10) -> list[float]:
    """Warm fits of the first data sets, with the true number of components."""
    times = []
    for replicate in range(count + 1):
        began = time.perf_counter()
        msal.fit(study_data(study, replicate)[0], len(TRUTH[study].pi), method=method)
        times.append(time.perf_counter() - began)
    return times[1:]


def faithful_modes() -> dict[str, Any]:
    """Return the two modes of the short eruptions' location in `waiting`, and the lower's mass.

    The lower mode is rare under the learned prior, so the runs are ten times the usual length.
    """
    table = msal.datasets.load_faithful()
    table = (table - table.mean()) / table.std()
    draws = {}
    for name, prior in (("learned", None), ("fixed", msal.Prior.from_data(table, 2))):
        result = msal.fit(table, 2, prior=prior, num_samples=5000)
        draws[name] = result.idata.posterior["mu"].to_numpy()[:, :, 1, 1].ravel()
    is_lower = {name: values < FAITHFUL_VALLEY for name, values in draws.items()}
    return {
        "upper": np.median(draws["fixed"][~is_lower["fixed"]]),
        "lower": np.median(draws["fixed"][is_lower["fixed"]]),
        **{name: np.mean(values) for name, values in is_lower.items()},
    }


def real(name: str, method: str) -> dict[str, Any]:
    """An analysis of standardised columns."""
    table = getattr(msal.datasets, f"load_{name}")()
    site = table.pop("site") if name == "yeast" else None
    table = (table - table.mean()) / table.std()
    result = msal.fit(table, 2, method=method)
    record = {
        "summary": result.summary().to_dict("index"),
        "criteria": [result.bic, result.icl],
        "chosen": [found.best.n_components for found in selections(table, method, 0).values()],
        "labels": "".join(map(str, result.labels)),
    }
    if site is not None:
        gaps = np.abs(
            table.groupby(site).mean().to_numpy() - result.params.mu - result.params.alpha
        )
        crossed = pd.crosstab(site, result.labels).to_numpy()
        record |= {"ari": adjusted_rand_score(site, result.labels), "table": crossed, "gaps": gaps}
    return record
