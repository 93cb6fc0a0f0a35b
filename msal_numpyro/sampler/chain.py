"""The records that pass in and out of a compiled segment of a chain."""

from typing import NamedTuple

from jax import Array

from msal_numpyro.model.parameters import Components
from msal_numpyro.model.variant import Variant
from msal_numpyro.numerics import Array as AnyArray
from msal_numpyro.numerics.padded_columns import Columns
from msal_numpyro.sampler.cells import Exact
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.target import ComponentPrior, Target
from msal_numpyro.sampler.weights import Weights


class ProgramKey(NamedTuple):
    """All that a program depends on besides the shapes of its arguments.

    Attributes:
        moves: whether the sweep has the moves that adapt. Without them it compiles sooner.
        keep_latent: whether each draw includes z and w.
        max_draws: the number of draws that a segment can hold.
        axis_name: the mesh axis over which the rows are sharded, if any.
    """

    variant: Variant
    cells: Exact
    moves: bool
    keep_latent: bool
    max_draws: int
    axis_name: str | None


class FixedRows(NamedTuple):
    """The fields of `Rows` that never change."""

    present: Array
    known: Array
    low: Array | None
    high: Array | None
    group: Array | None = None
    further: dict[str, Array] = {}  # noqa: RUF012


class Model(NamedTuple):
    """The fields of `Target` that differ between the fits that share a program."""

    n_components: AnyArray
    n_features: AnyArray
    prior: ComponentPrior
    concentration: AnyArray
    guard: AnyArray
    submodel_priors: dict[str, AnyArray]


class Chain(NamedTuple):
    """A chain's state between segments.

    It omits z and w. Each segment first draws them from their conditional distribution, which
    leaves the posterior invariant.

    Attributes:
        adaptation: None if it has learned nothing yet.
        cells: the current latent values of the table's cells, or None to use the recorded values.
        weights: any weights of the rows' own, or None to start them at pi.
    """

    components: Components
    adaptation: Adaptation | None = None
    cells: AnyArray = None
    weights: Weights | None = None


class Draws(NamedTuple):
    """Draws with the leading axes (chains, draws), or those of one chain.

    Attributes:
        log_likelihood, nearest, counts: as in `sweep.Position`.
        sites: any further sites by name, such as z and w.
        statistics: what the kernel reports of each draw, such as its moves' acceptance rates.
    """

    components: Components
    log_likelihood: AnyArray
    nearest: AnyArray
    counts: AnyArray
    sites: dict[str, AnyArray]
    statistics: dict[str, AnyArray]


def target_of(key: ProgramKey, model: Model, width: int) -> Target:
    """Return what `SALGibbs` would read from `sal_mixture`, for arrays of this width."""
    return Target(
        key.variant,
        model.n_components,
        Columns(model.n_features, width),
        model.prior,
        model.concentration,
        key.variant.priors(),
        model.guard,
        key.axis_name,
        submodel_priors=model.submodel_priors,
    )
