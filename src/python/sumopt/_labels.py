"""Multi-label data, sparse weights and rankings."""

import ctypes as c
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from . import _library as abi
from ._library import call, lib
from ._loan import Floats, Loan, canonical

MAX_DENSE_CLASSES = 4096


def is_indicator(y: Any) -> bool:
    return bool(sp.issparse(y) or np.ndim(y) == 2)


def lend_indicator(y: Any, data: abi.Data, loan: Loan) -> None:
    """A row's labels are the numbers of its columns that hold a 1."""
    if np.ndim(y) != 2 or np.shape(y)[0] != data.rows:
        raise ValueError(f"y must have shape ({data.rows},) or ({data.rows}, labels), not {np.shape(y)}")
    y = canonical(sp.csr_matrix(y if sp.issparse(y) else np.asarray(y, np.float64)))
    if not np.isin(y.data, (0, 1)).all():
        raise ValueError(f"a y of shape {y.shape} is an indicator matrix, and may hold only 0 and 1")
    if not y.data.all():
        y = y.copy()
        y.eliminate_zeros()
    data.labels, data.label_offsets = loan.address(y.indices), loan.address(y.indptr, np.int64)


def has_sparse_coef(handle: int | None) -> bool:
    return bool(
        lib.sumopt_model_is_multilabel(handle) or lib.sumopt_model_classes(handle) > MAX_DENSE_CLASSES
    )


def sparse_coef(handle: int | None) -> Any:
    count = lib.sumopt_model_nonzeros(handle, None, None, None)
    (vectors, features), weights = np.empty((2, count), np.int32), np.empty(count)
    lib.sumopt_model_nonzeros(handle, *(a.ctypes.data for a in (vectors, features, weights)))
    shape = lib.sumopt_model_vectors(handle), lib.sumopt_model_features(handle)
    return sp.csr_matrix((weights, (vectors, features)), shape)


def rank(handle: int | None, data: abi.Data, k: int) -> tuple[NDArray[Any], Floats]:
    """The library's labels and scores of the k best for each row."""
    if not 1 <= k <= (classes := lib.sumopt_model_classes(handle)):
        raise ValueError(f"k must be between 1 and the model's {classes} classes, not {k}")
    labels, scores = np.empty((2, data.rows, k))
    call(lib.sumopt_predict_top, handle, c.byref(data), k, labels.ctypes.data, scores.ctypes.data)
    return labels, scores


def are_equal(coef: Any, other: Any) -> bool:
    if not sp.issparse(coef):
        return np.array_equal(coef, np.atleast_2d(other))
    return bool(coef.shape == np.shape(other) and not (coef != sp.csr_matrix(other)).nnz)
