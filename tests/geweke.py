"""The joint-distribution test of Geweke (2004), with `simulator.py` as the other side.

Many chains start from the joint distribution of parameters and data, and alternate a sweep with a
fresh table. If the sweep is right they stay in that distribution. The chains are independent, so
the z-scores need no estimate of autocorrelation.
"""

from dataclasses import replace
from functools import cache, partial
from unittest import mock

import jax
import numpy as np

from msal_numpyro import SALGibbs, sal_mixture
from msal_numpyro.data.observed import Observed
from msal_numpyro.model.numpyro_models import mixture
from msal_numpyro.model.parameters import Hyperparameters, factored
from msal_numpyro.numerics.fusing import fusing_allowed
from msal_numpyro.runtime.compiling import compiler_options
from msal_numpyro.runtime.padding import Padding
from msal_numpyro.sampler import rows
from msal_numpyro.sampler.cells import Bounded, Unbounded
from msal_numpyro.sampler.chain import Chain, FixedRows, ProgramKey
from msal_numpyro.sampler.kernel import first_state
from msal_numpyro.sampler.moves.adaptation import initial_adaptation, to_coordinates
from msal_numpyro.sampler.moves.marginal import Steps, default_steps
from msal_numpyro.sampler.reading.structure import find_structure
from msal_numpyro.sampler.segments import mixture_segment
from msal_numpyro.sampler.sweep import Schedule
from msal_numpyro.sampler.weights import weights_among
from tests.simulator import (
    GROUPS,
    PREDICTORS,
    ROWS,
    Case,
    draw_joint,
    draw_parameters,
    draw_rows,
    of_rows,
    offset_of,
    spread_of,
)

__all__ = ["LIMIT", "AsInFit", "Case", "ThroughModel", "draw_parameters", "z_scores"]

# Of up to 100 scores, one passes this by chance once in a thousand tests.
LIMIT = 4.4

# Where the table's rows lie in `fit`'s arrays. One absent row is among them, and others follow.
_PLACES = np.delete(np.arange(ROWS + 1), 4)
_ROW_CAPACITY = 12
# Blocks this short make even so small a table take several, the last of them partly filled.
_BLOCK_SIZE = 3


def z_scores(case, sampler, chains=1500, steps=12, seed=0):
    """Return, for each statistic, how far the chains are from the simulator in standard errors.

    Args:
        sampler: `ThroughModel` or `AsInFit`.
    """
    rng = np.random.default_rng(seed)
    values, given = draw_joint(case, chains, rng)
    sweep = sampler(case, values, given, rng)
    gap = 0
    for _ in range(steps):
        keys = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
        values = sweep(keys, values, given)
        gap += statistics(case, values, given) - statistics(case, *draw_joint(case, chains, rng))
        values, given = draw_rows(case, values, rng)
    # A statistic such as the weight of a lone component is a constant. A NaN is kept, and fails.
    gap = gap[:, ~(np.abs(gap).max(0) < 1e-9)]
    return gap.mean(0) / gap.std(0) * np.sqrt(chains)


class ThroughModel:
    """One sweep of each chain by `SALGibbs`, which reads its posterior from `sal_mixture`."""

    def __init__(self, case, values, given, rng):
        options = case.settings | {"prior": case.prior, "groups": GROUPS if case.groups else None}
        options |= {"offset": case.offset} if case.offsets else {}
        model = sal_mixture
        if case.submodels:
            model = partial(mixture, variant=case.variant)
            options = {name: x for name, x in options.items() if name not in case.settings}
        kernel = SALGibbs(model, moves=case.moves, guard=case.guard)
        structure = find_structure(model, (), options | _chain_number(0, given))
        kernel._structure = lambda *_: structure
        adaptation = _adaptation(case, case.n_components, lambda same: same, rng)

        def sweep(key, values, given):
            state = first_state(values, values["mu"], adaptation if case.moves else None, key, 0)
            return kernel.sample(state._replace(starting=False), (), options | given).z

        self._sweep = _for_each_chain(sweep)

    def __call__(self, keys, values, given):
        return jax.tree.map(np.asarray, self._sweep((keys, values, given)))


