"""Data sets, objectives, and the accuracy of a model, computed without any solver's help."""

import subprocess
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import sumopt
from numpy.typing import NDArray
from scipy.special import logsumexp, xlogy

Floats = NDArray[np.float64]
BUILD = Path(__file__).resolve().parent.parent / "build"
PROGRAM = BUILD / "sumopt"
RESULTS = BUILD / "bench"
POWER, QUANTILE = 1.5, 0.5  # sumopt's defaults

GENERATED = {
    "tall": "--rows 100000 --features 24",
    "dense": "--rows 20000 --features 500",
    "sparse": "--rows 50000 --features 500000 --nonzeros 100",
}


def generate(name: str, shape: str) -> Path:
    path = RESULTS / f"{name}.svm"
    if not path.exists():
        subprocess.run([PROGRAM, "generate", *shape.split(), "-o", path], check=True)
    return path


def mean_loss(loss: str, y: Floats, z: Floats) -> float:
    """Scores `z` have a column for each class or target, whose losses add up."""
    if loss in ("logistic", "hinge", "squared-hinge", "multinomial") and z.shape[1] > 1:
        y = np.where(y[:, None] == np.unique(y), 1.0, -1.0)
    y = y.reshape(len(z), -1)
    formulas = {
        "multinomial": lambda: logsumexp(z, axis=1) - z[y > 0],
        "logistic": lambda: np.logaddexp(0, -y * z),
        "hinge": lambda: np.maximum(0, 1 - y * z),
        "squared-hinge": lambda: np.maximum(0, 1 - y * z) ** 2,
        "squared": lambda: (z - y) ** 2 / 2,
        "quantile": lambda: np.maximum(QUANTILE * (y - z), (QUANTILE - 1) * (y - z)),
        "poisson": lambda: xlogy(y, y) - y * z - y + np.exp(z),
        "tweedie": lambda: (
            y ** (2 - POWER) / ((1 - POWER) * (2 - POWER))
            - y * np.exp((1 - POWER) * z) / (1 - POWER)
            + np.exp((2 - POWER) * z) / (2 - POWER)
        ),
    }
    return float(formulas[loss]().sum() / len(z))  # type: ignore[no-untyped-call]


@dataclass
class Data:
    path: Path
    X: Any = field(init=False)
    y: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.X, labels = sumopt.load_svmlight(self.path)
        classes, codes = np.unique(labels, return_inverse=True)
        self.y = 2.0 * codes - 1 if len(classes) == 2 else np.asarray(labels, float)

    @property
    def name(self) -> str:
        return self.path.name.removesuffix(".svm")

    @property
    def is_dense(self) -> bool:
        return bool(self.X.nnz > 0.3 * np.prod(self.X.shape, dtype=float))

    @cached_property
    def natural(self) -> Any:
        """The matrix as a user would hold it."""
        return self.X.toarray() if self.is_dense else self.X


@dataclass
class Problem:
    """C * sum of losses + |w|^2 / 2, or + |w|_1, with no intercept."""

    data: Data
    loss: str = "logistic"
    C: float = 1
    is_l1: bool = False
    accuracy: float = 1e-6

    @property
    def title(self) -> str:
        return f"{self.data.name}, {self.loss}{', L1' * self.is_l1}, C = {self.C:.3g}"

    @property
    def strength(self) -> float:
        """The penalty's factor beside the mean loss."""
        return 1 / (self.C * len(self.data.y))

    @property
    def settings(self) -> dict[str, Any]:
        penalty = {"l1" if self.is_l1 else "l2": self.strength}
        return {"loss": self.loss, "intercept": False, "tol": self.accuracy, **penalty}

    def solve(self, **settings: Any) -> sumopt.Result:
        return sumopt.solve(self.data.natural, self.data.y, **(self.settings | settings))

    def answer(self) -> Floats:
        return np.asarray(self.solve().coef)

    def objective(self, coef: Any) -> float:
        w = np.atleast_2d(np.asarray(coef, np.float64))
        penalty = np.abs(w).sum() if self.is_l1 else (w * w).sum() / 2
        return mean_loss(self.loss, self.data.y, self.data.X @ w.T) + float(self.strength * penalty)

    @cached_property
    def optimum(self) -> float:
        return self.objective(self.solve(tol=self.accuracy / 100).coef)

    def error(self, coef: Any) -> float:
        return self.objective(coef) / self.optimum - 1


def lasso(data: Data) -> Problem:
    """At a hundredth of the least l1 that makes every weight 0."""
    return Problem(data, "squared", 100 / np.abs(data.X.T @ data.y).max(), is_l1=True)


def as_columns(x: Any) -> Any:
    return x.tocsc() if sp.issparse(x) else np.asfortranarray(x)
