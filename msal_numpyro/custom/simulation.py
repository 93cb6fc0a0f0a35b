"""Run a fit's NumPyro model for ArviZ: under its prior, and at its posterior draws."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from scipy import special

from msal_numpyro.data.capacity import check_memory
from msal_numpyro.data.observed import Observed
from msal_numpyro.errors import InputError
from msal_numpyro.posterior.by_column import Tables
from msal_numpyro.posterior.record import Fit
from msal_numpyro.posterior.xarray_groups import PriorDraws, named_draws
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.forking import check_not_forked, note_jax_use
from msal_numpyro.sampler.reading.reader import COMPILE_QUICKLY, Trace, log_prob, runner
from msal_numpyro.sampler.reading.structure import latent_sites

_Model = Callable[[], object]
# This many draws show what a prior allows, and are PyMC's default too.
_PRIOR_DRAWS = 500
# A learned prior has a floor, by which its draws are weighted. So this many are made for each.
_PROPOSALS = 10


@jax_settings()
def prior_draws(fit: Fit, model: _Model, thin: int, rng: np.random.Generator) -> PriorDraws:
    """Return draws from the prior with a table for each, and the posterior draws' log prior."""
    posterior = named_draws(fit, thin).sites
    count = max(_PRIOR_DRAWS // thin, 1)
    check_memory(4 * count * fit.table.rows.x.size, "The prior's tables", "Keep fewer with thin=.")

    def log_weight(trace: Trace) -> dict[str, Array]:
        return {"floor": log_prob(trace["floor"]).sum() if fit.learned_prior else jnp.zeros(())}

    def log_densities(trace: Trace) -> dict[str, Array]:
        of_rows = {*fit.variant.row_sites, "x_latent", *fit.variant.mixing.constants}
        names = [name for name in latent_sites(trace) if name not in of_rows]
        if absent := [name for name in names if name not in posterior]:
            raise InputError(f"This fit has no draws of {absent}, so it has no log prior. Use fit.")
        found = {name: log_prob(trace[name]).sum() for name in names}
        return found | (log_weight(trace) if fit.learned_prior else {})

    log_prior = _at_draws(model, log_densities, posterior, _seeds(posterior, rng))
    seeds = rng.integers(2**32, size=(1, _PROPOSALS * count))
    try:
        weights = _at_draws(handlers.uncondition(model), log_weight, {}, seeds)["floor"][0]
        chosen = rng.choice(seeds[0], (1, count), p=special.softmax(np.fmax(weights, -1e300)))
        drawn = _simulated(fit, model, {}, chosen, list(posterior))
    except NotImplementedError:
        raise InputError("The model has an improper prior, which cannot be simulated.") from None
    return PriorDraws(*drawn, log_prior)


@jax_settings()
def replicates(fit: Fit, model: _Model, thin: int, rng: np.random.Generator) -> Tables:
    """Return a new table, with new outcomes, for each posterior draw."""
    of_rows = *fit.variant.row_sites, "x_latent"
    draws = {k: x for k, x in named_draws(fit, thin).sites.items() if k not in of_rows}
    seeds = _seeds(draws, rng)
    what = "The posterior predictive draws"
    check_memory(4 * seeds.size * fit.table.rows.x.size, what, "Keep fewer draws with thin=.")
    return _simulated(fit, model, draws, seeds, [])[1]


def _simulated(
    fit: Fit, model: _Model, given: Mapping[str, np.ndarray], seeds: np.ndarray, kept: list[str]
) -> tuple[dict[str, np.ndarray], Tables]:
    """Simulate all the sites but those `given`. Return those `kept`, and the observed ones."""
    outcomes = list(fit.user.outcomes) if fit.user else []
    observed = ["x", *(kind.observed_site for kind in fit.variant.observations), *outcomes]

    def values(trace: Trace) -> dict[str, Array]:
        return {name: trace[name]["value"] for name in (*kept, *observed) if name in trace}

    found = _at_draws(handlers.uncondition(model), values, given, seeds)
    with np.errstate(over="ignore"):
        x = fit.table.transform.inverse(found["x"])
    further = {kind.field: found[kind.observed_site] for kind in fit.variant.observations}
    codes = fit.variant.codes_of(Observed(x, **further))
    tables = Tables(x, codes, {name: found[name] for name in outcomes})
    return {name: found[name] for name in kept if name in found}, tables


def _seeds(draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=draws["mu"].shape[:2])


def _at_draws(
    model: _Model,
    function: Callable[[Trace], dict[str, Array]],
    draws: Mapping[str, np.ndarray],
    seeds: np.ndarray,
) -> dict[str, np.ndarray]:
    """Apply a function to the model's trace at each draw. Each seed draws the other sites."""
    check_not_forked()
    note_jax_use()

    def of_draw(arguments: tuple[dict[str, Array], Array]) -> dict[str, Array]:
        values, seed = arguments
        seeded = handlers.seed(model, jax.random.key(seed))

        # A deterministic site is worked out again, since it may rest on sites that are new.
        def value_of(site: dict) -> Array | None:
            return values.get(site["name"]) if site["type"] == "sample" else None

        return function(runner(handlers.substitute(seeded, substitute_fn=value_of))({}))

    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (dict(draws), seeds))
    found = jax.jit(lambda both: jax.lax.map(of_draw, both), compiler_options=COMPILE_QUICKLY)(flat)
    return {
        name: np.reshape(x, (*seeds.shape, *x.shape[1:]))
        for name, x in jax.device_get(found).items()
    }
