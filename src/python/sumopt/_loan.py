"""NumPy and SciPy arrays, lent to the library."""

import ctypes as c
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray
from sklearn import get_config

from . import _library as abi
from ._checks import as_numbers, convert, refuse_gaps, refuse_stale

Floats = NDArray[np.float64]


class Mapped:
    """Data that the library has mapped or read itself."""

    def _lend(self) -> abi.Data:
        raise NotImplementedError


class Loan:
    """Keeps alive the arrays that the library borrows."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def address(self, values: ArrayLike, dtype: DTypeLike = np.float64) -> int:
        self._arrays.append(np.require(values, dtype, ["C", "A"]))
        return self._arrays[-1].ctypes.data

    def vector(
        self, name: str, values: ArrayLike | None, length: int, dtype: DTypeLike = np.float64
    ) -> int | None:
        if values is None:
            return None
        if np.shape(values) != (length,):
            raise ValueError(f"{name} must have shape ({length},), not {np.shape(values)}")
        return self.address(as_numbers(name, values, dtype), dtype)

    def matrix(self, x: Any) -> abi.Data:
        if isinstance(x, Mapped):
            return x._lend()
        refuse_gaps("X", x)
        x = x.tocsr() if sp.issparse(x) else np.asarray(x)
        if x.ndim != 2 or x.dtype.kind == "c":
            raise ValueError(f"X must be a real matrix, not {x.dtype} of shape {x.shape}")
        is_single = x.dtype == np.float32
        dtype = np.float32 if is_single else np.float64
        data = abi.Data(c.sizeof(abi.Data), *x.shape, value_type=int(is_single))
        if not sp.issparse(x):
            data.values = self.address(convert("X", x, dtype), dtype)
            return data
        if x.indptr[-1] > min(len(x.indices), len(x.data)):
            raise ValueError("X.indptr points past the end of X.indices or X.data")
        data.offset_type = int(x.indptr.dtype == np.int32)
        data.offsets = self.address(x.indptr, np.int32 if data.offset_type else np.int64)
        data.indices = self.address(x.indices, np.int32)
        data.values = self.address(x.data, dtype)
        return data


def canonical(x: Any) -> Any:
    """The same matrix with sorted, distinct indices; the caller's is never changed."""
    refuse_stale(x)
    if sp.issparse(x) and not (x := x.tocsr()).has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    return x


def csr(*arguments: Any, **keywords: Any) -> Any:
    """A CSR matrix for the caller, of the type that scikit-learn is set to return."""
    is_array = get_config().get("sparse_interface") == "sparray"
    return (sp.csr_array if is_array else sp.csr_matrix)(*arguments, **keywords)


def dense(x: Any) -> Floats:
    return np.asarray(x.toarray() if sp.issparse(x) else x)
