"""Independent solves on one matrix, each on a thread of its own."""

import ctypes as c
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from . import _library as abi
from ._monitor import CANCEL

_TEAM_EXPONENT = 2 / 3  # as in the library: T threads on one problem gain about T to this power
_UNPINNED = 3
T = TypeVar("T")


def default_threads() -> int:
    topology = abi.Topology(c.sizeof(abi.Topology))
    abi.call(abi.lib.sumopt_describe_topology, 1, _UNPINNED, c.byref(topology), None, 0)
    return int(topology.default_threads)


def pays_side_by_side(count: int, threads: int) -> bool:
    return threads > 1 and math.ceil(count / threads) * math.pow(threads, _TEAM_EXPONENT) <= count


@contextmanager
def side_by_side(solves: Sequence[Callable[..., T]], threads: int) -> Iterator[Iterator[T]]:
    """The results, in order. An exception, Ctrl-C included, stops the solves that are left."""
    cancel = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=CANCEL.set, initargs=(cancel,))
    try:
        yield pool.map(lambda solve: solve(threads=1), solves)
    finally:
        cancel.set()
        pool.shutdown(cancel_futures=True)
