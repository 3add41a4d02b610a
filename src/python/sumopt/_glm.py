"""Generalized linear models and quantile regression, with scikit-learn's objectives.

Beyond its parameters they have those of `_estimators`, `l1_ratio` for the elastic net, and an
`offset` that is added to each row's score, such as the logarithm of an exposure.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import d2_tweedie_score, r2_score

from ._base import Grouped, pick
from ._estimators import Regressor, elastic_net
from ._loan import Floats
from ._model import check_offset

_LOSS_OF_POWER = {0: "squared", 1: "poisson", 2: "gamma"}


@dataclass(eq=False, repr=False, kw_only=True)
class _WithOffset(Regressor, Grouped):
    alpha: float = 1.0
    solver: str | None = None
    _takes_many_targets: ClassVar[bool] = False

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. After an exception the estimator is as it was before."""
        return self._fit_or_restore(X, y, sample_weight, offset=offset)

    def _store(self, results: Any) -> None:
        super()._store(results)
        self.intercept_ = self.intercept_[0]

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        scores = self._scores(X)
        if (offsets := check_offset(offset, len(scores))) is not None:
            scores += offsets
        return scores if self._fitted_loss in ("squared", "quantile") else np.exp(scores)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """D^2, the part of the deviance that is explained; for `QuantileRegressor`, R^2."""
        return self._explained(y, self.predict(X, offset), sample_weight)

    def _explained(self, y: Any, predictions: Floats, weights: Any) -> float:
        return float(r2_score(y, predictions, sample_weight=weights))


@dataclass(eq=False, repr=False, kw_only=True)
class _Tweedie(_WithOffset):
    l1_ratio: float = 0.0
    verbose: int = 0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self._power() != 0
        return tags

    def _power(self) -> float:
        raise NotImplementedError

    def _objective(self, total: float) -> dict[str, Any]:
        power, penalties = self._power(), elastic_net(self.alpha, self.l1_ratio)
        if power in _LOSS_OF_POWER:
            return {"loss": _LOSS_OF_POWER[int(power)], **penalties}
        return {"loss": "tweedie", "power": power, **penalties}

    def _explained(self, y: Any, predictions: Floats, weights: Any) -> float:
        return float(d2_tweedie_score(y, predictions, sample_weight=weights, power=self._power()))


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
        if not isinstance(self.power, Real) or not (self.power == 0 or 1 <= self.power <= 2):
            raise ValueError(f"power must be 0, or from 1 to 2, not {self.power!r}")
        link = "log" if self.power else "identity"
        pick(f"with power={self.power}, link", self.link, dict.fromkeys(["auto", link]))
        return super()._objective(total)


@dataclass(eq=False, repr=False, kw_only=True)
class QuantileRegressor(_WithOffset):
    """The mean pinball loss + alpha |w|_1."""

    quantile: float = 0.5
    tol: float = 1e-8  # scikit-learn's linear program is exact; the last digits take a step or two
    l1_ratio: float = 1.0
    solver_options: Any = None

    def _objective(self, total: float) -> dict[str, Any]:
        penalties = elastic_net(self.alpha, self.l1_ratio)
        return {"loss": "quantile", "quantile": self.quantile, **penalties}
