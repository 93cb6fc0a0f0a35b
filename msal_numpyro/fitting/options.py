"""The arguments of `fit`, checked."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from msal_numpyro.data.argument_checks import check_choice, check_count, check_flag, check_seed
from msal_numpyro.data.categories import named_in
from msal_numpyro.errors import InputError
from msal_numpyro.errors.messages import Option
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.prior import WEIGHT_CONCENTRATION, Prior
from msal_numpyro.model.variant import FAMILIES, Variant, variant_named
from msal_numpyro.model.variants.scales import DEFAULT_SCALES, SCALES
from msal_numpyro.posterior.record import Fit
from msal_numpyro.posterior.relabel import METHODS
from msal_numpyro.version import __version__

if TYPE_CHECKING:
    from jax.sharding import Mesh

# No one means to try more candidates, and the limit stops an endless iterator.
_MAX_CANDIDATES = 1000
# A result keeps these in its settings.
_RECORDED = (
    *("method", "seed", "contaminated", "relabel"),
    *("num_chains", "num_warmup", "num_samples", "keep_latent"),
)


@dataclass
class Options:
    """The arguments of `fit`, which describes them.

    Those that need no table are checked here, and a `seed` of None is replaced by a fresh one.
    `covariances` and `families` are `covariance` and `family` as lists without repeats.
    """

    seed: int | None = 0
    method: str = "gibbs"
    prior: Prior | LearnedPrior | None = None
    covariance: str | Iterable[str] = DEFAULT_SCALES
    contaminated: bool = False
    labels: object = None
    rounding: object = "auto"
    relabel: str = "assignment"
    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    keep_latent: bool = False
    progress_bar: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    mesh: "Mesh | None" = None
    family: str | Iterable[str] = "sal"
    limits: object = None
    counts: ArrayLike | str | None = None
    transform: object = None
    groups: object = None
    layer: str | None = None
    variables: object = None
    predictors: object = None
    regressors: object = None
    categorical: object = None
    covariances: list[str] = field(init=False)
    families: list[str] = field(init=False)

    def __post_init__(self) -> None:
        if self.seed is None and (self.checkpoint is not None or self.mesh is not None):
            raise InputError("checkpoint= and mesh= need a fixed seed, but seed is None.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a file's name or None; got {self.checkpoint!r}.")
        self.seed = check_seed(self.seed)
        self.method = check_choice("method", self.method, ("gibbs", "em"))
        self.relabel = check_choice("relabel", self.relabel, METHODS)
        self.covariances = [
            check_choice("covariance", kind, tuple(SCALES))
            for kind in several("covariance", self.covariance)
        ]
        self.families = [
            check_choice("family", name, tuple(FAMILIES)) for name in several("family", self.family)
        ]
        self.contaminated = check_flag("contaminated", self.contaminated)
        self.keep_latent = check_flag("keep_latent", self.keep_latent)
        self.num_chains = check_count("num_chains", self.num_chains)
        if self.num_warmup is not None:
            self.num_warmup = check_count("num_warmup", self.num_warmup, least=0)
        if self.num_samples is not None:
            self.num_samples = check_count("num_samples", self.num_samples)
        if self.progress_bar is not None:
            self.progress_bar = check_flag("progress_bar", self.progress_bar)
        if self.keep_latent and self.counts is not None:
            raise InputError(
                "keep_latent=True cannot go with counts=: each copy of a row has its own z and w."
            )
        for name in ("groups", "regressors"):
            if getattr(self, name) is not None and self.mesh is not None:
                raise InputError(f"{name}= cannot go with mesh=.")
        if "predictors" in self.designs and (self.groups is not None or self.mesh is not None):
            raise InputError(
                Option("predictors"),
                " cannot go with ",
                Option("groups"),
                " or a mesh. A column of groups can be one of the predictors.",
            )
        if self.method == "em":
            self._refuse_for_em()

    @property
    def designs(self) -> dict[str, object]:
        """Those of `predictors` and `regressors` that name any columns."""
        given = {"predictors": self.predictors, "regressors": self.regressors}
        return {name: one for name, one in given.items() if one is not None and one is not False}

    @property
    def states_weights(self) -> bool:
        """Whether the call has its own model of the weights, or its own prior for them."""
        concentration = getattr(self.prior, "weight_concentration", WEIGHT_CONCENTRATION)
        has_prior = np.any(np.not_equal(concentration, WEIGHT_CONCENTRATION))
        return self.predictors is not None or self.groups is not None or bool(has_prior)

    @property
    def variants(self) -> list[Variant]:
        """The variants of the model to choose among."""
        return [
            variant_named(vars(self) | {"covariance": kind, "family": family})
            for kind in self.covariances
            for family in self.families
        ]

    def recorded(self) -> dict[str, object]:
        """Return the settings that a result keeps."""
        return {name: getattr(self, name) for name in _RECORDED} | {"versions": dict(_versions())}

    def refuse_for_several_hosts(self) -> None:
        """Refuse what each host would decide differently, from its own part of the rows."""
        for name in ("limits", "transform"):
            given = getattr(self, name)
            for choice in given.values() if isinstance(given, Mapping) else [given]:
                if isinstance(choice, str) and choice in ("auto", "arcsinh"):
                    raise InputError(f"With rows on several hosts, state {name}= in full.")

    def _refuse_for_em(self) -> None:
        optional = (
            *("prior", "labels", "num_warmup", "num_samples"),
            *("checkpoint", "mesh", "limits", "groups", *self.designs),
        )
        given = {name: getattr(self, name) is not None for name in optional} | {
            "covariance": self.covariances != [DEFAULT_SCALES],
            "family": self.families != ["sal"],
            "contaminated": self.contaminated,
            "keep_latent": self.keep_latent,
            "categorical": bool(named_in(self.categorical)),
            "rounding": not isinstance(self.rounding, str | bool | None),
        }
        if names := [name for name, used in given.items() if used]:
            raise InputError(
                Option("method", "em"),
                " does not support ",
                Option(names[0], written=""),
                ". Use ",
                Option("method", "gibbs"),
                ".",
            )


def options_of(fit: Fit, progress_bar: bool | None) -> Options:
    """Return the arguments of the fit, with its lengths left at their defaults."""
    same = ("seed", "covariance", "family", "contaminated", "num_chains", "keep_latent")
    return Options(
        rounding=fit.settings["rounding"],
        progress_bar=progress_bar,
        **{name: fit.settings[name] for name in same},
    )


def is_several(value: object) -> TypeGuard[Iterable[object]]:
    """Return whether an argument is a collection of candidates, and not a single one."""
    return (
        isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def several(name: str, value: object) -> list[object]:
    """Return the one or more values of the argument `name` as a list without repeats."""
    values: list[object] = []
    for count, item in enumerate(value if is_several(value) else [value], 1):
        if count > _MAX_CANDIDATES:
            raise InputError(Option(name), f" has over {_MAX_CANDIDATES} candidates.")
        if is_several(item):
            raise InputError(Option(name), " must be one value or a flat list of values.")
        # The types must match too, or True would pass unchecked as a repeat of 1.
        if not any(item is seen or (type(item) is type(seen) and item == seen) for seen in values):
            values.append(item)
    if not values:
        raise InputError(f"{name} is empty; give at least one candidate.")
    return values


@cache
def _versions() -> tuple[tuple[str, str], ...]:
    others = ((name, version(name)) for name in ("jax", "numpyro", "numpy", "arviz"))
    return ("msal_numpyro", __version__), *others
