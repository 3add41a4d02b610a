"""scikit-learn estimators over the sumopt C library."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._crf import CRF
from ._estimators import (
    ElasticNet,
    Lasso,
    LinearRegression,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    Ridge,
)
from ._glm import (
    GammaRegressor,
    PoissonRegressor,
    QuantileRegressor,
    TweedieRegressor,
)
from ._glm_selection import GammaRegressorCV, PoissonRegressorCV, TweedieRegressorCV
from ._library import lib as _lib
from ._logistic_selection import LogisticRegressionCV
from ._minimize import Minimum, minimize
from ._model import Model, load_model, save_model
from ._monitor import Progress
from ._own_loss import Loss
from ._selection import ElasticNetCV, LassoCV, RidgeCV
from ._solve import Result, path, solve
from ._sumdata import MappedData, load_sumdata, save_sumdata
from ._svmlight import load_svmlight

if TYPE_CHECKING:
    from ._regress import Regression, regress

__version__: str = _lib.sumopt_version().decode()
__all__ = [
    "CRF",
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "GammaRegressorCV",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Loss",
    "MappedData",
    "Minimum",
    "Model",
    "PoissonRegressor",
    "PoissonRegressorCV",
    "Progress",
    "QuantileRegressor",
    "Regression",
    "Result",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
    "TweedieRegressorCV",
    "load_model",
    "load_sumdata",
    "load_svmlight",
    "minimize",
    "path",
    "regress",
    "save_model",
    "save_sumdata",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Only formulas need pandas and formulaic, which are slow to import."""
    if name not in ("Regression", "regress"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("._regress", __name__), name)