class AsInFit:
    """One sweep of each chain by `fit`'s program, with padded columns, components and rows.

    The padded parameters are carried from sweep to sweep, with whatever the padding then holds.
    """

    def __init__(self, case, values, given, rng):
        self._case = case
        self._padding = padding = Padding(
            case.variant,
            case.n_components,
            case.p,
            case.groups * (GROUPS.max() + 1),
            0,
            case.predictors * PREDICTORS.shape[1],
        )
        cells = Unbounded() if case.missing or case.censored else Bounded()
        self._program = program_of_fit(ProgramKey(padding.variant, cells, True, True, 2, None))
        adaptation = _adaptation(case, padding.capacity, padding.widened, rng)
        every_move = Steps(joint=2, location=1, shape=2, line=1)
        steps = every_move if case.family != "normal" else default_steps(2, case.variant.mixing)
        schedule = jax.tree.map(np.int32, Schedule(1, steps, False))
        self._shared = adaptation, padding.model(case.prior, case.guard), schedule
        components = components_of(case, values)
        start = Chain(components, None, None, weights_among(values) or None)
        padded = [
            padding.chain(_chain_number(number, start)._replace(adaptation=adaptation))
            for number in range(len(components.pi))
        ]
        states = [(chain.components, chain.weights) for chain in padded]
        self._state = jax.tree.map(lambda *each: np.stack(each), *states)

    def __call__(self, keys, values, given):
        case = self._case
        cells = self._padded(values.get("x_latent", given["x"]))
        with mock.patch.object(rows, "block_size", lambda _: _BLOCK_SIZE):
            result = self._program((keys, self._state, cells, self._table(given)), self._shared)
        self._state, cells, latent = jax.tree.map(np.asarray, result)
        components = self._padding.unpadded(self._state[0])
        swept = case.variant.to_sites(case.variant.unfactored(components))
        swept |= {name: latent[name][:, _PLACES] for name in case.variant.row_sites}
        if case.groups or case.predictors:
            swept |= self._padding.unpadded_weights(self._state[1]._asdict())
        if "x_latent" in values:
            swept["x_latent"] = cells[:, _PLACES, : case.p]
        return swept | (components.hyper._asdict() if case.learned else {})

    def _table(self, given):
        x = given["x"]
        lower, upper = given.get("limits", (np.nan, np.nan))
        sides = (x >= upper).astype(int) - (x <= lower)
        low, high = Observed(x, given.get("rounding"), censored=sides).ends()
        known = np.full((len(x), _ROW_CAPACITY), -1, np.int32)
        known[:, _PLACES] = given.get("labels", -1)
        present = np.tile(np.isin(np.arange(_ROW_CAPACITY), _PLACES), (len(x), 1))
        group = np.zeros_like(known)
        group[:, _PLACES] = GROUPS
        ends = self._padded(low), self._padded(high)
        further = {}
        for one in self._padding.variant.submodels:
            data = given["further"][one.field]
            further[one.field] = np.zeros((len(x), _ROW_CAPACITY, len(one.terms)), data.dtype)
            further[one.field][:, _PLACES, : data.shape[-1]] = data
        if self._case.predictors:
            further["predictors"] = np.zeros((len(x), _ROW_CAPACITY, self._padding.term_capacity))
            further["predictors"][:, _PLACES, : PREDICTORS.shape[1]] = PREDICTORS
        return FixedRows(present, known, *ends, group if self._case.groups else None, further)

    def _padded(self, cells):
        padded = np.zeros((len(cells), _ROW_CAPACITY, self._padding.width))
        padded[:, _PLACES, : self._case.p] = cells
        return padded


@cache
def program_of_fit(program_key):
    """Return a sweep of each chain. As in `fit`, cases of one variant and width share its code."""

    def sweep(key, state, cells, table, adaptation, model, schedule):
        start = Chain(state[0], adaptation, cells, state[1])
        end, draws = mixture_segment(program_key, key, start, table, model, schedule, 1)
        return (end.components, end.weights), end.cells, _chain_number(-1, draws.sites)

    return _for_each_chain(sweep)


