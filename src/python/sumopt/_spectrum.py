"""What least squares needs an eigendecomposition for: leave-one-out errors, and the least norm.

Z is X with its columns centred, if there is an intercept, and each row times the root of its
weight. Of Z'Z and ZZ', the smaller is decomposed.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._loan import Floats, dense
from ._solve import Result

_BLOCK = 1 << 19  # entries of X that are copied at a time
_EPSILON = float(np.finfo(np.float64).eps)
# The least norm is worth a decomposition of a second or two.
_MAX_ORDER = 2000
# Rounding errors that no row sees are amplified by curvature / l2. Below this, they show.
_WEAK_L2 = 1e-6
# A direction that no row sees changes the scores by less than this part of their size.
_UNSEEN = 1e-9
_FINISHED = "converged", "unproved", "stalled"


# From the position of an alpha for each target, to the weights and the intercepts.
Fits = Callable[[Any], tuple[Floats, Floats]]


class _Design:
    """Z, without centring a sparse matrix or copying a tall one."""

    def __init__(self, x: Any, weights: Floats | None, has_intercept: bool) -> None:
        self.x, (self.rows, self.columns) = x, x.shape
        self.weights = np.ones(self.rows) if weights is None else weights
        self.roots, self.total = np.sqrt(self.weights), float(self.weights.sum())
        self.has_intercept = has_intercept
        self.is_tall = np.count_nonzero(self.weights) > self.columns + has_intercept
        # Subtracting a row removes a large mean, and makes a constant column exactly 0.
        self.shift = np.zeros(self.columns)
        if has_intercept and not sp.issparse(x):
            self.shift += x[self.weights.argmax()]
        self.mean = np.zeros(self.columns)  # of the shifted rows
        if has_intercept:
            self.mean += sum(self.weights[at] @ x for at, x in self.blocks()) / self.total

    def shifted(self, rows: slice) -> Any:
        x = self.x[rows]
        return sp.csr_array(x, dtype=np.float64) if sp.issparse(x) else x - self.shift

    def blocks(self, *, become_dense: bool = False) -> Iterator[tuple[slice, Any]]:
        entries = self.rows * self.columns if become_dense else self.x.size
        step = max(min(self.rows, self.columns), _BLOCK * self.rows // max(1, entries))
        for first in range(0, self.rows, step):
            yield (rows := slice(first, first + step)), self.shifted(rows)

    def scores(self, w: Floats) -> Floats:
        """Of the centred rows, without their weights."""
        return np.concatenate([x @ w - self.mean @ w for _, x in self.blocks()])

    def combine(self, u: Floats) -> Floats:
        """The centred rows, summed with the factors in each column of u."""
        sums = sum(x.T @ u[at] for at, x in self.blocks())
        return np.asarray(sums - np.outer(self.mean, u.sum(axis=0)))

    def covariance(self) -> Floats:
        """Z'Z"""
        result: Floats = -self.total * np.outer(self.mean, self.mean)
        for at, x in self.blocks():
            z = x * self.roots[at, None]
            result += dense(z.T @ z)
        return result

    def kernel(self) -> Floats:
        """The inner products of the centred rows, without their weights."""
        x = self.shifted(slice(None))
        products, along = dense(x @ x.T), x @ self.mean
        return np.asarray(products - along - along[:, None] + self.mean @ self.mean)

    def decompose(self, kernel: Floats) -> tuple[Floats, Floats]:
        """ZZ' on the rows that have weight, less the direction that the intercept takes."""
        roots = self.roots[kept := self.weights > 0]
        gram = kernel[np.ix_(kept, kept)] * np.outer(roots, roots)
        if self.has_intercept:  # its eigenvalue, which is 0, becomes the largest
            gram += np.outer(roots, roots) * ((2 * np.trace(gram) or 1) / self.total)
        values, vectors = np.linalg.eigh(gram)
        count = len(roots) - self.has_intercept
        return np.maximum(0, values[:count]), vectors[:, :count]


def leave_one_out(
    x: Any, y: Floats, weights: Floats | None, has_intercept: bool, alphas: Floats
) -> tuple[Floats, Fits]:
    """Ridge regression's residual on each row when fitted without it, by row, target and alpha.

    It is the row's residual in the whole fit, over 1 - h, for its leverage h.
    """
    design = _Design(x, weights, has_intercept)
    mean = has_intercept * design.weights @ y / design.total
    leave_out = _leave_out_of_tall if design.is_tall else _leave_out_of_wide
    residuals, solutions = leave_out(design, y - mean, alphas)

    def fits(chosen: Any) -> tuple[Floats, Floats]:
        w = solutions[:, np.arange(len(chosen)), chosen]
        w = w if design.is_tall else design.combine(w)
        return w.T, mean - (design.shift + design.mean) @ w

    return residuals, fits


