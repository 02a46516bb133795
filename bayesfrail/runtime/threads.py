"""Sharing array work among the cores that a caller was given. NumPy and the kernels release the GIL."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

_CORES = ContextVar("cores", default=1)


@contextmanager
def using_cores(cores: int) -> Iterator[None]:
    token = _CORES.set(cores)
    try:
        yield
    finally:
        _CORES.reset(token)


def each[Item, Result](function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results in order, whatever the number of cores: one, outside `using_cores`."""
    if min(_CORES.get(), len(items)) < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(_CORES.get())
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
