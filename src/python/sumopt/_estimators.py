"""scikit-learn's linear models, as calls to `solve`.

All differ from scikit-learn's in the same ways. The intercept is never penalized. `tol` is a
relative duality gap, `max_iter` counts epochs (None: automatic), and `random_state=None` is a fixed
seed. `method`, `mode` and `n_jobs` choose the solver and its threads (None: the cores that pay).
Parameters that only tune scikit-learn's own solvers are accepted and have no effect. After `fit`,
`dual_gap_` bounds the distance from the optimum of the mean-loss objective, and is NaN where no
proof exists. `lower` and `upper` bound the weights, and `groups` makes an L1 term the group lasso.
"""

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.metadata_routing import UNUSED

from ._base import (
    Classifier,
    Grouped,
    Linear,
    Logistic,
    number,
    numbers,
    pick,
    row_weights,
    total_weight,
)
from ._labels import class_numbers
from ._lasso_path import enet_path
from ._loan import Floats, csr, dense
from ._model import count_vectors
from ._solve import Result, least_norm, solve

# The least norm is worth a factorization of about a second.
_MAX_ORDER = 2000
# Rounding errors that no row sees are amplified by curvature / l2. Below this, they show.
_WEAK_L2 = 1e-6


def elastic_net(alpha: Any, l1_ratio: Any) -> dict[str, float]:
    strength, ratio = number("alpha", alpha), number("l1_ratio", l1_ratio, 1)
    return {"l1": strength * ratio, "l2": strength * (1 - ratio)}


@dataclass(eq=False, repr=False, kw_only=True)
class _WithC(Classifier):
    """A class whose rows all have weight 0 is left out of `classes_`."""

    C: float = 1.0
    warm_start: bool = False

    def _objective(self, total: float) -> dict[str, Any]:
        """The loss and the penalties, for the mean over rows of that total weight."""
        raise NotImplementedError

    def _penalties(self, total: float, l1_ratio: float) -> dict[str, float]:
        strength = 1 / (number("C", self.C, positive=True) * total)
        return {"l1": l1_ratio * strength, "l2": (1 - l1_ratio) * strength}

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        X, labels = self._check_training_data(X, y, sample_weight)
        codes = self._encode(labels)
        weights = self._weigh_classes(codes, row_weights(sample_weight, len(codes)))
        problem = self._objective(total_weight(weights, len(codes)))
        if self.warm_start:
            classes = max(2, int(np.count_nonzero(np.bincount(codes, weights))))
            problem["warm_start"] = self._start(count_vectors(problem["loss"], classes))
        known = class_numbers(self.classes_)
        results = self._solve_each(X, [{"y": known[codes], "sample_weight": weights, **problem}])
        self.classes_ = self.classes_[np.searchsorted(known, np.asarray(results[0].classes))]
        self._store(results)


@dataclass(eq=False, repr=False)
class LogisticRegression(Logistic, _WithC):
    """C * sum of log losses + the penalty; multinomial with more than two classes."""

    penalty: str | None = "auto"
    _: KW_ONLY
    l1_ratio: float | None = 0.0

    def _objective(self, total: float) -> dict[str, Any]:
        given = number("l1_ratio", self.l1_ratio or 0, 1)
        ratios = dict.fromkeys(["auto", "deprecated", "elasticnet"], given)
        ratio = pick("penalty", self.penalty, {**ratios, "l1": 1, "l2": 0, None: 0})
        if self.penalty is None and (self.C not in (1, np.inf) or given):
            warnings.warn("Setting penalty=None will ignore the C and l1_ratio", stacklevel=2)
        elif given not in (0, ratio):
            message = f"Inconsistent values: penalty={self.penalty} with l1_ratio={given}"
            warnings.warn(f"{message}; the penalty decides", stacklevel=2)
        penalties = self._penalties(total, ratio)
        return {"loss": self._loss(), **(penalties if self.penalty else {"l2": 0})}

    def _store(self, results: list[Result]) -> None:
        super()._store(results)
        self.n_iter_ = np.array([self.n_iter_])
        if len(self.intercept_) > 1:  # without a penalty, only differences are determined
            self.intercept_ -= self.intercept_.mean()
            if results[0].l1 == results[0].l2 == 0 and not self._has_bounds():
                self.coef_ -= self.coef_.mean(axis=0)


