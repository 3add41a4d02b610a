"""Sums that are not built in, against SciPy's L-BFGS on the same callbacks."""

import ctypes
import re
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import sumopt
from problems import RESULTS, Floats
from report import Table, best_of, seconds
from scipy.optimize import minimize
from scipy.special import log_ndtr

MAX_STEPS = 3000  # of L-BFGS
TERMS = Path(__file__).with_name("terms.c")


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


def sparse_terms(
    name: str,
    support: Any,
    values: Floats,
    start: Floats,
    l2: float,
    accuracy: float,
    **settings: Any,
) -> Job:
    """Both sides call the same compiled term."""
    path = RESULTS / "terms.so"
    if not path.exists() or path.stat().st_mtime < TERMS.stat().st_mtime:
        subprocess.run(["cc", "-O3", "-shared", "-fPIC", TERMS, "-o", path, "-lm"], check=True)
    library, count = ctypes.CDLL(str(path)), support.shape[0]
    library.add_terms.restype = ctypes.c_double
    arrays = support.indptr.astype(np.int64), support.indices.astype(np.int32), values
    term, longest = getattr(library, name), np.diff(arrays[0]).max()

    def context() -> Any:
        return (ctypes.c_void_p * 3)(*(array.ctypes.data for array in arrays))

    def mean_loss(w: Floats) -> tuple[float, Floats]:
        gradient, scratch = np.zeros(len(w)), np.empty(2 * longest)
        total = library.add_terms(
            term, context(), ctypes.c_int64(count), w.ctypes, gradient.ctypes, scratch.ctypes
        )
        return total / count, gradient / count

    def ours() -> Floats:
        data = context()
        given = {"support": support, "context": ctypes.addressof(data), **settings}
        return np.asarray(sumopt.minimize(term, start, l2=l2, tol=accuracy, **given).x)

    return Job(mean_loss, start, l2, accuracy, ours)


def ranking(pairs: int = 100_000) -> Job:
    x, random = documents(), np.random.default_rng(1)
    quality = x @ random.standard_normal(x.shape[1]) + random.standard_normal(x.shape[0]) / 3
    drawn = random.integers(x.shape[0], size=(2, pairs))
    worse, better = np.take_along_axis(drawn, quality[drawn].argsort(axis=0), axis=0)
    rows = (x[better] - x[worse]).sorted_indices()
    return sparse_terms("ranking", rows, rows.data, np.zeros(x.shape[1]), 0.1 / pairs, 1e-6)


def completion(
    users: int = 20_000, films: int = 2_000, ratings: int = 1_000_000, rank: int = 8
) -> Job:
    random, popularity = np.random.default_rng(1), 1 / (np.arange(films) + 20)
    film = random.choice(films, ratings, p=popularity / popularity.sum())
    owners = np.c_[random.integers(users, size=ratings), users + film]
    factors = random.standard_normal((users + films, rank))
    values = factors[owners].prod(axis=1).sum(axis=1) + random.standard_normal(ratings)
    indices = (rank * owners[:, :, None] + np.arange(rank)).ravel()
    starts = np.arange(0, len(indices) + 1, 2 * rank)
    support = sp.csr_array((np.ones(len(indices), bool), indices, starts), (ratings, factors.size))
    start = random.standard_normal(factors.size) / 10
    return sparse_terms("completion", support, values, start, 2 / ratings, 1e-3, nonconvex=True)


JOBS: dict[str, Callable[[], Job]] = {
    "probit, sparse": lambda: probit(documents()),
    "probit, dense": lambda: probit(pictures()),
    "ranking": ranking,
    "matrix completion": completion,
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
