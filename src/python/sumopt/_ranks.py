"""An mpi4py communicator, as the library's cluster. No exception may keep a rank from an all-reduce
that the others are waiting in."""

import ctypes as c
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from . import _library as abi
from ._monitor import CANCEL


class Ranks:
    def __init__(self, comm: Any) -> None:
        self._raised: list[BaseException] = []
        raised = self._raised

        def all_reduce(_: int, address: Any, count: int) -> int:
            try:
                values = np.ctypeslib.as_array(address, (count,))
                comm.Allreduce(values.copy(), values)
            except BaseException as exception:
                raised.append(exception)
                return 1
            return 0

        callback = abi.AllReduceCallback(all_reduce)
        self.cluster = abi.Cluster(
            c.sizeof(abi.Cluster), comm.Get_rank(), comm.Get_size(), callback
        )

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """An exception before the library's call ends the calls of the other ranks too."""
        try:
            yield
        except Exception as exception:
            message = str(exception).encode()[: abi.Error.message.size - 1]
            error = abi.Error(abi.ERROR_DATA, message)
            abi.lib.sumopt_cluster_agree(c.byref(self.cluster), error.code, c.byref(error))
            raise

    @contextmanager
    def solving(self) -> Iterator[None]:
        """An exception from a signal handler stops all ranks, and is raised only then."""
        is_main = threading.current_thread() is threading.main_thread()
        found = {number: signal.getsignal(number) for number in signal.valid_signals()}
        handlers: dict[int, Any] = {
            n: handler for n, handler in found.items() if is_main and callable(handler)
        }
        cancel = CANCEL.get() or threading.Event()

        def defer(number: int, frame: FrameType | None) -> None:
            try:
                handlers[number](number, frame)
            except BaseException as exception:
                self._raised.append(exception)
                cancel.set()

        token = CANCEL.set(cancel)
        for number in handlers:
            signal.signal(number, defer)
        try:
            yield
        finally:
            CANCEL.reset(token)
            for number, handler in handlers.items():
                signal.signal(number, handler)
            if self._raised:
                raise self._raised[0]
