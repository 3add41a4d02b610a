"""The library's reader of LIBSVM files."""

import ctypes as c
import os
import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from . import _library as abi
from ._library import call, lib


class _Dataset:
    """Frees the reader's memory when the last array over it is gone."""

    def __init__(self, handle: c.c_void_p) -> None:
        weakref.finalize(self, lib.sumopt_dataset_free, handle)

    def array(self, address: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
        memory: Any = (c.c_char * (count * np.dtype(dtype).itemsize)).from_address(address)
        memory.owner = self
        return np.frombuffer(memory, dtype)


def load_svmlight(
    path: str | os.PathLike[str],
    *,
    n_features: int | None = None,
    dtype: DTypeLike = np.float64,
    zero_based: bool | None = None,
    threads: int = 0,
) -> tuple[sp.csr_matrix, NDArray[Any]]:
    """Read an uncompressed LIBSVM file in parallel, as (X, y). Word labels give strings."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    source = abi.Source(c.sizeof(abi.Source), abi.encode_path(path), format=abi.LIBSVM_FORMAT)
    source.value_type, source.threads = int(np.dtype(dtype) == np.float32), threads
    source.zero_based = {None: 0, True: 1, False: -1}[zero_based]
    handle = c.c_void_p()
    call(lib.sumopt_read, c.byref(source), c.byref(handle))
    dataset, data = _Dataset(handle), lib.sumopt_dataset_data(handle).contents
    if n_features is not None and n_features < data.features:
        raise ValueError(f"n_features is {n_features}, but the file has {data.features}")

    offsets = dataset.array(data.offsets, data.rows + 1, np.int64)
    values = dataset.array(data.values, offsets[-1], dtype)
    indices = dataset.array(data.indices, offsets[-1], np.int32)
    x = sp.csr_matrix((values, indices, offsets), (data.rows, n_features or data.features))
    y = dataset.array(data.labels, data.rows, np.float64).copy()
    if lib.sumopt_schema_label(data.schema, 0):
        words = [lib.sumopt_schema_label(data.schema, k).decode() for k in range(int(y.max()) + 1)]
        return x, np.array(words)[y.astype(int)]
    return x, y
