"""Everyday jobs on generated data, and the accuracy of an answer to one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapes
import sumopt
from problems import Floats, mean_loss

# For each penalty: the weights, one row per class or target, and the intercepts.
Answer = list[tuple[Any, Any]]


@dataclass
class Job:
    """Mean loss + l1 |w|_1 + (l2/2) |w|^2; with `group_sizes`, the group lasso."""

    title: str
    X: Any
    y: Floats
    loss: str
    l1: Sequence[float] = (0.0,)
    l2: float = 0
    intercept: bool = True
    group_sizes: Sequence[int] = ()
    accuracy: float = 1e-6

    @property
    def C(self) -> float:
        return 1 / (len(self.y) * (self.l1[0] + self.l2))

    @property
    def groups(self) -> Any:
        sizes = self.group_sizes
        return np.repeat(np.arange(len(sizes)), sizes) if sizes else None

    def answer(self, tol: float = 0) -> Answer:
        tol = tol or self.accuracy
        if self.y.ndim > 1:
            model = sumopt.Ridge(1 / self.C, tol=tol).fit(self.X, self.y)
            return [(model.coef_, model.intercept_)]
        settings = {"loss": self.loss, "intercept": self.intercept, "groups": self.groups}
        results = sumopt.path(self.X, self.y, l1=self.l1, l2=self.l2, tol=tol, **settings)
        return [(result.coef, result.intercept) for result in results]

    def l1_norm(self, w: Floats) -> float:
        if not self.group_sizes:
            return float(np.abs(w).sum())
        return float(np.sqrt(self.group_sizes * np.bincount(self.groups, w[0] ** 2)).sum())

    def objectives(self, answer: Answer) -> Floats:
        values = np.full(len(self.l1), np.inf)
        weights = [np.atleast_2d(np.asarray(coef, np.float64)) for coef, _ in answer]
        # One product for all points reads the matrix once.
        scores = np.hsplit(self.X @ np.vstack(weights).T, len(weights))
        for point, (w, z, (_, intercept)) in enumerate(zip(weights, scores, answer, strict=True)):
            penalty = self.l1[point] * self.l1_norm(w) + self.l2 / 2 * (w * w).sum()
            values[point] = mean_loss(self.loss, self.y, z + intercept) + penalty
        return values

    @cached_property
    def optima(self) -> Floats:
        return self.objectives(self.answer(self.accuracy / 10))

    def error(self, answer: Answer) -> float:
        return float((self.objectives(answer) / self.optima).max() - 1)


def ridge(title: str, sample: shapes.Sample, loss: str, cost: float = 1, **more: Any) -> Job:
    return Job(title, *sample, loss, l2=1 / (cost * len(sample[1])), **more)


def lasso(
    title: str, sample: shapes.Sample, loss: str, ratio: float, points: int = 1, **more: Any
) -> Job:
    """At `ratio` times the least l1 that leaves every weight 0, or on the way from that one."""
    job = Job(title, *sample, loss, **more)
    first = sumopt.path(*sample, loss=loss, groups=job.groups, l1=1, points=1)[0].l1
    job.l1 = list(first * np.geomspace(ratio, 1, points)[::-1])
    return job


def _dense(rows: int, columns: int, loss: str = "squared") -> shapes.Sample:
    return shapes.respond(shapes.gaussian(rows, columns), loss, 40)


def _glm_path(title: str, sample: shapes.Sample, loss: str, ratio: float = 0.01) -> Job:
    """At about the accuracy that glmnet's default gives under these losses."""
    return lasso(title, sample, loss, ratio, 100, accuracy=1e-4)


def _ten_targets() -> shapes.Sample:
    x = shapes.gaussian(60000, 410)
    return np.ascontiguousarray(x[:, :400]), x[:, 400:] + x[:, :10]


FIELDS = [4, 7, 12, 20, 24, 31, 60, 100]


def _table(loss: str, rows: int = 300000) -> shapes.Sample:
    return shapes.respond(shapes.one_hot(rows, FIELDS), loss)


def _clicks(loss: str) -> shapes.Sample:
    return shapes.respond(shapes.one_hot(8000, [10, 40, 200, 5000, 100000] * 7), loss)


