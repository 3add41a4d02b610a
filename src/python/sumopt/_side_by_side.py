"""Independent solves on one matrix, each on a thread of its own."""

import ctypes as c
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from . import _library as abi
from ._monitor import CANCEL
from ._warnings import HELD

_TEAM_EXPONENT = 2 / 3  # as in the library: T threads on one problem gain about T to this power
_UNPINNED = 3
_BLAS_LIMIT = threading.Lock()
T = TypeVar("T")


def default_threads() -> int:
    topology = abi.Topology(c.sizeof(abi.Topology))
    abi.call(abi.lib.sumopt_describe_topology, 1, _UNPINNED, c.byref(topology), None, 0)
    return int(topology.default_threads)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """After each product, BLAS's idle threads spin for a tenth of a second on the solves' cores.

    The limit is the whole process's, so of fits that overlap only the first sets and restores it.
    """
    if not _BLAS_LIMIT.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=min([most, *(blas["num_threads"] for blas in _blas().info())])):
            yield
    finally:
        _BLAS_LIMIT.release()


def pays_side_by_side(count: int, threads: int) -> bool:
    return threads > 1 and math.ceil(count / threads) * math.pow(threads, _TEAM_EXPONENT) <= count


@contextmanager
def side_by_side(solves: Sequence[Callable[..., T]], threads: int) -> Iterator[Iterator[T]]:
    """The results, in order. An exception, Ctrl-C included, stops the solves that are left."""
    cancel, held = threading.Event(), HELD.get()

    def join() -> None:
        CANCEL.set(cancel)
        HELD.set(held)

    pool = ThreadPoolExecutor(threads, initializer=join)
    try:
        yield pool.map(lambda solve: solve(threads=1), solves)
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
