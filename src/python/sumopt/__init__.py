"""scikit-learn estimators over the sumopt C library."""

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

__version__: str = _lib.sumopt_version().decode()
__all__ = [
    "CRF",
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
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
    "Progress",
    "QuantileRegressor",
    "Result",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
    "load_model",
    "load_sumdata",
    "load_svmlight",
    "minimize",
    "path",
    "save_model",
    "save_sumdata",
    "solve",
]
