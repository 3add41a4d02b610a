"""scikit-learn's linear models, as calls to `solve`.

All differ from scikit-learn's in the same ways. The intercept is never penalized. `tol` is a
relative duality gap, `max_iter` counts epochs (None: automatic), and `random_state=None` is a fixed
seed. `method`, `mode` and `n_jobs` choose the solver and its threads (None: the cores that pay).
Parameters that only tune scikit-learn's own solvers are accepted and have no effect. After `fit`,
`dual_gap_` bounds the distance from the optimum of the mean-loss objective, and is NaN without a
penalty.
"""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ._side_by_side import default_threads, pays_side_by_side, side_by_side
from ._solve import Floats, Result, probabilities, solve

_DTYPES = [np.float64, np.float32]


def _number(name: str, value: Any, most: float = np.inf, *, positive: bool = False) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) <= most or (positive and value == 0):
        low = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be {low} and at most {most}, not {value!r}")
    return float(value)


def _pick(name: str, value: Any, choices: dict[Any, Any]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}")
    return choices[value]


@dataclass(eq=False, repr=False, kw_only=True)
class _Linear(BaseEstimator):
    fit_intercept: bool = True
    tol: float = 1e-6
    max_iter: int | None = None
    warm_start: bool = False
    random_state: Any = None
    method: str = "auto"
    mode: str = "auto"
    n_jobs: int | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _objective(self, total_weight: float) -> dict[str, Any]:
        """The loss and the penalties, for the mean over rows of that total weight."""
        raise NotImplementedError

    def _check_training_data(self, X: Any, y: Any, **checks: Any) -> tuple[Any, NDArray[Any]]:
        # The library checks the values in a pass that it makes anyway.
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=_DTYPES, ensure_all_finite=False, **checks
        )
        return X, y

    def _check_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=_DTYPES, reset=False)

    def _solve_each(
        self, X: Any, problems: list[tuple[Any, Any]], weights: Floats | None
    ) -> list[Result]:
        """One result for each target and start; side by side if there are enough for the cores."""
        seeds = [self._draw_seed() for _ in problems]
        threads = 1 if len(problems) == 1 else default_threads()
        if self.n_jobs is not None:
            threads = min(threads, effective_n_jobs(self.n_jobs))
        calls = [
            partial(self._solve, X, y, weights, start, seed=seed)
            for (y, start), seed in zip(problems, seeds, strict=True)
        ]
        if self.mode != "auto" or not pays_side_by_side(len(calls), threads):
            return [call() for call in calls]
        return side_by_side([partial(call, threads=1) for call in calls], threads)

    def _draw_seed(self) -> int | None:
        state = self.random_state
        return None if state is None else int(check_random_state(state).randint(2**31))

    def _solve(self, X: Any, y: Any, weights: Floats | None, start: Any, **more: Any) -> Result:
        total = X.shape[0] if weights is None else float(weights.sum())
        if total <= 0:
            raise ValueError("the sample weights are all zero, or some are negative")
        more.setdefault("threads", None if self.n_jobs is None else effective_n_jobs(self.n_jobs))
        if "seed" not in more:
            more["seed"] = self._draw_seed()
        return solve(
            X,
            y,
            sample_weight=weights,
            warm_start=start,
            intercept=bool(self.fit_intercept),
            tol=self.tol,
            max_epochs=self.max_iter,
            method=self.method,
            mode=self.mode,
            **more,
            **self._objective(total),
        )

    def _store(self, results: list[Result]) -> None:
        self.coef_: Floats = np.vstack([r.coef for r in results])
        self.intercept_: Any = np.concatenate([r.intercept for r in results])
        self.dual_gap_ = sum(np.nan if r.gap is None else r.gap for r in results)
        self.solve_seconds_ = sum(r.solve_seconds for r in results)
        self.n_iter_: Any = max(1, *(r.epochs for r in results))

    def _scores(self, X: Any) -> Floats:
        return np.asarray(self._check_rows(X) @ self.coef_.T + self.intercept_)