@dataclass(eq=False, repr=False)
class LinearSVC(_WithC):
    """C * sum of hinge losses + the penalty. A class's weight counts against every other class."""

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    multi_class: str = "ovr"

    def _objective(self, total: float) -> dict[str, Any]:
        loss = pick("loss", self.loss, {"hinge": "hinge", "squared_hinge": "squared-hinge"})
        ratio = pick("penalty", self.penalty, {"l1": 1, "l2": 0})
        if not pick("multi_class", self.multi_class, {"ovr": False, "crammer_singer": True}):
            return {"loss": loss, **self._penalties(total, ratio)}
        if len(self.classes_) > 2:
            return {"loss": "crammer-singer", **self._penalties(total, 0)}
        # With two classes it is the hinge loss of the difference of the two vectors.
        return {"loss": "hinge", **self._penalties(2 * total, 0)}


@dataclass(eq=False, repr=False, kw_only=True)
class Regressor(RegressorMixin, Linear):
    """One model for each column, if `y` is a matrix."""

    warm_start: bool = False
    _takes_many_targets: ClassVar[bool] = True
    _keeps_one_column: ClassVar[bool] = False  # as scikit-learn's LinearRegression alone does

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._takes_many_targets
        return tags

    def _objective(self, total: float) -> dict[str, Any]:
        """The loss and the penalties, for the mean over rows of that total weight."""
        raise NotImplementedError

    def _objectives(self, total: float, targets: int) -> list[dict[str, Any]]:
        return [self._objective(total)] * targets

    def _solve_targets(
        self, X: Any, columns: Floats, weights: Floats | None, **more: Any
    ) -> list[Result]:
        objectives = self._objectives(total_weight(weights, X.shape[0]), len(columns))
        last = self._start(len(columns))
        starts = [None] * len(columns) if last is None else zip(*last, strict=True)
        problems = [
            {"y": y, "sample_weight": weights, "warm_start": start, **objective, **more}
            for y, start, objective in zip(columns, starts, objectives, strict=True)
        ]
        return self._solve_each(X, problems)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **more: Any) -> None:
        many = self._takes_many_targets
        X, targets = self._check_training_data(
            X, y, sample_weight, y_numeric=True, multi_output=many
        )
        targets = dense(targets)
        columns = targets.reshape(len(targets), -1).T
        weights = row_weights(sample_weight, len(targets))
        self._store(self._solve_targets(X, columns, weights, **more))
        if len(columns) == 1 and not (self._keeps_one_column and targets.ndim == 2):
            self.coef_ = self.coef_[0]
        if many and targets.ndim == 1:
            self.intercept_ = self.intercept_[0]

    def predict(self, X: Any) -> Floats:
        return self._scores(X)


@dataclass(eq=False, repr=False, kw_only=True)
class LinearSVR(Regressor):
    """C * sum of epsilon-insensitive losses + |w|^2 / 2."""

    epsilon: float = 0.0
    C: float = 1.0
    loss: str = "epsilon_insensitive"
    dual: Any = "auto"
    intercept_scaling: float = 1.0
    verbose: int = 0
    _takes_many_targets: ClassVar[bool] = False

    def _objective(self, total: float) -> dict[str, Any]:
        names = ("epsilon_insensitive", "squared_epsilon_insensitive")
        loss = pick("loss", self.loss, {name: name.replace("_", "-") for name in names})
        return {"loss": loss, "epsilon": self.epsilon, "C": number("C", self.C, positive=True)}


def _may_not_be_shortest(results: list[Result], X: Any) -> list[int]:
    """The finished solves whose penalty is too weak to have removed what no row sees."""
    finished = "converged", "unproved", "stalled"
    chosen = [k for k, r in enumerate(results) if r.l1 == 0 and r.status in finished]
    if not chosen or min(X.shape) > _MAX_ORDER:
        return []
    weak = 0.0
    if X.shape[0] <= X.shape[1]:
        entries = X.data if sp.issparse(X) else X.ravel(order="K")
        weak = _WEAK_L2 * float(entries @ entries) / X.shape[0] ** 2
    return [k for k in chosen if results[k].l2 <= weak]