def components_of(case, values):
    """Return the parameters among the sites' values, with sigma factored."""
    hyper = None
    if case.learned:
        hyper = Hyperparameters(*(values[name] for name in Hyperparameters._fields))
    return factored(case.variant.from_sites(values), hyper)


def statistics(case, values, given):
    """Return light-tailed functions of the parameters and the rows, as (chains, statistics)."""
    z = values["z"]
    w = values["w"][..., None]
    x = values.get("x_latent", given["x"])
    sigma = case.matrices(values["sigma"])
    whitener = np.linalg.inv(np.linalg.cholesky(sigma))
    mu, alpha = ((whitener @ values[name][..., None])[..., 0] for name in ("mu", "alpha"))
    centred = x - offset_of(case, values, z)
    gap = (of_rows(whitener, z) @ centred[..., None])[..., 0] - of_rows(mu, z)
    log_distance = np.log(np.sum(gap**2, -1))
    residual = np.tanh((gap - w * of_rows(alpha, z)) / np.sqrt(w))
    skewness = np.sum(alpha**2, -1)

    found = [values["pi"][:, 0], values["pi"][:, 0] * z.mean(1), z[:, :3]]
    found += [np.mean(z[:, :-1] == z[:, 1:], 1), np.mean(z[:, :-3] == z[:, 3:], 1)]
    found += [np.log(sigma.diagonal(0, -2, -1)), np.tanh(whitener[..., -1, 0])]
    of_locations = [mu.mean(1), alpha.mean(1), np.sum(mu**2, -1), skewness, np.sum(mu * alpha, -1)]
    # The learned prior's tails have no moments, and an inverse gamma w may have no mean.
    found += map(np.arcsinh, of_locations) if case.learned else of_locations
    found += [np.log(w).mean(1), np.mean(1 / w if case.family == "skew_t" else w, 1)]
    found += [log_distance.mean(1), log_distance.min(1)]
    found += [residual.mean(1), np.mean(residual**2, 1), np.mean(residual[:, :3] ** 2, 2)]
    # Rows or components that shared their random numbers would be correlated.
    found += [np.mean(residual[:, :-3] * residual[:, 3:], (1, 2))]
    found += [np.tanh(np.log(w[:, :-3]) * np.log(w[:, 3:])).mean(1)]
    found += [np.tanh(alpha[:, 0] * alpha[:, -1]).mean(1)]
    found += [np.tanh(np.log(sigma[:, 0, 0, 0] / sigma[:, -1, 0, 0]) ** 2)]

    if case.contaminated:
        log_inflation = np.log(values["inflation"])
        found += [values["outlier_share"], log_inflation, values["outlier"].mean(1)]
        found += [np.mean(values["outlier"] * of_rows(log_inflation, z), 1)]
    for name in case.variant.mixing.sites:
        log_shape = np.log(values[name])
        found += [log_shape, log_shape**2, log_shape * np.tanh(skewness)]
        found += [np.tanh(of_rows(values[name], z) * np.log(values["w"]) ** 2 / 2).mean(1)]
    if case.learned:
        found += _of_hierarchy(case, values, sigma, skewness)
    if case.groups:
        found += _of_groups(values)
    if case.predictors:
        coefficients = values["coefficients"]
        of_own = np.take_along_axis(PREDICTORS @ coefficients, z[..., None], -1)
        found += [coefficients[..., 0], coefficients**2, np.sum(coefficients**2, (1, 2))]
        found += [coefficients[:, 0, 0] * coefficients[:, 1, 0], of_own.mean(1), of_own[:, 0]]
        found += [values["pi"] ** 2, np.sum(values["pi"] * coefficients[:, 0], 1)]
    if case.submodels:
        probabilities = values["category_probabilities"]
        of_own = of_rows(probabilities, z) * given["further"]["indicators"]
        found += [
            probabilities[:, 0],
            probabilities[:, -1] ** 2,
            of_own.mean(1),
            of_own[:, 2].sum(1),
        ]
        found += [np.mean(probabilities**2, (1, 2)), np.log(probabilities + 1e-3).mean((1, 2))]
        found += [np.log(np.where(given["further"]["indicators"], of_own, 1)).mean((1, 2))]
        slopes = np.arctan(values["component_slopes"] / 2.5)
        found += [slopes[..., 0].mean(1), np.mean(slopes**2, (2, 3)), np.mean(slopes**2, (1, 3))]
        found += [np.tanh(slopes[..., 0].sum(-1) * values["mu"][..., 0])]
    if case.censored:
        found += [np.tanh(x[..., 1] / 3).mean(1), np.tanh(x[..., 1] ** 2 / 9).mean(1)]
    if case.rounding:
        found += [np.abs(np.nan_to_num(x - given["x"]))[..., ::2].mean((1, 2))]
    return np.concatenate([np.reshape(value, (len(z), -1)) for value in found], 1)


