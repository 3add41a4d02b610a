"""scikit-learn's `enet_path` and `lasso_path`, which its estimators offer as `path`."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_X_y

from ._base import number, numbers, row_weights, total_weight
from ._checks import refuse_gaps
from ._loan import Floats
from ._solve import path

ALPHAS = 100  # scikit-learn's default
_LEAST_ALPHA = 1e-15  # the whole grid, where no feature helps
_WITHOUT_EFFECT = (
    *("precompute", "Xy", "copy_X", "verbose", "check_input", "selection", "random_state"),
    "do_screening",
)


def grid_size(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a sequence, or a count of at least 1, not {value!r}")
    return int(value)


def alpha_grids(
    alphas: Any, n_alphas: Any, eps: Any, ratios: Floats, steepest: Callable[[], float]
) -> Floats:
    """For each l1_ratio, from the least alpha that zeroes every weight; `steepest` gives its l1."""
    if np.ndim(alphas):
        return np.tile(-np.sort(-numbers("alphas", alphas)), (len(ratios), 1))
    count = n_alphas if isinstance(n_alphas, Integral) else alphas
    count = grid_size("alphas", ALPHAS if count in (None, "warn") else count)
    if not ratios.all():
        raise ValueError("with l1_ratio=0 no alpha zeroes the weights: list the alphas")
    if (l1 := steepest()) <= _LEAST_ALPHA:
        return np.full((len(ratios), count), _LEAST_ALPHA)
    return np.geomspace(l1 / ratios, number("eps", eps, positive=True) * l1 / ratios, count, axis=1)


def enet_path(
    X: Any,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: Any = ALPHAS,
    n_alphas: Any = None,
    coef_init: ArrayLike | None = None,
    return_n_iter: bool = False,
    positive: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    **settings: Any,
) -> tuple[Any, ...]:
    """The alphas, the weights by feature and alpha, and the gaps. There is no intercept.

    `settings` are further keywords of `path`, such as `sample_weight`.
    """
    refuse_gaps("X", X)
    refuse_gaps("y", y)
    x, targets = check_X_y(X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
    ratio = number("l1_ratio", l1_ratio, 1)
    weights = row_weights(settings.get("sample_weight"), len(targets))

    def steepest() -> float:
        pulls = targets if weights is None else targets * weights
        slopes = pulls @ x / total_weight(weights, len(targets))
        return float(np.max(slopes if positive else abs(slopes)))

    (grid,) = alpha_grids(alphas, n_alphas, eps, np.array([ratio]), steepest)
    settings = {name: value for name, value in settings.items() if name not in _WITHOUT_EFFECT}
    settings |= {"loss": "squared", "intercept": False, "nonnegative": positive, "tol": tol}
    settings |= {"max_epochs": max_iter, "sample_weight": weights}
    if coef_init is not None:
        settings["warm_start"] = coef_init, 0
    points = path(X, targets, l1=grid * ratio, l2=grid * (1 - ratio), **settings)
    coefs = np.column_stack([point.coef[0] for point in points])
    gaps = np.array([point.gap for point in points], dtype=np.float64)
    return grid, coefs, gaps, *([[point.epochs for point in points]] if return_n_iter else [])


def lasso_path(X: Any, y: ArrayLike, **settings: Any) -> tuple[Any, ...]:
    """`enet_path` with the L1 term alone."""
    return enet_path(X, y, l1_ratio=1, **settings)
