"""Labels as the library takes them, and the sparse weights of many labels."""

from collections.abc import Sized
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from . import _library as abi
from ._checks import as_numbers, refuse_gaps, refuse_inexact
from ._library import lib
from ._loan import Floats, Loan, canonical, csr, dense

MAX_DENSE_CLASSES = 4096


class LabelLists(list[Any]):
    """The labels of each row. The type tells lists of one length from a matrix of 0 and 1."""


def are_words(labels: Any) -> bool:
    labels = np.asarray(labels)
    kind = labels.dtype.kind
    return kind in "UT" or (kind == "O" and all(isinstance(word, str) for word in labels.flat))


def class_numbers(classes: NDArray[Any]) -> Floats:
    """The classes themselves if float64 holds them exactly, and otherwise their positions."""
    if all(isinstance(k, int | float) and float(k) == k for k in classes.tolist()):
        return classes.astype(np.float64)
    return np.arange(len(classes), dtype=np.float64)


def lend_labels(y: Any, data: abi.Data, loan: Loan) -> NDArray[Any] | None:
    """A classifier's labels. If they are words, returns the word that each number stands for."""
    ends, words = None, None
    if _are_lists(y):
        y, ends = list(chain.from_iterable(y)), np.cumsum([0, *map(len, y)])
    elif np.ndim(y) == 2 and np.shape(y)[1] > 1:  # one column is more likely a misshapen vector
        y, ends = _marked_columns(y)
    if ends is not None and len(ends) != data.rows + 1:
        raise ValueError(f"y must have {data.rows} rows, not {len(ends) - 1}")
    refuse_gaps("y", y)
    refuse_inexact(y)
    if are_words(y):
        words, y = np.unique(np.asarray(y), return_inverse=True)
    data.labels = loan.vector("y", y, data.rows if ends is None else ends[-1])
    data.label_offsets = None if ends is None else loan.address(ends, np.int64)
    return words


def _are_lists(y: Any) -> bool:
    if not isinstance(y, list) or not all(isinstance(row, Sized) for row in y):
        return False
    is_ragged = len({len(row) for row in y if not isinstance(row, str | bytes)}) > 1
    return is_ragged or isinstance(y, LabelLists)


def _marked_columns(y: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """A row's labels are the numbers of its columns that hold a 1."""
    y = canonical(sp.csr_matrix(y if sp.issparse(y) else as_numbers("y", y)))
    if not np.isin(y.data, (0, 1)).all():
        raise ValueError(f"a y of shape {y.shape} marks labels, and may hold only 0 and 1")
    if not y.data.all():
        y = y.copy()
        y.eliminate_zeros()
    return y.indices, y.indptr


def has_sparse_coef(handle: int | None) -> bool:
    is_multilabel = lib.sumopt_model_is_multilabel(handle)
    return bool(is_multilabel or lib.sumopt_model_classes(handle) > MAX_DENSE_CLASSES)


def sparse_coef(handle: int | None) -> Any:
    count = lib.sumopt_model_nonzeros(handle, None, None, None)
    (vectors, features), weights = np.empty((2, count), np.int32), np.empty(count)
    lib.sumopt_model_nonzeros(handle, *(a.ctypes.data for a in (vectors, features, weights)))
    shape = lib.sumopt_model_vectors(handle), lib.sumopt_model_features(handle)
    return csr((weights, (vectors, features)), shape)


def are_equal(coef: Any, other: Any) -> bool:
    if not sp.issparse(coef):
        return np.array_equal(coef, np.atleast_2d(dense(other)))
    return bool(coef.shape == np.shape(other) and not (coef != sp.csr_matrix(other)).nnz)
