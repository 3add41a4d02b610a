"""Multi-label data, and the sparse weights of many labels."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _library as abi
from ._library import lib
from ._loan import Loan, canonical, dense

MAX_DENSE_CLASSES = 4096


def is_indicator(y: Any) -> bool:
    """A single column is more likely a vector of labels in the wrong shape."""
    return bool(np.ndim(y) == 2 and np.shape(y)[1] > 1)


def lend_indicator(y: Any, data: abi.Data, loan: Loan) -> None:
    """A row's labels are the numbers of its columns that hold a 1."""
    if np.shape(y)[0] != data.rows:
        raise ValueError(f"y must have {data.rows} rows, not shape {np.shape(y)}")
    y = canonical(sp.csr_matrix(y if sp.issparse(y) else np.asarray(y, np.float64)))
    if not np.isin(y.data, (0, 1)).all():
        raise ValueError(f"a y of shape {y.shape} marks labels, and may hold only 0 and 1")
    if not y.data.all():
        y = y.copy()
        y.eliminate_zeros()
    data.labels, data.label_offsets = loan.address(y.indices), loan.address(y.indptr, np.int64)


def has_sparse_coef(handle: int | None) -> bool:
    is_multilabel = lib.sumopt_model_is_multilabel(handle)
    return bool(is_multilabel or lib.sumopt_model_classes(handle) > MAX_DENSE_CLASSES)


def sparse_coef(handle: int | None) -> Any:
    count = lib.sumopt_model_nonzeros(handle, None, None, None)
    (vectors, features), weights = np.empty((2, count), np.int32), np.empty(count)
    lib.sumopt_model_nonzeros(handle, *(a.ctypes.data for a in (vectors, features, weights)))
    shape = lib.sumopt_model_vectors(handle), lib.sumopt_model_features(handle)
    return sp.csr_matrix((weights, (vectors, features)), shape)


def are_equal(coef: Any, other: Any) -> bool:
    if not sp.issparse(coef):
        return np.array_equal(coef, np.atleast_2d(dense(other)))
    return bool(coef.shape == np.shape(other) and not (coef != sp.csr_matrix(other)).nnz)
