"""Generalized linear models and quantile regression, with scikit-learn's objectives.

Beyond its parameters they have those of `_estimators`, `l1_ratio` for the elastic net, and an
`offset` that is added to each row's score, or an `exposure` whose logarithm is. Either is an
argument of `fit`, `predict` and `score`, or the column of X that `offset_column` or
`exposure_column` names. A column reaches every fold and scorer of a cross-validation by itself.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import d2_tweedie_score, r2_score
from sklearn.utils.validation import check_consistent_length, column_or_1d

from ._base import Grouped, pick, row_weights
from ._checks import as_numbers, refuse_stale, row_offsets
from ._estimators import Regressor, elastic_net
from ._loan import Floats
from ._names import split_column
from ._tables import Table, is_any_table

_LOSS_OF_POWER = {0: "squared", 1: "poisson", 2: "gamma"}
_REQUESTS = {"offset": True, "exposure": True}


@dataclass(eq=False, repr=False, kw_only=True)
class _WithOffset(Regressor, Grouped):
    solver: str | None = None
    offset_column: str | int | None = None
    exposure_column: str | int | None = None
    _needs_offset = False
    _takes_many_targets: ClassVar[bool] = False
    # Under metadata routing, there is no use in passing an offset that the model then ignores.
    __metadata_request__fit: ClassVar[dict[str, bool]] = _REQUESTS
    __metadata_request__predict: ClassVar[dict[str, bool]] = _REQUESTS
    __metadata_request__score: ClassVar[dict[str, bool]] = _REQUESTS

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. After an exception the estimator is as it was before."""
        return self._fit_or_restore(X, y, sample_weight, offset=offset, exposure=exposure)

    def _fit(self, X: Any, y: Any, sample_weight: Any, **given: Any) -> None:
        X, given = self._take_columns(self._read(X, sample_weight), given)
        super()._fit(X, y, sample_weight, **given)
        self._needs_offset = any(values is not None for values in given.values())

    def _columns(self) -> dict[str, str | int]:
        columns = {"offset": self.offset_column, "exposure": self.exposure_column}
        return {name: column for name, column in columns.items() if column is not None}

    def _side_columns(self, X: Any) -> dict[str, str]:
        """The reader counts columns from 1."""
        return {
            name: column if isinstance(column, str) else str(range(1, len(X.columns) + 1)[column])
            for name, column in self._columns().items()
        }

    def _take_columns(self, X: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The features, and the offset and the exposure, from the arguments or from X."""
        sources = [name for name, values in given.items() if values is not None]
        sources += [f"{name}_column" for name in self._columns()]
        if len(sources) > 1:
            raise ValueError(f"{sources[0]} and {sources[1]} both set the offset: give only one")
        for name, column in self._columns().items():
            if isinstance(X, Table):
                return X, given | {"offset": X.offset}
            refuse_stale(X)
            X, values = split_column(X, column, f"{name}_column")
            given = given | {name: values}
        return X, given

    def _store(self, results: Any) -> None:
        super()._store(results)
        self.intercept_ = self.intercept_[0]

    def _scores_and_offsets(self, X: Any, **given: Any) -> tuple[Floats, Floats]:
        if self._columns() and is_any_table(X) and (reader := self._origin.reader):
            X = Table(X, reader._schema)
        X, given = self._take_columns(X, given)
        scores = self._scores(X.matrix() if isinstance(X, Table) else X)
        offsets = row_offsets(**given, rows=len(scores))
        if offsets is None and self._needs_offset:
            raise ValueError(
                "the model was fitted with an offset or exposure, and needs one to predict or "
                "score; give an offset of zeros to do without. For cross-validation, make it a "
                "column of X and name that as offset_column or exposure_column"
            )
        return scores, np.zeros_like(scores) if offsets is None else offsets

    def predict(
        self, X: Any, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Floats:
        scores, offsets = self._scores_and_offsets(X, offset=offset, exposure=exposure)
        scores += offsets
        return scores if self._fitted_loss in ("squared", "quantile") else np.exp(scores)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """D^2, the part of the deviance that is explained; for `QuantileRegressor`, R^2.

        The null model has an intercept and the offset.
        """
        scores, offsets = self._scores_and_offsets(X, offset=offset, exposure=exposure)
        targets = column_or_1d(as_numbers("y", y))
        check_consistent_length(targets, scores)
        weights = row_weights(1 if sample_weight is None else sample_weight, len(scores))
        return self._explained(targets, scores, offsets, np.asarray(weights))

    def _explained(self, y: Floats, scores: Floats, offsets: Floats, weights: Floats) -> float:
        return float(r2_score(y - offsets, scores, sample_weight=weights))


@dataclass(eq=False, repr=False, kw_only=True)
class Tweedie(_WithOffset):
    l1_ratio: float = 0.0
    verbose: int = 0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._power() != 0
        return tags

    def _power(self) -> float:
        raise NotImplementedError

    def _loss(self) -> dict[str, Any]:
        if not isinstance(power := self._power(), Real) or not (power == 0 or 1 <= power <= 2):
            raise ValueError(f"power must be 0, or from 1 to 2, not {power!r}")
        if power in _LOSS_OF_POWER:
            return {"loss": _LOSS_OF_POWER[int(power)]}
        return {"loss": "tweedie", "power": power}

    def _explained(self, y: Floats, scores: Floats, offsets: Floats, weights: Floats) -> float:
        if not (power := self._power()):
            return super()._explained(y, scores, offsets, weights)
        # The deviance of y at the mean e m is e^(2 - power) times that of y / e at m.
        shift = offsets.max()
        e = np.exp(offsets - shift)
        means, weights = np.exp(scores + shift), weights * e ** (2 - power)
        return float(d2_tweedie_score(y / e, means, sample_weight=weights, power=power))


@dataclass(eq=False, repr=False, kw_only=True)
class _Tweedie(Tweedie):
    alpha: float = 1.0

    def _objective(self, total: float) -> dict[str, Any]:
        return self._loss() | elastic_net(self.alpha, self.l1_ratio)


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(_Tweedie):
    """Half the mean Poisson deviance at the mean exp(Xw + b), + alpha |w|^2 / 2."""

    def _power(self) -> float:
        return 1


@dataclass(eq=False, repr=False, kw_only=True)
class GammaRegressor(_Tweedie):
    """Half the mean Gamma deviance at the mean exp(Xw + b), + alpha |w|^2 / 2."""

    def _power(self) -> float:
        return 2


@dataclass(eq=False, repr=False, kw_only=True)
class TweedieRegressor(_Tweedie):
    """Half the mean Tweedie deviance + alpha |w|^2 / 2.

    `power` is 0 with the identity link, or from 1 to 2 with the log link.
    """

    power: float = 0.0
    link: str = "auto"

    def _power(self) -> float:
        return self.power

    def _objective(self, total: float) -> dict[str, Any]:
        objective, link = super()._objective(total), "log" if self.power else "identity"
        pick(f"with power={self.power}, link", self.link, dict.fromkeys(["auto", link]))
        return objective


@dataclass(eq=False, repr=False, kw_only=True)
class QuantileRegressor(_WithOffset):
    """The mean pinball loss + alpha |w|_1."""

    alpha: float = 1.0
    quantile: float = 0.5
    tol: float = 1e-8  # scikit-learn's linear program is exact; the last digits take a step or two
    l1_ratio: float = 1.0
    solver_options: Any = None

    def _objective(self, total: float) -> dict[str, Any]:
        penalties = elastic_net(self.alpha, self.l1_ratio)
        return {"loss": "quantile", "quantile": self.quantile, **penalties}
