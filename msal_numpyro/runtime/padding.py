"""Pad a chain with components of no weight, so that several numbers of them share one program."""

from collections.abc import Callable
from typing import Any

import numpy as np

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.sampler.chain import Chain, Draws

_CAPACITIES = (5, 8, 12)
# The work of a sweep that padding may add: over a candidate's short runs, about a compilation.
_AFFORDABLE = 1e5


def work_of_sweep(rows: int, size: int, p: int) -> float:
    """In units of about 50 ns. It sets lengths and budgets, so that no clock affects a draw."""
    return size * (rows * (2 + p / 3 + p * p / 60) + 1000 + p**3 / 10)


class Padding:
    """For `size` components on a table of this shape; without a shape, it pads nothing."""

    def __init__(self, variant: Variant, size: int, shape: tuple[int, ...] | None) -> None:
        self._variant, self._size = variant, size
        self._spare = min((most - size for most in _CAPACITIES if most >= size), default=0)
        if shape is None or work_of_sweep(shape[0], self._spare, shape[1]) > _AFFORDABLE:
            self._spare = 0

    def prior(self, prior: Any) -> Any:
        concentration = np.pad(prior.weight_concentration, (0, self._spare))
        return prior._replace(weight_concentration=concentration)

    def chain(self, chain: Chain) -> Chain:
        """The spare components start as copies of the first, and lie in no slow direction."""
        if not self._spare:
            return chain
        index, used = (
            np.r_[: self._size, [0] * self._spare],
            np.arange(self._size + self._spare) < self._size,
        )
        components, adaptation, cells = self._each(chain, lambda value: value[index])
        directions = chain.adaptation.directions[:, index] * used[:, None]
        components = components._replace(pi=components.pi * used)
        return Chain(components, adaptation._replace(directions=directions), cells)

    def without(self, chain: Chain, draws: Draws) -> tuple[Chain, Draws]:
        """One chain and its draws, with the spare components taken off."""
        size = self._size
        components, adaptation, cells = self._each(chain, lambda value: value[:size])
        adaptation = adaptation._replace(directions=adaptation.directions[:, :size])
        return Chain(components, adaptation, cells), draws._replace(
            components=self._of_components(draws.components, lambda value: value[:, :size]),
            nearest=draws.nearest[:, :size],
            counts=draws.counts[:, :size],
        )

    def _each(self, chain: Chain, function: Callable[..., Any]) -> Chain:
        """Apply a function to all that has the components on its first axis."""
        names = ("mean", "covariance", "root", "log_step")
        moments = {name: function(getattr(chain.adaptation, name)) for name in names}
        components = self._of_components(chain.components, function)
        return Chain(components, chain.adaptation._replace(**moments), chain.cells)

    def _of_components(self, components: Components, function: Callable[..., Any]) -> Components:
        shared, names = (
            components.hyper,
            ("pi", "mu", "alpha", "whitener"),
        )
        if shared and self._variant.scales.per_component:
            shared = shared._replace(log_volume=function(shared.log_volume))
        own = {name: function(getattr(components, name)) for name in names}
        return components._replace(
            hyper=shared, own={k: function(v) for k, v in components.own.items()}, **own
        )
