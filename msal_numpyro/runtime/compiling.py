"""Get the program for a segment of a chain: from memory, from the cache, or from the compiler.

That happens in a thread, so that other work goes on meanwhile and Ctrl-C is heard.
"""

import ctypes
import secrets
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled

from msal_numpyro.numerics.fusing import fusing_allowed
from msal_numpyro.runtime import forking, program_cache
from msal_numpyro.sampler.chain import Chain, Draws, ProgramKey

# The sampler's loops are small, so splitting one among threads or handing it to a library costs
# more than it saves.
_CPU_OPTIONS: dict[str, str | bool] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    # XLA stops at vectors of 256 bits unless it is told otherwise. A processor without wider ones
    # is not affected.
    "xla_cpu_prefer_vector_width": 512,  # type: ignore[dict-item]
}
# Each program in memory holds a few megabytes, and a long-lived process must not grow for ever.
_MAX_PROGRAMS = 48

_programs: dict[tuple, Future[Compiled]] = {}
_lock = threading.Lock()
_tracing = threading.Lock()
# The compiler needs about 250 MB while it works, so a long table's two programs take turns.
_compiling = threading.Lock()
# Options whose names contain one of these govern only messages, JAX's own cache and the choice of a
# platform. All others are part of a program's cache key, including any that a later JAX adds.
_IRRELEVANT = (
    "_cache",
    "_log_",
    "_logging_",
    "_traceback",
    "_pprint_",
    "_dump_",
    "jax_platform",
)


@contextmanager
def jax_settings() -> Iterator[None]:
    """In this thread alone, compute in float64 and override the user's JAX debugging options.

    A proposal that will be rejected may hold NaN or infinity, which must not raise an error.

    The work is done on the CPU unless the user has named a device or a platform. JAX would choose
    any GPU that it finds, which is slower except on long tables.
    """
    settings = jax.config.values
    device = settings["jax_default_device"] or (None if settings["jax_platforms"] else "cpu")
    with (
        jax.default_device(device),
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.set_mesh(None),
    ):
        yield


def program(program_key: ProgramKey, mesh: Mesh | None, *arguments: object) -> Future[Compiled]:
    """Start to get `mixture_segment`, compiled for arguments like these, and return at once."""
    # The rows are on the user's default device or mesh, and the program must run where they are.
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=getattr(a, "sharding", None)),
        arguments,
    )
    leaves, tree = jax.tree.flatten(shapes)
    devices = list({d for leaf in leaves if leaf.sharding for d in leaf.sharding.device_set})
    forking.note_jax_use()
    # The compiler's thread does not see the options that the caller has set for its own thread.
    with ThreadPoolExecutor(1) as new_thread:
        options = new_thread.submit(jax_settings()(program_options)).result()
    key = program_key, mesh, tuple(leaves), tree, options
    with _lock:
        future = _programs.pop(key, None)
        if future is None or (future.done() and future.exception()):
            future = in_background(partial(_kept, program_key, mesh, shapes, devices))
        _programs[key] = future
        if len(_programs) > _MAX_PROGRAMS:
            del _programs[next(iter(_programs))]
    return future


@cache
def compiler_options() -> dict[str, str | bool]:
    """Return those of the options for a CPU that this XLA knows. Other devices ignore them."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def in_background(work: Callable[[], Compiled]) -> Future[Compiled]:
    """Start to compile in a thread of its own, and return at once."""
    future: Future[Compiled] = Future()

    def deliver() -> None:
        try:
            with jax_settings():
                code = work()
            _release_freed_memory()
            future.set_result(code)
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=deliver).start()
    return future


def traced(function: Callable[..., object], *arguments: object) -> Callable[[], Compiled]:
    """Trace a function of the sampler in this thread, and return the call that compiles it."""
    with _tracing, fusing_allowed():
        lowered = jax.jit(function).lower(*arguments)
    return lambda: lowered.compile(compiler_options())


def _kept(program_key: ProgramKey, mesh: Mesh | None, shapes: tuple, devices: list) -> Compiled:
    """Return the program from the cache, or compile it and keep it there."""
    platform = devices[0].platform
    if mesh is not None or platform != "cpu":
        return _compiled(program_key, mesh, shapes, platform)
    options = program_options()
    description = repr((program_key, shapes, _CPU_OPTIONS, options))
    # An entry that this JAX cannot load or store is no reason to fail.
    with suppress(Exception):
        if (entry := program_cache.read(description)) is not None:
            _register_lapack()
            return serialize_executable.deserialize_and_load(*entry, execution_devices=devices)
    code = _compiled(program_key, None, shapes, platform)
    with suppress(Exception):
        if program_options() == options:  # Another thread may have changed them meanwhile.
            program_cache.write(description, serialize_executable.serialize(code))
    return code


def _compiled(program_key: ProgramKey, mesh: Mesh | None, shapes: tuple, platform: str) -> Compiled:
    # This import waits until here, because a program from the cache needs no NumPyro.
    from msal_numpyro.sampler.segments import mixture_segment

    function: Any = partial(mixture_segment, program_key)
    if mesh is None and jax.config.values["jax_compilation_cache_dir"] and program_cache.folder():
        # A program loaded from JAX's persistent cache would be saved to ours without its machine
        # code. A unique name makes the look-up in JAX's cache fail, so that the program is
        # compiled.
        function.__name__ = f"segment_{secrets.token_hex(8)}"
    if mesh is not None:
        replicated = PartitionSpec()
        rows = PartitionSpec(program_key.axis_name)
        chain = Chain(replicated, replicated, rows)  # type: ignore[arg-type]
        by_row = PartitionSpec(None, program_key.axis_name)
        draws = Draws._make([*[replicated] * 4, by_row, replicated])
        specs = {
            "in_specs": (replicated, chain, rows, replicated, replicated, replicated),
            "out_specs": (chain, draws),
        }
        function = jax.shard_map(function, mesh=mesh, check_vma=False, **specs)  # type: ignore[call-overload]
    with _compiling, jax.default_device(platform):
        return traced(function, *shapes)()


def _release_freed_memory() -> None:
    """Return to the system the memory that the compiler has freed.

    GNU's C library would keep it for the compiler's threads, where the chains cannot use it.
    """
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


@cache
def _register_lapack() -> None:
    """Register LAPACK with XLA by lowering a Cholesky factorisation.

    Without this, a program loaded from the cache crashes.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))


def program_options() -> str:
    """Return the values that these options have in the calling thread, as text."""
    options = sorted(jax.config.values.items())
    return repr([item for item in options if not any(part in item[0] for part in _IRRELEVANT)])
