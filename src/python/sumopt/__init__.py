"""scikit-learn estimators over the sumopt C library."""

from ._estimators import ElasticNet, Lasso, LinearSVC, LinearSVR, LogisticRegression, Ridge
from ._library import lib as _lib
from ._solve import Progress, Result, load_svmlight, solve

__version__: str = _lib.sumopt_version().decode()
__all__ = [
    "ElasticNet",
    "Lasso",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "Progress",
    "Result",
    "Ridge",
    "load_svmlight",
    "solve",
]