@dataclass(eq=False, repr=False, kw_only=True)
class _LeastSquares(Regressor):
    positive: bool = False
    copy_X: bool = True

    def _squared(self, l1: float, l2: float) -> dict[str, Any]:
        return {"loss": "squared", "l1": l1, "l2": l2, "nonnegative": self.positive}

    def _solve_targets(
        self, X: Any, columns: Floats, weights: Floats | None, **more: Any
    ) -> list[Result]:
        results = super()._solve_targets(X, columns, weights, **more)
        if self.positive or self._has_bounds() or self.max_iter == 0:
            return results
        if not (chosen := _may_not_be_shortest(results, X)):
            return results
        fits = [results[k] for k in chosen]
        shorter = least_norm(X, columns[0], fits, sample_weight=weights, **self._matrix_settings())
        # The library takes each shorter model as a start, so what is returned is what it proved.
        for k, first, start in zip(chosen, fits, shorter, strict=True):
            if np.array_equal(start.coef, first.coef):
                continue
            problem = {"sample_weight": weights, "warm_start": start, **self._squared(0, first.l2)}
            # Without l2 a step could end at any optimum, so ask for a gap that any start meets.
            if first.l2 == 0:
                problem["tol"] = 1
            second = solve(X, columns[k], **self._settings() | problem)
            results[k] = replace(
                second,
                method=first.method,
                epochs=first.epochs + second.epochs,
                solve_seconds=first.solve_seconds + second.solve_seconds,
            )
        return results


@dataclass(eq=False, repr=False, kw_only=True)
class LinearRegression(_LeastSquares):
    """|y - Xw|^2, with the w of least norm where columns are collinear."""

    _keeps_one_column: ClassVar[bool] = True

    def _objective(self, total: float) -> dict[str, Any]:
        return self._squared(0, 0)


@dataclass(eq=False, repr=False)
class Ridge(_LeastSquares):
    """|y - Xw|^2 + alpha |w|^2, with one alpha for all targets or one for each."""

    alpha: ArrayLike = 1.0
    _: KW_ONLY
    solver: str | None = None

    def _objectives(self, total: float, targets: int) -> list[dict[str, Any]]:
        alphas = numbers("alpha", self.alpha)
        if len(alphas) not in (1, targets):
            raise ValueError(
                "Number of targets and number of penalties do not correspond: "
                f"{len(alphas)} != {targets}; alpha must be one number, or one for each target"
            )
        return [self._squared(0, alpha * (1 / total)) for alpha in np.resize(alphas, targets)]

    def _store(self, results: list[Result]) -> None:
        super()._store(results)
        self.solver_ = results[0].method if self.solver in (None, "auto") else self.solver


@dataclass(eq=False, repr=False)
class _Sparse(_LeastSquares, Grouped):
    alpha: float = 1.0
    _: KW_ONLY
    precompute: Any = False
    selection: str = "cyclic"
    __metadata_request__fit: ClassVar[dict[str, str]] = {"check_input": UNUSED}
    path = staticmethod(enet_path)

    def fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, check_input: bool = True
    ) -> Self:
        """Fit the model. The input is checked whatever `check_input` says."""
        return super().fit(X, y, sample_weight)

    def _elastic_net(self, l1_ratio: float) -> dict[str, Any]:
        return self._squared(**elastic_net(self.alpha, l1_ratio))

    @property
    def sparse_coef_(self) -> Any:
        return csr(np.atleast_2d(self.coef_))


@dataclass(eq=False, repr=False, kw_only=True)
class Lasso(_Sparse):
    """|y - Xw|^2 / (2n) + alpha |w|_1."""

    def _objective(self, total: float) -> dict[str, Any]:
        return self._elastic_net(1)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_Sparse):
    """|y - Xw|^2 / (2n) + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2)."""

    l1_ratio: float = 0.5

    def _objective(self, total: float) -> dict[str, Any]:
        return self._elastic_net(self.l1_ratio)