def _leave_out_of_tall(design: _Design, y: Floats, alphas: Floats) -> tuple[Floats, Floats]:
    """The residuals, and the weights."""
    values, vectors = np.linalg.eigh(design.covariance())
    inverses = 1 / (np.maximum(0, values)[:, None] + alphas)
    moments = vectors.T @ design.combine(design.weights[:, None] * y)
    coefs = moments[:, :, None] * inverses[:, None]  # in the basis of the eigenvectors
    residuals, centre = np.empty((*y.shape, len(alphas))), design.mean @ vectors
    for at, x in design.blocks(become_dense=True):
        rotated = x @ vectors
        rotated -= centre
        residuals[at] = y[at, :, None] - np.tensordot(rotated, coefs, 1)
        leverages = np.square(rotated, out=rotated) @ inverses + design.has_intercept / design.total
        residuals[at] /= 1 - (leverages * design.weights[at, None])[:, None]
    return residuals, np.tensordot(vectors, coefs, 1)


def _leave_out_of_wide(design: _Design, y: Floats, alphas: Floats) -> tuple[Floats, Floats]:
    """The residuals, and the rows' factors in the weights.

    With G = ZZ' + alpha I, a residual is a dual variable over its entry on the diagonal of G^-1.
    """
    kernel, kept = design.kernel(), design.weights > 0
    values, vectors = design.decompose(kernel)
    inverses, roots = 1 / (values[:, None] + alphas), design.roots[kept, None]
    duals = np.tensordot(
        vectors, (vectors.T @ (roots * y[kept]))[:, :, None] * inverses[:, None], 1
    )
    residuals = np.empty((*y.shape, len(alphas)))
    residuals[kept] = duals / (roots * (vectors**2 @ inverses))[:, None]
    factors = np.zeros_like(residuals)
    factors[kept] = roots[:, None] * duals
    residuals[~kept] = y[~kept, :, None] - np.tensordot(kernel[~kept], factors, 1)
    return residuals, factors


def shortest(
    results: list[Result], x: Any, weights: Floats | None, has_intercept: bool
) -> dict[int, tuple[Floats, Floats]]:
    """By position in `results`, each w without the part that no row sees, and its intercept.

    Only for finished solves whose penalty is too weak to have removed that part.
    """
    rows, columns = x.shape
    if min(rows, columns) > _MAX_ORDER:
        return {}
    chosen = [k for k, r in enumerate(results) if r.l1 == 0 and r.status in _FINISHED]
    weak = 0.0
    if chosen and rows <= columns:
        entries = x.data if sp.issparse(x) else x.ravel(order="K")
        weak = _WEAK_L2 * float(entries @ entries) / rows**2
    if not (chosen := [k for k in chosen if results[k].l2 <= weak]):
        return {}
    design = _Design(x, weights, has_intercept)
    w = np.column_stack([results[k].coef[0] for k in chosen])
    unseen = _unseen_part(design, w) if rows > columns else w - _seen_part(design, w)
    if not unseen.any():
        return {}
    # Columns that are only nearly collinear must keep their weights.
    change, size = (design.weights @ design.scores(v) ** 2 for v in (unseen, w))
    return {
        k: (results[k].coef - part, results[k].intercept + (design.shift + design.mean) @ part)
        for k, part, is_unseen in zip(chosen, unseen.T, change <= _UNSEEN**2 * size, strict=True)
        if is_unseen
    }


def _unseen_part(design: _Design, w: Floats) -> Floats:
    """The null space is found with the columns at one scale, so that a small one is not in it."""
    covariance = design.covariance()
    scales = np.sqrt(np.diag(covariance) + design.total * design.mean**2)
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    noise = _EPSILON * (design.columns + np.sqrt(design.rows)) * max(1, values[-1])
    basis = np.linalg.qr(vectors[:, values <= noise] / scales[:, None])[0]
    return np.asarray(basis @ (basis.T @ w))


def _seen_part(design: _Design, w: Floats) -> Floats:
    """Z' (ZZ')^+ Z w"""
    values, vectors = design.decompose(design.kernel())
    is_seen = values > _EPSILON * design.columns * values.max(initial=0)
    basis = np.zeros((design.rows, np.count_nonzero(is_seen)))
    basis[design.weights > 0] = vectors[:, is_seen] / np.sqrt(values[is_seen])
    basis *= design.roots[:, None]
    return design.combine(basis @ (basis.T @ design.scores(w)))