def _of_groups(values):
    pi, group_pi, concentration = (values[k] for k in ("pi", "group_pi", "group_concentration"))
    gap = group_pi - pi[:, None]
    standard = gap**2 * (1 + concentration[:, None, None]) / (pi * (1 - pi) + 1e-9)[:, None]
    of_own = np.take_along_axis(gap[:, GROUPS], values["z"][..., None], -1)
    log_concentration = np.log(concentration)
    found = [pi, pi**2, log_concentration, log_concentration**2, group_pi[..., 0], of_own]
    return [*found, np.tanh(standard).mean(-1), log_concentration * of_own.mean((1, 2))]


def _of_hierarchy(case, values, sigma, skewness):
    shared = values["shared_scale"].reshape(len(sigma), -1)
    log_volume = values["log_volume"].reshape(len(sigma), -1)
    variance = values["skewness_variance"][:, None]
    spread = spread_of(case, values)
    intercept = values["mu"] + (1 - spread) * values["alpha"] - case.prior.mu_mean
    departure = np.log(sigma[:, 0, 0, 0] / shared[:, 0]) - log_volume[:, 0]
    return [
        *(np.log(values["pooling"]), np.log(variance), log_volume, log_volume**2),
        *(np.log(shared[:, [0, -1]]), np.tanh(shared[:, :2])),
        *(intercept.mean(1), np.mean(intercept**2, (1, 2))),
        np.tanh(departure**2 * values["pooling"]),
        np.mean(skewness * spread[..., 0] ** 2 / variance, 1),
    ]


def _adaptation(case, capacity, widened, rng):
    """Return proposals shaped by the prior, and two slow directions, so that all moves happen."""
    # A normal family takes no moves, so any proposals of the right shape will do.
    case = replace(case, family="sal") if case.family == "normal" else case
    components = widened(components_of(case, draw_parameters(case, 500, rng)))
    seen = np.moveaxis(to_coordinates(case.variant, components), 0, -1)
    seen = np.clip(seen, *np.quantile(seen, [0.1, 0.9], -1, keepdims=True))
    in_use = np.ptp(seen[0], 1) > 0
    covariance = np.array([0.3 * np.cov(component) + np.diag(~in_use) for component in seen])

    variant = case.variant
    if capacity > case.n_components:
        variant = variant._replace(submodels=tuple(one.padded() for one in variant.submodels))
    adaptation = initial_adaptation(capacity, components.mu.shape[-1], variant, np.dtype(float))
    used = slice(case.n_components)
    adaptation.approximations.mean[used] = seen.mean(-1)
    adaptation.approximations.root[used] = np.linalg.cholesky(covariance)
    adaptation.approximations.log_step[used] = -0.8
    noise = rng.normal(size=(2, case.n_components, len(in_use) + 1))
    # The weights' steps are longer, or an error in their prior would be too small to see.
    adaptation.directions[:2, used] = noise * np.r_[0.15 * in_use, 1]
    return adaptation


def _for_each_chain(sweep):
    """Return a compiled function of two tuples: the chains' own arguments, and shared ones."""

    @partial(jax.jit, compiler_options=compiler_options())
    @fusing_allowed()
    def sweep_all(of_chains, shared=()):
        return jax.lax.map(lambda one: sweep(*one, *shared), of_chains)

    return sweep_all


def _chain_number(number, arrays):
    return jax.tree.map(lambda array: array[number], arrays)
