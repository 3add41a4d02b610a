"""Independent solves on one matrix, each on a thread of its own."""

import ctypes as c
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from . import _library as abi
from ._solve import CANCEL, Result

_TEAM_EXPONENT = 2 / 3  # as in the library: T threads on one problem gain about T to this power
_UNPINNED = 3


def default_threads() -> int:
    topology = abi.Topology(c.sizeof(abi.Topology))
    abi.call(abi.lib.sumopt_describe_topology, 1, _UNPINNED, c.byref(topology), None, 0)
    return int(topology.default_threads)


def pays_side_by_side(count: int, threads: int) -> bool:
    return threads > 1 and math.ceil(count / threads) * math.pow(threads, _TEAM_EXPONENT) <= count


def side_by_side(solves: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    """An exception, Ctrl-C included, stops the solves that are still running."""
    cancel = threading.Event()
    with ThreadPoolExecutor(threads, initializer=CANCEL.set, initargs=(cancel,)) as pool:
        try:
            return [future.result() for future in [pool.submit(solve) for solve in solves]]
        except BaseException:
            cancel.set()
            raise
