""".sumdata files, which are mapped and may be larger than memory."""

import ctypes as c
import os
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray

from . import _library as abi
from ._library import call, lib
from ._loan import Floats, Loan, Mapped, canonical
from ._svmlight import _Dataset


class MappedData(Mapped):
    """An open .sumdata file. Its arrays are read-only views of the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        with open(path, "rb") as file:
            if file.read(7) != b"\x89SUMDAT":
                raise ValueError(f"{os.fsdecode(path)}: this is no .sumdata file")
        source = abi.Source(c.sizeof(abi.Source), abi.encode_path(path), defer_checks=1)
        handle = c.c_void_p()
        call(lib.sumopt_read, c.byref(source), c.byref(handle))
        self._dataset, self._data = _Dataset(handle), lib.sumopt_dataset_data(handle).contents
        self.shape: tuple[int, int] = (self._data.rows, self._data.features)
        self.sample_weight: Floats | None = self._column(self._data.weights)
        self.offset: Floats | None = self._column(self._data.score_offsets)

    def _array(self, address: int, count: int, dtype: DTypeLike) -> NDArray[Any]:
        array = self._dataset.array(address, count, dtype)
        array.flags.writeable = False
        return array

    def _column(self, address: int | None) -> Floats | None:
        return self._array(address, self.shape[0], np.float64) if address else None

    def _lend(self) -> abi.Data:
        return abi.Data.from_buffer_copy(self._data)

    def _name(self, labels: Floats) -> NDArray[Any]:
        words: list[str] = []
        while (word := lib.sumopt_schema_label(self._data.schema, len(words))) is not None:
            words.append(word.decode())
        # A word that the model given to `convert --like` lacks is stored as -1.
        return (
            np.array([*words, ""])[np.nan_to_num(labels, nan=-1).astype(int)] if words else labels
        )

    @cached_property
    def y(self) -> Any:
        """The labels, as strings if they are words; for multi-label data, a list of arrays."""
        if self._data.label_offsets:
            ends = self._array(self._data.label_offsets, self.shape[0] + 1, np.int64)
            labels = self._array(self._data.labels, ends[-1], np.float64)
            return np.split(self._name(labels), ends[1:-1])
        column = self._column(self._data.labels)
        return None if column is None else self._name(column)

    @cached_property
    def X(self) -> Any:
        """An array or a CSR matrix. The first use reads the file once, to verify its checksums."""
        data, (rows, features) = self._data, self.shape
        call(lib.sumopt_data_verify, c.byref(data))
        dtype = np.float32 if data.value_type else np.float64
        if not data.offsets:
            return self._array(data.values, rows * features, dtype).reshape(self.shape)
        offsets = self._array(data.offsets, rows + 1, np.int64)
        count = offsets[-1]
        # SciPy's constructor would copy the indices, to give them the type of the offsets.
        x = sp.csr_matrix(self.shape, dtype=dtype)
        x.indptr = offsets.astype(np.int32) if count < 2**31 else offsets
        x.indices = self._array(data.indices, count, np.int32)
        x.data = self._array(data.values, count, dtype)
        return x


def load_sumdata(path: str | os.PathLike[str]) -> MappedData:
    """Map a file that `sumopt convert` or `save_sumdata` wrote.

    `solve` and `path` take the result in place of X, with its labels, weights and offsets unless
    others are given. Estimators take its `X` and `y`.
    """
    return MappedData(path)


def save_sumdata(
    path: str | os.PathLike[str],
    X: Any,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> None:
    """Write a dense or sparse matrix, and numeric labels. A failure leaves the old file whole."""
    loan = Loan()
    data = loan.matrix(canonical(X))
    data.labels = loan.vector("y", y, data.rows) or data.labels
    data.weights = loan.vector("sample_weight", sample_weight, data.rows) or data.weights
    data.score_offsets = loan.vector("offset", offset, data.rows) or data.score_offsets
    call(lib.sumopt_data_save, c.byref(data), abi.encode_path(path))