def _counts() -> shapes.Sample:
    return shapes.word_counts(16000, 60000, 20)


Maker = Callable[[str], Job]

FIELD: dict[str, Maker] = {
    "lasso, wide": lambda t: lasso(t, _dense(1000, 20000), "squared", 0.02),
    "lasso path, wide": lambda t: lasso(t, _dense(1000, 20000), "squared", 0.01, 100),
    "lasso path, few rows": lambda t: lasso(t, _dense(64, 7000), "squared", 0.01, 100),
    "lasso, tall": lambda t: lasso(t, _dense(20000, 500), "squared", 0.01),
    "lasso path, tall": lambda t: lasso(t, _dense(20000, 500), "squared", 0.001, 100),
    "lasso path, square": lambda t: lasso(t, _dense(1500, 2000), "squared", 0.01, 100),
    "L1 logistic, text": lambda t: lasso(t, shapes.text(20000, 50000), "logistic", 0.01),
    "L1 logistic path, text": lambda t: lasso(t, shapes.text(20000, 50000), "logistic", 0.01, 100),
    "L1 logistic path, wide": lambda t: lasso(
        t, _dense(1000, 10000, "logistic"), "logistic", 0.01, 100
    ),
    "L1 logistic path, tall": lambda t: _glm_path(
        t, _dense(20000, 300, "logistic"), "logistic", 0.001
    ),
    "L1 logistic path, square": lambda t: _glm_path(t, _dense(2000, 2000, "logistic"), "logistic"),
    "L1 logistic path, one-hot": lambda t: _glm_path(
        t, _table("logistic", 30000), "logistic", 0.001
    ),
    "Poisson path": lambda t: _glm_path(t, _dense(5000, 1000, "poisson"), "poisson"),
    "multinomial path": lambda t: _glm_path(t, shapes.word_counts(4000, 2000, 5), "multinomial"),
    "logistic, wide": lambda t: ridge(t, _dense(500, 20000, "logistic"), "logistic"),
    "ridge, wide": lambda t: ridge(t, _dense(1000, 20000), "squared"),
    "ridge, square": lambda t: ridge(t, _dense(3000, 3000), "squared"),
    "ridge, ten targets": lambda t: ridge(t, _ten_targets(), "squared"),
    "logistic, one-hot table": lambda t: ridge(t, _table("logistic"), "logistic"),
    "logistic, clicks, C = 100": lambda t: ridge(t, _clicks("logistic"), "logistic", 100),
    "squared hinge, clicks, C = 100": lambda t: ridge(
        t, _clicks("squared-hinge"), "squared-hinge", 100, intercept=False
    ),
    "multinomial, word counts": lambda t: ridge(t, _counts(), "multinomial"),
    "linear probe, 100 classes": lambda t: ridge(
        t, shapes.embeddings(10000, 256, 100), "multinomial", accuracy=1e-4
    ),
    "squared hinge, word counts": lambda t: ridge(t, _counts(), "squared-hinge", intercept=False),
    "hinge, 26 classes": lambda t: ridge(
        t, shapes.clusters(20000, 16, 26), "hinge", intercept=False, accuracy=1e-4
    ),
}

MODELS: dict[str, Maker] = {
    "Poisson, tall": lambda t: ridge(t, _table("poisson"), "poisson"),
    "Poisson, wide": lambda t: lasso(t, _dense(1000, 10000, "poisson"), "poisson", 0.1),
    "Tweedie, tall": lambda t: ridge(t, _table("tweedie"), "tweedie"),
    "Tweedie, wide": lambda t: lasso(t, _dense(1000, 10000, "tweedie"), "tweedie", 0.1),
    "quantile, tall": lambda t: lasso(t, _table("quantile", 20000), "quantile", 0.01),
    "quantile, wide": lambda t: lasso(t, _dense(300, 3000, "quantile"), "quantile", 0.2),
    "group lasso, tall": lambda t: lasso(t, _table("squared"), "squared", 0.05, group_sizes=FIELDS),
    "group lasso, wide": lambda t: lasso(
        t, _dense(1000, 10000), "squared", 0.05, group_sizes=[10] * 1000
    ),
}
