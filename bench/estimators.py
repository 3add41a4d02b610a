"""The Python estimators that fit many models, against scikit-learn's."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.sparse as sp
import sumopt
from problems import Data, Floats
from report import Table, best_of, seconds
from scipy.signal import lfilter
from sklearn import linear_model

ALPHAS = np.logspace(-2, 4, 13)
ESTIMATORS: dict[str, tuple[str, dict[str, Any]]] = {
    "LassoCV": ("LassoCV", {}),
    "ElasticNetCV": ("ElasticNetCV", {}),
    "RidgeCV": ("RidgeCV", {"alphas": ALPHAS}),
    "RidgeCV, 5 folds": ("RidgeCV", {"alphas": ALPHAS, "cv": 5}),
    "LogisticRegressionCV": ("LogisticRegressionCV", {"scoring": "neg_log_loss"}),
}
REST = 0.15  # seconds, until the idle threads of the last fit have stopped spinning


def correlated(rows: int, columns: int) -> Floats:
    """Gaussian columns whose neighbours correlate at 0.6."""
    noise = np.random.default_rng(0).standard_normal((rows, columns))
    return np.ascontiguousarray(lfilter([0.8], [1, -0.6], noise))


def one_hot(rows: int, columns: int, levels: int) -> sp.csr_matrix:
    """A table of text columns, in each of which a few levels are common."""
    codes = (levels * np.random.default_rng(0).random((rows, columns)) ** 3).astype(int)
    indices, starts = codes + levels * np.arange(columns), columns * np.arange(rows + 1)
    return sp.csr_matrix((np.ones(codes.size), indices.ravel(), starts), (rows, columns * levels))


MATRICES: dict[str, Callable[[], Any]] = {
    "20,000 x 300": partial(correlated, 20000, 300),
    "300 x 3,000": partial(correlated, 300, 3000),
    "one-hot, 20,000 x 500": partial(one_hot, 20000, 10, 50),
}


def targets(x: Any, count: int) -> Floats:
    """Each from 30 features, with noise of half their spread."""
    random = np.random.default_rng(1)
    weights = np.zeros((x.shape[1], count))
    weights[random.choice(x.shape[1], 30, replace=False)] = random.standard_normal((30, count))
    scores: Floats = x @ weights
    scores += scores.std(axis=0) / 2 * random.standard_normal(scores.shape)
    return scores


def time_fit(model: Any, x: Any, y: Any) -> float:
    time.sleep(REST)
    return seconds(partial(model.fit, x, y))


def duel(name: str, settings: dict[str, Any], x: Any, y: Any) -> tuple[float, float, float, float]:
    """Our time, theirs, the ratio, and how far the two models' scores are apart."""
    models = [getattr(module, name)(**settings) for module in (sumopt, linear_model)]
    timers = [partial(time_fit, model, x, y) for model in models]
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = best_of(timers, 3)
    mine, other = (x @ model.coef_.T + model.intercept_ for model in models)
    return ours, theirs, theirs / ours, float((mine - other).std() / other.std())


def estimators(sets: list[Data]) -> None:
    """The sets are not used. Both sides keep their default tolerances and threads."""
    columns = "estimator", "data", "sumopt, s", "scikit-learn, s", "ratio", "scores differ by"
    table = Table("estimators", "Fitting many models, against scikit-learn", *columns)
    matrices = {shape: make() for shape, make in MATRICES.items()}
    for title, (name, settings) in ESTIMATORS.items():
        ratios = []
        for shape, x in matrices.items():
            y = targets(x, 1)[:, 0]
            row = duel(name, settings, x, y > np.median(y) if "Logistic" in name else y)
            table.add(title, shape, *row)
            ratios.append(row[2])
        table.add(title, "geometric mean", "", "", geometric_mean(ratios), "")
    for shape, x in matrices.items():
        table.add("Ridge, 10 targets", shape, *duel("Ridge", {}, x, targets(x, 10)))
