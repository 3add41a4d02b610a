"""An mpi4py communicator, as the library's cluster. No exception may keep a rank from an all-reduce
that the others are waiting in."""

import ctypes as c
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from . import _library as abi
from ._monitor import CANCEL

# The number of tasks that a launcher has started, from the innermost launcher outwards.
_SIZES = (
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "SLURM_STEP_NUM_TASKS",
    "SLURM_NTASKS",
)


def _check_launcher(comm: Any) -> None:
    """A launcher that cannot talk to the MPI library starts each task as rank 0 of 1, and each
    would fit its own rows alone."""
    name = next((name for name in _SIZES if name in os.environ), "")
    tasks = os.environ.get(name, "")
    is_one_of_many = comm.Get_size() == 1 and tasks.isdecimal() and int(tasks) > 1
    if is_one_of_many and comm.Get_name() == "MPI_COMM_WORLD":
        raise RuntimeError(
            f"{name} is {tasks}, but MPI sees only 1 rank; start the job with the mpirun of this "
            "MPI library, or with srun --mpi=pmix or --mpi=pmi2"
        )


class Ranks:
    def __init__(self, comm: Any) -> None:
        _check_launcher(comm)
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
