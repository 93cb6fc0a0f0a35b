"""One point of a model in the arrays that `fit` hands to the updates."""

import jax
import numpy as np

from msal_numpyro.runtime.padding import Padding
from msal_numpyro.sampler.cells import Exact
from msal_numpyro.sampler.chain import Chain, ProgramKey, target_of
from msal_numpyro.sampler.rows import Rows, count_used, find_members
from tests.geweke import components_of


def padded(case, values, x, row_capacity):
    """Return the model, the components and the rows, for one value of each site."""
    padding = Padding(case.variant, case.n_components, case.p)
    components = padding.chain(Chain(components_of(case, values))).components
    outlier = values["outlier"] > 0 if case.contaminated else None
    z = values["z"].astype(np.int32)
    rows = Rows(padding.columns(x), np.ones(len(x), bool), z, values["w"], outlier)
    unused = row_capacity - len(x)
    rows = jax.tree.map(lambda a: np.pad(a, [(0, unused)] + [(0, 0)] * (a.ndim - 1)), rows)
    return padding.model(case.prior, case.guard), components, rows


def target_and_members(case, model, components, rows):
    """Under `jit`, the numbers of columns and components are then known only at run time."""
    capacity, width = components.mu.shape
    target = target_of(ProgramKey(case.variant, Exact(), False, False, 1, None), model, width)
    return target, find_members(rows, count_used(rows), capacity)
