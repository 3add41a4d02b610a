"""What the library's reader has read, as NumPy and SciPy views."""

import ctypes as c
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from io import BufferedIOBase
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import _library as abi
from ._labels import LabelLists
from ._library import call, lib
from ._loan import Floats, csr
from ._names import Origin, label_words


class Dataset:
    """Frees the reader's memory when the last array over it is gone."""

    def __init__(self, source: abi.Source, *, is_writable: bool = True) -> None:
        self.handle, self._is_writable = c.c_void_p(), is_writable
        # An exit handler or a daemon thread may still read the arrays.
        weakref.finalize(self, lib.sumopt_dataset_free, self.handle).atexit = False
        call(lib.sumopt_read, c.byref(source), c.byref(self.handle))
        self.data: abi.Data = lib.sumopt_dataset_data(self.handle).contents

    def _array(self, address: int | None, count: int, dtype: DTypeLike) -> NDArray[Any]:
        size = count * np.dtype(dtype).itemsize
        memory: Any = (c.c_char * size).from_address(address) if address else (c.c_char * 0)()
        memory.owner = self
        array = np.frombuffer(memory, dtype)
        array.flags.writeable = self._is_writable
        return array

    def column(self, address: int | None) -> Floats | None:
        return self._array(address, self.data.rows, np.float64) if address else None

    def labels(self) -> Any:
        """As strings if they are words; for multi-label data, a list of arrays."""
        if self.data.label_offsets:
            ends = self._array(self.data.label_offsets, self.data.rows + 1, np.int64)
            labels = self._array(self.data.labels, ends[-1], np.float64)
            return LabelLists(np.split(self._name(labels), ends[1:-1]))
        column = self.column(self.data.labels)
        return None if column is None else self._name(column)

    def _name(self, labels: Floats) -> NDArray[Any]:
        if (words := label_words(self.data.schema)) is None:
            return labels
        # A word that the model given to `convert --like` lacks is stored as -1.
        return np.asarray(np.append(words, "")[np.nan_to_num(labels, nan=-1).astype(int)])

    def matrix(self, features: int) -> Any:
        """An array, or a CSR matrix of that width which knows its file's `index_base`."""
        data, rows = self.data, self.data.rows
        dtype = np.float32 if data.value_type else np.float64
        if not data.offsets:
            return self._array(data.values, rows * data.features, dtype).reshape(
                rows, data.features
            )
        offsets = self._array(data.offsets, rows + 1, np.int64)
        count = offsets[-1]
        # SciPy's constructor would copy the indices, to give them the type of the offsets.
        x = csr((rows, features), dtype=dtype)
        x.indptr = offsets.astype(np.int32) if count < 2**31 else offsets
        x.indices = self._array(data.indices, count, np.int32)
        x.data = self._array(data.values, count, dtype)
        x.index_base = Origin.of_schema(data.schema).index_base
        return x


def read_stream(source: abi.Source, stream: BufferedIOBase) -> Dataset:
    """The reader runs on another thread, where no signal handler can raise inside its callback."""
    failures: list[Exception] = []
    cancel = threading.Event()

    def read(_: int, buffer: int, capacity: int, why: Any) -> int:
        why[0] = b"the stream has failed"
        try:
            room = (c.c_char * capacity).from_address(buffer)
            return -1 if cancel.is_set() else stream.readinto(room)
        except Exception as failure:
            failures.append(failure)
            return -1

    source.read = abi.ReadCallback(read)
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(Dataset, source).result()
        except OSError as error:
            if not failures:
                raise
            name = source.name.decode(errors="replace")
            raise type(error)(f"{name}: cannot read: {failures[0]}") from failures[0]
        finally:
            cancel.set()
