"""The folds of a cross-validation, and least squares on them in few rows.

Least squares sees its rows only through the products of the columns of [X y]. So the Cholesky
factor of those can stand in for a tall matrix. Where each row is held out once, one pass sums the
products of every held-out set, and each fold adds up those of the others.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.lapack import dpstrf

from ._loan import Floats

_BLOCK = 1 << 18  # entries of X that are copied at a time
# Below this, the library's own pass for each fold takes about a millisecond.
_LEAST_ENTRIES = 1 << 17


class Fold(NamedTuple):
    weights: Floats  # of all rows, for training
    total: float
    test: NDArray[np.intp]


class Reduced(NamedTuple):
    """Rows whose mean squared residual, without an intercept, is that of a fold's rows."""

    x: Floats
    y: Floats  # a column for each target
    x_mean: Floats
    y_mean: Floats


class _Moments(NamedTuple):
    total: float
    mean: Floats  # 0 without an intercept
    products: Floats  # about the mean


_NOTHING = _Moments(0, np.zeros(0), np.zeros(0))


def _merge(a: _Moments, b: _Moments) -> _Moments:
    """Chan, Golub and LeVeque's update, in which no large mean cancels."""
    if not a.total or not b.total:
        return a if a.total else b
    total, step = a.total + b.total, b.mean - a.mean
    between = np.outer(step, step * (a.total * b.total / total))
    return _Moments(total, a.mean + step * (b.total / total), a.products + b.products + between)


def _held_out(x: Any, y: Floats, weights: Floats, has_intercept: bool, fold: Fold) -> _Moments:
    def of_block(at: NDArray[np.intp]) -> _Moments:
        z, own = np.concatenate([take_rows(x, at), y[at]], axis=1, dtype=np.float64), weights[at]
        mean = np.zeros(z.shape[1])
        if has_intercept:
            z -= (mean := own @ z / own.sum())
        if (own != 1).any():
            z *= np.sqrt(own)[:, None]
        return _Moments(float(own.sum()), mean, z.T @ z)

    rows, step = fold.test[weights[fold.test] > 0], max(2 * x.shape[1], _BLOCK // x.shape[1])
    blocks = (of_block(rows[first : first + step]) for first in range(0, len(rows), step))
    with np.errstate(over="ignore", invalid="ignore"):
        return reduce(_merge, blocks, _NOTHING)


def _factor(moments: _Moments, features: int) -> Reduced:
    """The columns are brought to one scale, so that pivoting drops only dependent ones."""
    scales = np.sqrt(np.diag(moments.products))
    divisors = np.where(scales > 0, scales, 1)
    factor, pivots, rank, _ = dpstrf(moments.products / np.outer(divisors, divisors))
    z = np.zeros((len(scales) + 1, len(scales)))  # the library takes it for tall, as X is
    z[:rank, pivots - 1] = np.triu(factor[:rank])
    z *= scales * np.sqrt(len(z) / moments.total)
    x, y = np.hsplit(z, [features])
    return Reduced(np.ascontiguousarray(x), y, *np.split(moments.mean, [features]))


def take_rows(x: Any, rows: NDArray[np.intp]) -> Any:
    """Without a copy if they are consecutive, as those of `KFold` are."""
    return x[rows[0] : rows[-1] + 1] if len(rows) and (np.diff(rows) == 1).all() else x[rows]


def _is_partition(folds: list[Fold], weights: Floats) -> bool:
    held_out = np.concatenate([fold.test for fold in folds])
    if len(held_out) != len(weights) or np.bincount(held_out).max() > 1:
        return False
    return all(
        not fold.weights[fold.test].any()
        and np.array_equal(np.delete(fold.weights, fold.test), np.delete(weights, fold.test))
        for fold in folds
    )


def reduce_folds(
    x: Any, y: Floats, weights: Floats | None, folds: list[Fold], has_intercept: bool, threads: int
) -> list[Reduced] | None:
    """None where it does not apply, or where the products would take more memory than X."""
    rows, features = x.shape
    if sp.issparse(x) or x.size < _LEAST_ENTRIES or 3 * len(folds) * (features + y.shape[1]) > rows:
        return None
    weights = np.ones(rows) if weights is None else weights
    if not _is_partition(folds, weights):
        return None
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(partial(_held_out, x, y, weights, has_intercept), folds))
    if not all(np.isfinite(part.products).all() for part in parts):
        return None  # the library will name the value that is too large
    before = accumulate(parts[:-1], _merge, initial=_NOTHING)
    after = reversed(list(accumulate(parts[:0:-1], _merge, initial=_NOTHING)))
    return [_factor(_merge(a, b), features) for a, b in zip(before, after, strict=True)]
