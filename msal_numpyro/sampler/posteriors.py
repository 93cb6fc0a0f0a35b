"""How `SALGibbs` gets from the sites of a model to the arrays of the sweep, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from msal_numpyro.model.learned_prior import hyper_as_matrix, hyper_as_sites
from msal_numpyro.model.parameters import Components, Hyperparameters, factored
from msal_numpyro.model.row_weights import GROUP_DIMS
from msal_numpyro.sampler.cells import Exact, Unbounded
from msal_numpyro.sampler.guard import default_threshold
from msal_numpyro.sampler.moves.marginal import Steps, default_steps
from msal_numpyro.sampler.reading.reader import Conditional, Structure
from msal_numpyro.sampler.rows import Rows, padded_to_blocks
from msal_numpyro.sampler.sweep import Schedule, Sweep

# These are the values that the kernel's state holds, by name: arrays, or `fit`'s `Components`.
Values = dict[str, Any]


class PosteriorSource(Protocol):
    """A sweep, and the conversion between its arrays and the values in the kernel's state."""

    @property
    def sweep(self) -> Sweep:
        """The sweep whose stationary distribution this is."""

    def schedule(self, number: Array, adapting: Array) -> Schedule:
        """Return what the draw of this number consists of."""

    def unpack(self, values: Values) -> tuple[Components, Rows]:
        """Return the parameters and the rows with their latent variables."""

    def pack(self, components: Components, rows: Rows, like: Values) -> Values:
        """Invert `unpack`, with the names and the types of `like`."""


@dataclass(frozen=True)
class ModelPosterior:
    """The posterior that a NumPyro model states. The state holds the model's own sites.

    Attributes:
        sweeps, moves, guard: the arguments of `SALGibbs`.
    """

    conditional: Conditional
    structure: Structure
    sweeps: int
    moves: bool
    guard: float | None

    @property
    def sweep(self) -> Sweep:
        conditional = self.conditional
        usual = default_threshold(conditional.present.sum(), conditional.x.shape[1])
        guard = usual if self.guard is None else self.guard
        cells = Exact() if conditional.low is None else Unbounded()
        # The sweep reads only what never changes in the rows, so any z and w will do.
        blank = jnp.zeros(len(conditional.x))
        rows = self._rows({"z": blank, "w": blank})
        return Sweep(replace(conditional.target, guard=guard), cells, rows)

    def schedule(self, number: Array, adapting: Array) -> Schedule:
        steps = default_steps(self.conditional.x.shape[1], self.structure.variant.mixing)
        # Even without the moves, a mixing distribution's parameters need their Metropolis step.
        only_shape = Steps(joint=0, location=0, shape=steps.shape, line=0)
        return Schedule(self.sweeps, steps if self.moves else only_shape, adapting)

    def unpack(self, values: Values) -> tuple[Components, Rows]:
        return to_components(values, self.structure), self._rows(values)

    def pack(self, components: Components, rows: Rows, like: Values) -> Values:
        conditional = self.conditional
        variant = self.structure.variant
        num_rows = len(conditional.x)
        values = variant.to_sites(variant.unfactored(components))
        if components.hyper:
            values |= hyper_as_sites(components.hyper, variant.scales)._asdict()
        values |= {name: getattr(rows, name)[:num_rows] for name in variant.row_sites}
        if "x_latent" in like:
            # Taking the offset off and on again must not push a value out of its cell.
            values["x_latent"] = jnp.clip(
                rows.x[:num_rows] + conditional.offset, conditional.low, conditional.high
            )
        # The kernel adds the groups' weights itself.
        names = [name for name in like if name not in GROUP_DIMS]
        return {name: values[name].astype(like[name].dtype) for name in names}

    def _rows(self, values: Values) -> Rows:
        conditional = self.conditional
        low, high = (
            None if end is None else end - conditional.offset
            for end in (conditional.low, conditional.high)
        )
        rows = Rows(
            x=values.get("x_latent", conditional.x) - conditional.offset,
            present=conditional.present,
            z=jnp.asarray(values["z"], jnp.int32),
            w=jnp.asarray(values["w"]),
            outlier=jnp.asarray(values["outlier"]) > 0 if "outlier" in values else None,
            log_weight=conditional.log_weight,
            low=low,
            high=high,
            group=conditional.group,
            offset=conditional.component_offset,
            further=conditional.further,
        )
        return padded_to_blocks(rows)


def to_components(values: Mapping[str, Array], structure: Structure) -> Components:
    """Return the parameters among a model's sites, in the sampler's form."""
    values = {name: jnp.asarray(value) for name, value in values.items()}
    hyper = None
    if structure.learned:
        hyper = Hyperparameters(*(values[name] for name in Hyperparameters._fields))
        hyper = hyper_as_matrix(hyper, structure.variant.scales, values["mu"].shape[1])
    return factored(structure.variant.from_sites(values), hyper)
