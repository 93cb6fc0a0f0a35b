"""The kernel of `sal_mixture` itself, which keeps one table's rows on their devices."""

from concurrent.futures import Future
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Compiled

from msal_numpyro.data.observed import Observed
from msal_numpyro.model.learned_prior import LearnedPrior
from msal_numpyro.model.parameters import Components
from msal_numpyro.model.prior import Prior
from msal_numpyro.model.variant import Variant
from msal_numpyro.runtime import compiling
from msal_numpyro.runtime.hosts import Peers
from msal_numpyro.runtime.padding import Padding, padded_length, work_of_sweep
from msal_numpyro.runtime.sharding import AXIS, Placement
from msal_numpyro.sampler.cells import Bounded, Exact, Unbounded
from msal_numpyro.sampler.chain import Chain, Draws, FixedRows, ProgramKey
from msal_numpyro.sampler.moves.marginal import PLAIN_STEPS, default_steps
from msal_numpyro.sampler.moves.slow_directions import find_slow_directions
from msal_numpyro.sampler.sweep import Schedule
from msal_numpyro.sampler.weights import WEIGHT_SITES, weights_among

# A segment is one call of the compiled program. It lasts about this many seconds, so that the
# progress bar is updated and Ctrl-C takes effect soon.
_SEGMENT_SECONDS = 0.5
# Each segment begins by drawing z and w, which would dominate a shorter one.
_MIN_SEGMENT_SWEEPS = 10
# Every call fills its whole buffer of draws, however few were asked for, so the buffer is limited
# to about this many numbers.
_DRAW_NUMBERS = 2**17
# Storing more draws would slow the search's many short segments, and fewer would need more calls.
_MAX_SEGMENT_DRAWS = 125
# A chain without moves makes only short runs.
_MAX_PLAIN_DRAWS = 16


class StandardPosterior(NamedTuple):
    """What the chains sample, in standardised units.

    Attributes:
        unbounded: whether any host has a missing or a censored cell.
        guard: the least squared Mahalanobis distance allowed between a location and its rows.
        n_groups: the number of groups with their own weights, or 0 to pool all rows.
    """

    rows: Observed
    variant: Variant
    unbounded: bool
    prior: Prior | LearnedPrior
    guard: float
    n_groups: int = 0


