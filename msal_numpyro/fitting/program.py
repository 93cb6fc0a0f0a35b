"""The one compiled program of a fit: a stretch of one chain, run by NumPyro's MCMC driver.

The driver compiles afresh on each call, so the call itself is compiled here, once for each shape.
Data, prior, seed and the length of the stretch are all arguments.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from numpyro.infer import MCMC

from msal_numpyro.model.mixture import sal_mixture
from msal_numpyro.model.prior import Prior
from msal_numpyro.parameters import ROW_LATENTS
from msal_numpyro.sampler.kernel import SALGibbs, SALGibbsState
from msal_numpyro.sampler.moves.adaptation import Adaptation
from msal_numpyro.sampler.reader import Reading, Structure, probe_values

AXIS = "rows"
# Splitting one small loop among threads costs more than it saves; whole chains get the cores.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# NumPyro's effect handlers live on one stack for the whole process.
_TRACING = threading.Lock()

Arrays = dict[str, Any]


class Layout(NamedTuple):
    """All that the program depends on besides its arguments' shapes. It makes up to `draws`."""

    covariance: str
    has_missing_cells: bool
    keep_latent: bool
    draws: int
    mesh: Mesh | None


class Stretch(NamedTuple):
    """How many draws to make, of how many sweeps each, and how many of them adapt."""

    draws: Any
    sweeps: Any
    warmup: Any


@contextmanager
def jax_settings() -> Iterator[None]:
    """float64, and no trap for the NaN of a refused proposal; for this thread alone."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def compiled(layout: Layout, *arguments: Any) -> Any:
    """The program for `_advance`'s arguments."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=getattr(a, "sharding", None)),
        arguments,
    )
    leaves, tree = jax.tree.flatten(shapes)
    with _TRACING:
        return _compile(layout, tuple(leaves), tree)


@lru_cache(maxsize=48)
def _compile(layout: Layout, leaves: tuple[Any, ...], tree: Any) -> Any:
    function: Any = partial(_advance, layout)
    if layout.mesh is not None:
        whole, rows = PartitionSpec(), PartitionSpec(AXIS)
        function = jax.shard_map(
            function,
            mesh=layout.mesh,
            in_specs=(whole, whole, rows, rows, whole, whole),
            out_specs=(whole, rows, whole, PartitionSpec(None, AXIS)),
            check_vma=False,
        )
    lowered = jax.jit(function).lower(*jax.tree.unflatten(tree, leaves))
    return lowered.compile(compiler_options())


@cache
def compiler_options() -> dict[str, Any]:
    """The options for a CPU, if this XLA knows them."""
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS if jax.default_backend() == "cpu" else {}


class _Kernel(SALGibbs):
    """`SALGibbs` for `sal_mixture`, which needs no audit, with a stretch set at run time."""

    def __init__(self, layout: Layout, structure: Structure, stretch: Stretch) -> None:
        super().__init__(sal_mixture, moves=True, keep_latent=layout.keep_latent)
        self._layout, self._structure = layout, structure
        self._sweeps, self._draws = stretch.sweeps, stretch.draws
        self._axis_name = None if layout.mesh is None else AXIS

    def sample(self, state: SALGibbsState, model_args: Any, model_kwargs: Any) -> SALGibbsState:
        draw = partial(super().sample, model_args=model_args, model_kwargs=model_kwargs)
        return lax.cond(state.i < self._draws, draw, lambda same: same, state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Any:
        return self._kept

    def _read(self, model_args: Any, model_kwargs: Any) -> Reading:
        reading = super()._read(model_args, model_kwargs)
        target = replace(reading.target, has_missing_cells=self._layout.has_missing_cells)
        return reading._replace(target=target)


def _advance(
    layout: Layout,
    seed: Any,
    chain: Arrays,
    cells: Arrays,
    rows: Arrays,
    prior: Prior,
    stretch: Stretch,
) -> tuple[Arrays, Arrays, Arrays, Arrays]:
    """Returns the chain and its latent cells at the end, the draws, and the draws for each row.

    z and w are drawn afresh from the parameters, which is exact, so they never leave the program.
    """
    sites = {name: value for name, value in chain.items() if name not in Adaptation._fields} | cells
    latent = [name for name in ROW_LATENTS if name != "outlier" or "inflation" in chain]
    shapes = {name: value.shape for name, value in sites.items()}
    shapes |= dict.fromkeys(latent, rows["mask"].shape)
    structure = Structure(shapes, layout.covariance, ("labels",) * ("labels" in rows))
    kernel, key = (
        _Kernel(layout, structure, stretch),
        jax.random.wrap_key_data(seed, impl="threefry2x32"),
    )
    values = probe_values(structure) | sites
    values |= {name: values[name].astype(jnp.int32) for name in latent if name != "w"}
    state = kernel._state_at(values, key, stretch.warmup)

    mcmc = MCMC(kernel, num_warmup=0, num_samples=layout.draws, progress_bar=False)
    mcmc.post_warmup_state = state._replace(
        adaptation=Adaptation(*(chain[k] for k in Adaptation._fields))
    )
    variant = {"covariance": layout.covariance, "contaminated": "inflation" in chain}
    mcmc.run(key, prior=prior, extra_fields=("nearest", "counts"), **rows, **variant)

    end, draws = mcmc.last_state.z | mcmc.last_state.adaptation._asdict(), mcmc.get_samples()
    return (
        {name: end[name] for name in chain},
        {name: end[name] for name in cells},
        {name: draws[name] for name in chain if name in draws} | mcmc.get_extra_fields(),
        {name: draws[name] for name in latent if name in draws},
    )
