"""`fit_model`: fit a user's own NumPyro model."""

import inspect
import os

from msal_numpyro.custom.memberships import BoundModel
from msal_numpyro.custom.user_fit import candidate_of, fit_user_model
from msal_numpyro.custom.user_model import UserModel
from msal_numpyro.errors import InputError
from msal_numpyro.fitting.options import Options
from msal_numpyro.posterior.partition import of_components
from msal_numpyro.results.result_and_clusters import Result
from msal_numpyro.runtime import forking
from msal_numpyro.runtime.checkpoint import fingerprint
from msal_numpyro.runtime.compiling import jax_settings
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.session import opened
from msal_numpyro.sampler.reading.reader import ModelFunction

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
    checkpoint: str | os.PathLike[str] | None = None,
    **kwargs: object,
) -> Result:
    """Fit your own NumPyro model around `sal_mixture`, with NUTS on your continuous sites.

    The search for the main mode, the warm-up and the convergence rule are those of `fit`, and the
    rule covers your sites too. The table is taken as the model states it: nothing is standardised,
    and rounding is not looked for. Each call compiles the model, and computes in float64.

    Args:
        model: a function that calls `sal_mixture`. docs/models.md says what it may add.
        args, kwargs: the model's arguments.
        seed, num_chains, num_warmup, num_samples, keep_latent, progress_bar: as in `fit`. These
            six never reach the model. If it has an argument of such a name, give that by position
            or with `functools.partial`; otherwise the call is refused.
        checkpoint: as in `fit`, unless the model has an argument of this name, which then gets it.

    Returns:
        The fit, with your sites in `idata` and in `summary()`. They are relabelled with the
        components, unless the model tells its components apart: then these keep its numbers.
        With weights of your own, `params.pi` is their mean over the rows. `memberships` scores new
        rows under any model. Under an offset or weights for each row, the other methods for new
        rows raise `InputError`.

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
    if checkpoint is not None and callable(model) and _takes(model, "checkpoint"):
        kwargs["checkpoint"] = checkpoint
        checkpoint = None
    options = Options(
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        keep_latent=keep_latent,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
    )
    function = _with_arguments(model, args, kwargs)
    forking.check_not_forked()
    forking.note_jax_use()
    with jax_settings():
        read = UserModel(function)
        candidate = candidate_of(read, options)
        identity = options.recorded() | {"model": checkpoint and fingerprint(*read.fingerprint())}
    with opened(Peers(None), options.progress_bar, checkpoint, identity) as session:
        fit = fit_user_model(read, candidate, session)
    fit.diagnostics.warn()
    return Result(of_components(fit))


def _takes(model: ModelFunction, argument: str) -> bool:
    return argument in inspect.signature(model).parameters


def _with_arguments(model: ModelFunction, args: tuple, kwargs: dict[str, object]) -> ModelFunction:
    """Return the model with its arguments bound, or refuse a call that it could not take."""
    if not callable(model):
        raise InputError(
            f"model must be a NumPyro model that calls sal_mixture; got a {type(model).__name__}. "
            "To fit a table, use fit."
        )
    function = BoundModel(model, args, kwargs)
    try:
        unbound = inspect.signature(model).bind_partial(*args, **kwargs)
        if clashes := set(_OPTIONS) & set(unbound.signature.parameters) - {
            *unbound.arguments,
            *kwargs,
            *getattr(model, "keywords", ()),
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
