"""Sums that are not built in, against SciPy's L-BFGS on the same callbacks."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import sumopt
from problems import Floats
from report import Table, best_of, seconds
from scipy.optimize import minimize
from scipy.special import log_ndtr

MAX_STEPS = 3000  # of L-BFGS


@dataclass
class Job:
    mean_loss: Callable[[Floats], tuple[float, Floats]]  # with its gradient
    start: Floats
    l2: float
    accuracy: float
    ours: Callable[[], Floats]

    def objective(self, w: Floats) -> tuple[float, Floats]:
        value, gradient = self.mean_loss(w)
        return value + self.l2 / 2 * float(w @ w), gradient + self.l2 * w


def documents(rows: int = 50_000, columns: int = 300_000, words: int = 100) -> Any:
    """Tf-idf of words with Zipf's frequencies."""
    chances = 1 / (np.arange(columns) + 10)
    drawn = np.random.default_rng(0).choice(columns, rows * words, p=chances / chances.sum())
    x = sp.csr_matrix((np.ones(len(drawn)), (np.arange(len(drawn)) // words, drawn)))
    x = x @ sp.diags(1 + np.log(rows / (1 + x.getnnz(axis=0))))
    return (sp.diags(1 / sp.linalg.norm(x, axis=1)) @ x).tocsr().sorted_indices()


def pictures(rows: int = 40_000, columns: int = 400) -> Floats:
    """Positive columns, whose neighbours correlate."""
    x = np.abs(np.random.default_rng(0).standard_normal((rows, columns)).cumsum(axis=1))
    return np.asarray(x / np.linalg.norm(x, axis=1, keepdims=True))


def probit_loss(labels: Floats, scores: Floats) -> tuple[Floats, Floats, Floats]:
    margins = labels * scores
    log_p = log_ndtr(margins)
    ratio = np.exp(-(margins**2) / 2 - log_p) / np.sqrt(2 * np.pi)
    return -log_p, -labels * ratio, ratio * (margins + ratio)


def probit(x: Any, c: float = 10, accuracy: float = 1e-6) -> Job:
    random, (rows, columns) = np.random.default_rng(1), x.shape
    truth, l2 = x @ random.standard_normal(columns), 1 / (c * rows)
    y = np.sign(3 * (truth - truth.mean()) / truth.std() + random.standard_normal(rows))

    def mean_loss(w: Floats) -> tuple[float, Floats]:
        values, first, _ = probit_loss(y, x @ w)
        return float(values.mean()), x.T @ first / rows

    def ours() -> Floats:
        loss = sumopt.Loss(probit_loss)
        return np.ravel(sumopt.solve(x, y, loss=loss, l2=l2, intercept=False, tol=accuracy).coef)

    return Job(mean_loss, np.zeros(columns), l2, accuracy, ours)


JOBS: dict[str, Callable[[], Job]] = {
    "probit, sparse": lambda: probit(documents()),
    "probit, dense": lambda: probit(pictures()),
}


def lbfgs(job: Job) -> tuple[float, int, float]:
    """The best objective of a long run, and the steps and seconds until it was near that."""
    trace: list[tuple[float, float]] = []
    start = time.perf_counter()

    def note(intermediate_result: Any) -> None:
        trace.append((time.perf_counter() - start, intermediate_result.fun))
        if len(trace) > 10 and trace[-10][1] / trace[-1][1] - 1 < job.accuracy / 30:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": MAX_STEPS}
    run = minimize(
        job.objective, job.start, jac=True, method="L-BFGS-B", callback=note, options=options
    )
    step = next(k for k, (_, value) in enumerate(trace) if value <= run.fun * (1 + job.accuracy))
    return run.fun, step + 1, trace[step][0]


def measure(job: Job) -> list[Any]:
    best, steps, theirs = lbfgs(job)
    error = job.objective(job.ours())[0] / best - 1
    (ours,) = best_of([lambda: seconds(job.ours)], rounds=3)
    return [job.accuracy, steps, theirs, ours, error, theirs / ours]


def own_sums(pattern: str) -> None:
    columns = "job", "accuracy", "L-BFGS, steps", "L-BFGS, s", "sumopt, s", "its error", "ratio"
    table = Table("own-sums", "Sums of your own, against SciPy's L-BFGS", *columns)
    for title, make in JOBS.items():
        if re.search(pattern, title):
            table.add(title, *measure(make()))