def _row_weights(sample_weight: Any, rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        return np.full(rows, float(sample_weight))
    weights: Floats = check_array(sample_weight, ensure_2d=False, dtype=np.float64)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), not {weights.shape}")
    return weights


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, _Linear):
    C: float = 1.0
    class_weight: Any = None
    dual: Any = "auto"
    intercept_scaling: float = 1
    verbose: int = 0

    def _weigh_classes(self, codes: NDArray[Any], weights: Floats | None) -> Floats | None:
        if self.class_weight is None:
            return weights
        factors = compute_class_weight(
            self.class_weight, classes=self.classes_, y=self.classes_[codes], sample_weight=weights
        )
        return np.asarray(factors[codes] * (1 if weights is None else weights))

    def _penalties(self, total_weight: float, l1_ratio: float) -> dict[str, float]:
        strength = 1 / (_number("C", self.C, positive=True) * total_weight)
        return {"l1": l1_ratio * strength, "l2": (1 - l1_ratio) * strength}

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. A class whose rows all have weight 0 is left out of `classes_`."""
        X, labels = self._check_training_data(X, y)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        weights = self._weigh_classes(codes, _row_weights(sample_weight, len(codes)))
        is_warm = self.warm_start and hasattr(self, "coef_")
        start = (self.coef_, self.intercept_) if is_warm else None
        result = self._solve(X, codes, weights, start)
        self.classes_ = self.classes_[np.asarray(result.classes, dtype=int)]
        self._store([result])
        return self

    def decision_function(self, X: Any) -> Floats:
        scores = self._scores(X)
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        scores = self.decision_function(X)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[best])


@dataclass(eq=False, repr=False)
class LogisticRegression(_Classifier):
    """C * sum of log losses + the penalty; multinomial with more than two classes."""

    penalty: str | None = "auto"
    _: KW_ONLY
    l1_ratio: float | None = 0.0
    solver: str | None = None

    def _objective(self, total_weight: float) -> dict[str, Any]:
        ratio = _number("l1_ratio", self.l1_ratio or 0, 1)
        ratios = {"auto": ratio, "elasticnet": ratio, "l1": 1, "l2": 0, None: 0}
        penalties = self._penalties(total_weight, _pick("penalty", self.penalty, ratios))
        loss = "multinomial" if len(self.classes_) > 2 else "logistic"
        return {"loss": loss, **(penalties if self.penalty else {"l2": 0})}

    def _store(self, results: list[Result]) -> None:
        super()._store(results)
        self.n_iter_ = np.array([self.n_iter_])
        if len(self.intercept_) > 1:  # only their differences are determined
            self.intercept_ -= self.intercept_.mean()

    def predict_proba(self, X: Any) -> Floats:
        X = self._check_rows(X)
        loss = "multinomial" if len(self.coef_) > 1 else "logistic"
        return probabilities(loss, self.coef_, self.intercept_, X)

    def predict_log_proba(self, X: Any) -> Floats:
        return np.log(self.predict_proba(X))


@dataclass(eq=False, repr=False)
class LinearSVC(_Classifier):
    """C * sum of hinge losses + the penalty. A class's weight counts against every other class."""

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    multi_class: str = "ovr"

    def _objective(self, total_weight: float) -> dict[str, Any]:
        loss = _pick("loss", self.loss, {"hinge": "hinge", "squared_hinge": "squared-hinge"})
        ratio = _pick("penalty", self.penalty, {"l1": 1, "l2": 0})
        if not _pick("multi_class", self.multi_class, {"ovr": False, "crammer_singer": True}):
            return {"loss": loss, **self._penalties(total_weight, ratio)}
        if len(self.classes_) > 2:
            return {"loss": "crammer-singer", **self._penalties(total_weight, 0)}
        # With two classes it is the hinge loss of the difference of the two vectors.
        return {"loss": "hinge", **self._penalties(2 * total_weight, 0)}


@dataclass(eq=False, repr=False, kw_only=True)
class _Regressor(RegressorMixin, _Linear):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not isinstance(self, LinearSVR)
        return tags

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model: one for each column, if `y` is a matrix."""
        many = self.__sklearn_tags__().target_tags.multi_output
        X, targets = self._check_training_data(X, y, y_numeric=True, multi_output=many)
        weights = _row_weights(sample_weight, len(targets))
        columns = targets.reshape(len(targets), -1).T
        starts: list[Any] = [None] * len(columns)
        if self.warm_start and hasattr(self, "coef_"):
            starts = list(zip(np.atleast_2d(self.coef_), np.ravel(self.intercept_), strict=True))
        self._store(self._solve_each(X, list(zip(columns, starts, strict=True)), weights))
        if len(columns) == 1:
            self.coef_ = self.coef_[0]
        if many and targets.ndim == 1:
            self.intercept_ = float(self.intercept_[0])
        return self

    def predict(self, X: Any) -> Floats:
        return self._scores(X)


@dataclass(eq=False, repr=False, kw_only=True)
class LinearSVR(_Regressor):
    """C * sum of epsilon-insensitive losses + |w|^2 / 2."""

    epsilon: float = 0.0
    C: float = 1.0
    loss: str = "epsilon_insensitive"
    dual: Any = "auto"
    intercept_scaling: float = 1.0
    verbose: int = 0

    def _objective(self, total_weight: float) -> dict[str, Any]:
        names = ("epsilon_insensitive", "squared_epsilon_insensitive")
        loss = _pick("loss", self.loss, {name: name.replace("_", "-") for name in names})
        return {"loss": loss, "epsilon": self.epsilon, "C": _number("C", self.C, positive=True)}


@dataclass(eq=False, repr=False)
class _LeastSquares(_Regressor):
    alpha: float = 1.0
    _: KW_ONLY
    positive: bool = False
    copy_X: bool = True

    def _squared(self, l1: float, l2: float) -> dict[str, Any]:
        alpha = _number("alpha", self.alpha)
        return {"loss": "squared", "l1": alpha * l1, "l2": alpha * l2, "nonnegative": self.positive}


@dataclass(eq=False, repr=False, kw_only=True)
class Ridge(_LeastSquares):
    """|y - Xw|^2 + alpha |w|^2."""

    solver: str | None = None

    def _objective(self, total_weight: float) -> dict[str, Any]:
        return self._squared(0, 1 / total_weight)


@dataclass(eq=False, repr=False, kw_only=True)
class Lasso(_LeastSquares):
    """|y - Xw|^2 / (2n) + alpha |w|_1."""

    precompute: Any = False
    selection: str = "cyclic"

    def _objective(self, total_weight: float) -> dict[str, Any]:
        return self._squared(1, 0)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_LeastSquares):
    """|y - Xw|^2 / (2n) + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2)."""

    l1_ratio: float = 0.5
    precompute: Any = False
    selection: str = "cyclic"

    def _objective(self, total_weight: float) -> dict[str, Any]:
        ratio = _number("l1_ratio", self.l1_ratio, 1)
        return self._squared(ratio, 1 - ratio)
