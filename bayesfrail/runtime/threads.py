"""Sharing array work among the cores that a caller was given. NumPy and the kernels release the GIL."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import loky
from threadpoolctl import ThreadpoolController

_CORES = ContextVar("cores", default=1)


def available_cores() -> int:
    """Those that this process may use, a container's quota and `LOKY_MAX_CPU_COUNT` considered."""
    return int(loky.cpu_count())


@contextmanager
def using_cores(cores: int) -> Iterator[None]:
    token = _CORES.set(cores)
    try:
        yield
    finally:
        _CORES.reset(token)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More would spin beside the kernels for no gain, and make sums depend on their number."""
    with _thread_pools(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Finding them takes longer than a small task, so it is done again only after an import."""
    return ThreadpoolController()


def each[Item, Result](function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in order, whatever the number of cores: one, outside `using_cores`."""
    if min(_CORES.get(), len(items)) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(_CORES.get()) as pool:
        return list(pool.map(function, items))