class MixtureKernel:
    """A `driver.Kernel` for one posterior.

    Args:
        posterior: what to sample.
        peers, mesh: the processes and the devices that share the rows.
        keep_latent: whether each draw includes z and w.
        moves: whether the sweep has the moves that adapt, which only a long run repays.
        capacity: the number of components that the program holds, or 0 for just enough.
    """

    def __init__(
        self,
        posterior: StandardPosterior,
        peers: Peers,
        mesh: Mesh | None = None,
        keep_latent: bool = False,
        moves: bool = True,
        capacity: int = 0,
    ) -> None:
        rows, variant, unbounded, prior, guard, n_groups = posterior
        n_rows, p = rows.x.shape
        self.is_sharded = mesh is not None
        self._place = place = Placement(n_rows, p, mesh, peers)
        n_terms = 0 if rows.predictors is None else rows.predictors.shape[1]
        padding = Padding(variant, prior.n_components, p, n_groups, capacity, n_terms)
        self._padding = padding
        self.steps = default_steps(p, variant.mixing) if moves else PLAIN_STEPS
        self.sweep_seconds = work_of_sweep(place.longest_shard, prior.n_components, p, variant)

        # A short table gets interval bounds even if its cells are exact, so that rounded and exact
        # tables share one compiled program. A long exact table goes without them, to save memory.
        self._has_cells = unbounded or rows.resolution is not None
        is_short = place.rows_per_device == padded_length(1, p)
        cells = Unbounded() if unbounded else Bounded() if self._has_cells or is_short else Exact()
        known = np.full(n_rows, -1, np.int32) if rows.known is None else rows.known.astype(np.int32)
        informative = ~rows.is_blank | (known >= 0)
        low, high = (None, None) if cells == Exact() else map(self._on_devices, rows.ends())
        group = place.rows(rows.group, 0) if n_groups and rows.group is not None else None
        further = {name: place.rows(data) for name, data in padding.further(rows).items()}
        self._fixed = FixedRows(
            place.rows(informative, False), place.rows(known, -1), low, high, group, further
        )
        self._x = self._on_devices(np.nan_to_num(rows.x))
        self._model = place.shared(padding.model(prior, guard))

        numbers = (
            padding.capacity * (padding.width**2 + padding.group_capacity + padding.term_capacity)
            + keep_latent * place.rows_per_device
        )
        limit = _MAX_SEGMENT_DRAWS if moves else _MAX_PLAIN_DRAWS
        max_draws = int(np.clip(_DRAW_NUMBERS // numbers, _MIN_SEGMENT_SWEEPS, limit))
        self._key = ProgramKey(
            padding.variant, cells, moves, keep_latent, max_draws, None if mesh is None else AXIS
        )
        self._program: Future[Compiled] | None = None

    def start(self, components: Components) -> Chain:
        return Chain(components)

    def program(self, chain: Chain) -> Future[Compiled]:
        if self._program is None:
            schedule = Schedule(0, self.steps, np.False_)
            arguments = self._arguments(np.zeros(2, np.uint32), chain, schedule, 0)
            self._program = compiling.program(self._key, self._place.mesh, *arguments)
        return self._program

    def longest_segment(self, sweeps: int) -> int:
        affordable = max(_SEGMENT_SECONDS / self.sweep_seconds, _MIN_SEGMENT_SWEEPS)
        return int(np.clip(affordable // sweeps, 1, self._key.max_draws))

    def segment(
        self, seed: np.ndarray, chain: Chain, schedule: Schedule, draws: int
    ) -> tuple[Chain, Draws]:
        place = self._place
        padding = self._padding
        program = self.program(chain).result()
        end, found = jax.block_until_ready(program(*self._arguments(seed, chain, schedule, draws)))
        cells = None
        if self._has_cells:
            cells = place.local_rows(end.cells)[:, : chain.components.mu.shape[1]]
        end = jax.tree.map(np.array, end._replace(cells=None))
        sites = {
            name: value if name in WEIGHT_SITES else place.local_rows(value, 1)
            for name, value in found.sites.items()
            if name in WEIGHT_SITES or not schedule.adapting
        }
        found = found._replace(sites=sites)
        found = jax.tree.map(lambda value: np.asarray(value)[:draws], found)
        weights = end.weights and weights_among(padding.unpadded_weights(end.weights._asdict()))
        end = Chain(padding.unpadded(end.components), end.adaptation, cells, weights)
        return end, padding.unpadded_draws(found)

    def with_slow_directions(self, chains: list[Chain], draws: Components) -> list[Chain] | None:
        found = find_slow_directions(self._padding.widened(draws), self._key.variant)
        adaptations = [chain.adaptation or self._padding.adaptation() for chain in chains]
        learned = [
            chain._replace(adaptation=adaptation.with_directions(found))
            for chain, adaptation in zip(chains, adaptations, strict=True)
        ]
        return learned if len(found) else None

    def _arguments(
        self, seed: np.ndarray, chain: Chain, schedule: Schedule, draws: int
    ) -> tuple[object, ...]:
        cells = self._x if chain.cells is None else self._on_devices(chain.cells)
        if self._key.moves and chain.adaptation is None:
            chain = chain._replace(adaptation=self._padding.adaptation())
        counts = jax.tree.map(np.int32, (schedule, draws))
        seed, chain, counts = self._place.shared((seed, self._padding.chain(chain), counts))
        return seed, chain._replace(cells=cells), self._fixed, self._model, *counts

    def _on_devices(self, values: np.ndarray) -> jax.Array:
        return self._place.rows(self._padding.columns(values))
