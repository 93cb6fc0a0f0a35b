"""Use all the cores, with one thread of BLAS for each."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from msal_numpyro.data.capacity import count_cores

_Value = TypeVar("_Value")
_blas_users: list[None] = []
_blas_lock = threading.Lock()
_blas_limit = ExitStack()


def in_threads(function: Callable[..., _Value], *arguments: Iterable[object]) -> Iterator[_Value]:
    """Map a function over the arguments on all cores, while this thread listens for Ctrl-C."""
    pool = ThreadPoolExecutor(count_cores())
    try:
        with one_blas_thread():
            running = [pool.submit(function, *each) for each in zip(*arguments, strict=True)]
            # A value is let go once it has been yielded, since it may be large.
            while running:
                yield waited_for(running.pop(0))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def waited_for(future: Future[_Value]) -> _Value:
    """Return its result after short waits, since Windows hears Ctrl-C only between them."""
    while not wait([future], timeout=0.2).done:
        pass
    return future.result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, since the work already uses all the cores.

    If several fits run at once, the limit is lifted when the last of them leaves this block.
    """
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users.append(None)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.pop()
            if not _blas_users:
                _blas_limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
