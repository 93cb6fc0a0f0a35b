"""The probabilities of the components for any rows that a user's model is called with."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.gibbs import prototype_trace

from msal_numpyro.custom.user_model import UserModel
from msal_numpyro.data import categories
from msal_numpyro.errors import InputError
from msal_numpyro.model.parameters import take
from msal_numpyro.numerics.numpyro_internals import dependencies
from msal_numpyro.posterior import prediction
from msal_numpyro.posterior.record import Fit
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.driver import picked
from msal_numpyro.runtime.forking import check_not_forked
from msal_numpyro.sampler.reading.reader import log_prob, runner
from msal_numpyro.sampler.reading.structure import kernel_sites, latent_sites


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A model with its arguments. Unlike `partial`, it keeps them apart from any that it had."""

    model: Callable[..., object]
    args: tuple
    kwargs: dict[str, object]

    def __call__(self) -> object:
        return self.model(*self.args, **self.kwargs)


@jax_settings()
def memberships_given(fit: Fit, args: tuple, kwargs: dict[str, object]) -> np.ndarray:
    """Return (n, G), as `Result.memberships` does."""
    if fit.user is None:
        raise InputError("memberships needs a result of fit_model. Use predict_proba.")
    if not isinstance(fit.user.function, BoundModel):
        raise InputError("A saved result does not hold its model. Call fit_model again.")
    check_not_forked()
    function = replace(fit.user.function, args=args, kwargs=kwargs)
    model = UserModel(_without_unobserved(fit, function))
    for name, value in model.start.items():
        if name not in fit.sites or fit.sites[name].shape[2:] != value.shape:
            raise InputError(
                f"With these arguments the site {name!r} has the shape {value.shape}, and the fit "
                "has no such draws. Your latent sites must stay as they were in the fit."
            )
    if model.structure.shapes["mu"] != fit.params.mu.shape:
        raise InputError(f"The prior must be for {fit.n_components} components, as it was.")
    # The model's offsets and prior go by position, so its columns cannot be put in order here.
    names = tuple(map(str, getattr(model.table, "columns", fit.table.names)))
    if fit.table.named and names != fit.table.names:
        raise InputError(
            f"The table must have the fitted columns {fit.table.names}, in that order."
        )
    return averaged_memberships(fit, model).sum(1)


def averaged_memberships(fit: Fit, model: UserModel) -> np.ndarray:
    """Return (n, parts, G) for the model's rows, over as many draws as a plain mixture takes."""
    draws = fit.posterior.params
    indicators = _fitted_indicators(fit, model)
    chosen = np.linspace(0, draws.pi[..., 0].size - 1, len(fit.ensemble.pi)).astype(int)
    total = np.zeros(())
    for index in zip(*np.divmod(chosen, draws.pi.shape[1]), strict=True):
        rows = model.rows_given(draws.pi[index], picked(fit.sites, index))
        rows = rows._replace(indicators=indicators)
        total = total + prediction.memberships(take(take(draws, index), None), rows)
    return total / len(chosen)


def _fitted_indicators(fit: Fit, model: UserModel) -> np.ndarray | None:
    """Return the model's categories in the fit's own levels, of which they may have only some."""
    columns = model.categorical
    if [one.name for one in columns] != (names := [one.name for one in fit.table.categorical]):
        raise InputError(f"categorical must have the fitted columns {names}, in that order.")
    codes = model.structure.variant.codes_of(model.first_terms.rows)
    cells = (column.values(np.asarray(codes[column])) for column in columns)
    return categories.indicators_of(fit.table.categorical, cells)


def _without_unobserved(fit: Fit, function: BoundModel) -> Callable[[], object]:
    """Return the model without the outcomes that are now None, whose densities integrate to 1."""

    def unobserved() -> dict[str, Array]:
        with handlers.block():
            trace = prototype_trace(function, jax.random.key(0), (), {})
        new = set(latent_sites(trace)) - {*kernel_sites(trace), "x"}
        return {name: trace[name]["value"] for name in new & set(fit.user.outcomes)}  # type: ignore[union-attr]

    def terms(**values: Array) -> dict[str, Array]:
        trace = runner(handlers.seed(function, 0))(values)
        return {
            name: log_prob(site)
            for name, site in trace.items()
            if site["type"] == "sample" and name not in values
        }

    hidden = jax.eval_shape(unobserved)
    for name, parents in (dependencies(terms, **hidden) if hidden else {}).items():
        if parents:
            raise InputError(
                f"The site {name!r} depends on {sorted(parents)}, which thus cannot be integrated "
                "out. Give its values, or leave out both."
            )

    def placeholder(message: dict) -> Array | None:
        """Give a hidden site any value, since nothing uses it."""
        if message["type"] == "sample" and message["name"] in hidden:
            return jax.numpy.ones(hidden[message["name"]].shape, hidden[message["name"]].dtype)
        return None

    return handlers.block(
        handlers.substitute(function, substitute_fn=placeholder), hide=list(hidden)
    )
