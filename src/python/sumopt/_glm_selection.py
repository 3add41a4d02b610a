"""Generalized linear models that choose their penalty by the deviance on held-out rows."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ._base import Linear, number, numbers, row_weights, total_weight
from ._checks import row_offsets
from ._folds import cross_validate
from ._glm import GammaRegressor, PoissonRegressor, Tweedie, TweedieRegressor
from ._lasso_path import grid_size
from ._selection import Selecting
from ._solve import penalty_grid


@dataclass(eq=False, repr=False, kw_only=True)
class _TweedieCV(Tweedie, Selecting):
    """`alphas` is a list, or a count for the library's grid. `select` is "best", or "1se" for the
    largest alpha within a standard error of that."""

    alphas: Any = 20
    select: str = "best"
    _plain: ClassVar[type[Linear]]

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose alpha and fit the model. `params`, such as `groups`, are for the splitter."""
        given = {"offset": offset, "exposure": exposure}
        return self._fit_or_restore(X, y, sample_weight, params=params, **given)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **given: Any) -> None:
        params = given.pop("params")
        X, given = self._take_columns(self._read(X, sample_weight), given)
        X, y = self._check_training_data(
            X, y, sample_weight, y_numeric=True, ensure_all_finite=True
        )
        weights, offsets = row_weights(sample_weight, len(y)), row_offsets(**given, rows=len(y))
        total_weight(weights, len(y))
        folds = self._split(X, y, self._route(weights, params)[0])
        ratio = number("l1_ratio", self.l1_ratio, 1)
        problem = {**self._loss(), **self._settings(), "sample_weight": weights, "offset": offsets}
        if np.ndim(self.alphas):
            alphas = -np.sort(-numbers("alphas", self.alphas))
        else:
            points = grid_size("alphas", self.alphas)
            alphas = penalty_grid(X, y, points, 0, l1_ratio=ratio, **problem).sum(axis=1)
        l1, l2 = [alphas * ratio], [alphas * (1 - ratio)]
        trials = cross_validate(X, y, folds, l1, l2, rule=self.select, **problem)
        metrics = trials.metrics[:, 0].T
        self.deviance_path_ = metrics["deviance"].copy() if self._power() else metrics["rmse"] ** 2
        self.alphas_, self.alpha_ = alphas, float(alphas[trials.best])
        chosen = {"alpha": self.alpha_, "offset_column": None, "exposure_column": None}
        self._refit(self._plain, X, y, weights, offset=offsets, **chosen)
        self._needs_offset = offsets is not None


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressorCV(_TweedieCV):
    """`PoissonRegressor`, with the alpha that cross-validation chooses."""

    _plain = PoissonRegressor

    def _power(self) -> float:
        return 1


@dataclass(eq=False, repr=False, kw_only=True)
class GammaRegressorCV(_TweedieCV):
    """`GammaRegressor`, with the alpha that cross-validation chooses."""

    _plain = GammaRegressor

    def _power(self) -> float:
        return 2


@dataclass(eq=False, repr=False, kw_only=True)
class TweedieRegressorCV(_TweedieCV):
    """`TweedieRegressor`, with the alpha that cross-validation chooses."""

    power: float = 0.0
    _plain = TweedieRegressor

    def _power(self) -> float:
        return self.power
