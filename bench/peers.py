"""The other solvers. Each takes a problem, prepares its own form of the data, which is not timed,
and returns a function from a setting to the coefficients, with the settings to try, loosest first.
"""

import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from problems import Problem, as_columns

Ladder = tuple[Callable[[Any], Any], Sequence[Any]]
Peer = Callable[[Problem], Ladder]

CORES = len(os.sched_getaffinity(0))
TOLERANCES = [10 ** (-k / 2) for k in range(24)]
ITERATIONS = sorted({round(3 * 1.25**k) for k in range(36)})
MULTICORE = Path(sys.prefix) / "liblinear-multicore"  # it has the same module name


def import_liblinear(multicore: bool) -> Any:
    if multicore:
        if not MULTICORE.is_dir():
            raise ImportError("liblinear-multicore")
        sys.path.insert(0, str(MULTICORE))
    from liblinear import liblinearutil

    return liblinearutil


def liblinear(problem: Problem, solver: int, threads: int = 0) -> Ladder:
    ll = import_liblinear(multicore=threads > 0)
    rows = ll.problem(problem.data.y, problem.data.X)

    def fit(eps: float) -> Any:
        flags = f"-q -s {solver} -c {problem.C} -e {eps}" + f" -m {threads}" * (threads > 0)
        model = ll.train(rows, ll.parameter(flags))
        weights = np.ctypeslib.as_array(model.w, (model.nr_feature,))
        return weights * model.get_labels()[0]

    return fit, TOLERANCES


def cyanure(problem: Problem, solver: str) -> Ladder:
    from cyanure.estimators import Classifier, Regression

    names = {"squared-hinge": "sqhinge", "multinomial": "multiclass-logistic"}
    kind = partial(Classifier, loss=names.get(problem.loss, problem.loss))
    if problem.loss == "squared":
        kind = partial(Regression)

    def fit(epochs: int) -> Any:
        model = kind(
            penalty="l1" if problem.is_l1 else "l2",
            lambda_1=problem.strength,
            fit_intercept=False,
            solver=solver,
            tol=1e-15,
            max_iter=epochs,
            duality_gap_interval=epochs,
            n_threads=CORES,
            verbose=False,
            safe=False,
        )
        return model.fit(problem.data.natural, problem.data.y).coef_.T

    return fit, ITERATIONS


def snap_ml(problem: Problem, threads: int) -> Ladder:
    import snapml

    x = problem.data.natural.astype(np.float32)
    settings: dict[str, Any] = {"regularizer": 1 / problem.C, "n_jobs": threads, "tol": 1e-12}
    if problem.loss == "hinge":
        kind = snapml.SupportVectorMachine
    else:
        kind = snapml.LogisticRegression if problem.loss == "logistic" else snapml.LinearRegression
        settings |= {"dual": not problem.is_l1, "penalty": "l1" if problem.is_l1 else "l2"}
    if problem.is_l1:
        x = as_columns(x)

    def fit(epochs: int) -> Any:
        model = kind(fit_intercept=False, max_iter=epochs, **settings)
        model.fit(x, problem.data.y)
        return model.coef_

    return fit, ITERATIONS


def scikit_logistic(problem: Problem, solver: str) -> Ladder:
    from sklearn.linear_model import LogisticRegression

    settings = {"C": problem.C, "l1_ratio": float(problem.is_l1), "solver": solver}

    def fit(tol: float) -> Any:
        model = LogisticRegression(fit_intercept=False, tol=tol, max_iter=100000, **settings)
        return model.fit(problem.data.natural, problem.data.y).coef_

    return fit, TOLERANCES[2:]


def scikit_lasso(problem: Problem, gram: bool) -> Ladder:
    from sklearn.linear_model import Lasso

    x = as_columns(problem.data.natural)
    settings = {"fit_intercept": False, "max_iter": 100000, "precompute": gram, "copy_X": False}
    return (
        lambda tol: Lasso(problem.strength, tol=tol, **settings).fit(x, problem.data.y).coef_,
        TOLERANCES[2:],
    )


def skglm(problem: Problem) -> Ladder:
    import skglm as glm

    x = as_columns(problem.data.natural)
    kind = glm.Lasso if problem.loss == "squared" else glm.SparseLogisticRegression

    def fit(tol: float) -> Any:
        model = kind(problem.strength, tol=tol, max_iter=1000, fit_intercept=False)
        return model.fit(x, problem.data.y).coef_

    fit(1e-3)  # compiles it
    return fit, TOLERANCES[6:]


LIBLINEAR_SOLVERS = {
    ("logistic", False): (7, 0),
    ("logistic", True): (6,),
    ("squared-hinge", False): (1, 2),
    ("hinge", False): (3,),
}


def peers_for(problem: Problem) -> dict[str, Peer]:
    """Every solver that has the problem's objective, in each setting that could be its best."""
    peers: dict[str, Peer] = {}
    for solver in LIBLINEAR_SOLVERS.get((problem.loss, problem.is_l1), ()):
        peers[f"LIBLINEAR -s {solver}"] = partial(liblinear, solver=solver)
        if solver != 7:
            peers[f"LIBLINEAR multicore -s {solver}"] = partial(
                liblinear, solver=solver, threads=CORES
            )
    if problem.loss in ("logistic", "multinomial"):
        vectors = len(np.unique(problem.data.y)) if problem.loss == "multinomial" else 1
        fits = problem.data.X.shape[1] * vectors <= 2000
        names = ["saga"] if problem.is_l1 else ["lbfgs", *["newton-cholesky"] * fits, "saga"]
        for name in names:
            peers[f"scikit-learn {name}"] = partial(scikit_logistic, solver=name)
    if problem.loss == "squared":
        if not sp.issparse(problem.data.natural):
            peers["scikit-learn Lasso, Gram"] = partial(scikit_lasso, gram=True)
        peers["scikit-learn Lasso"] = partial(scikit_lasso, gram=False)
    if problem.is_l1:
        peers["skglm"] = skglm
    if problem.loss != "hinge":
        for name in ("miso", "catalyst-miso", "qning-miso"):
            peers[f"Cyanure {name}"] = partial(cyanure, solver=name)
    if problem.loss in ("logistic", "hinge", "squared"):
        for threads in sorted({CORES, 1}, reverse=True):
            peers[f"Snap ML, {threads} thread(s)"] = partial(snap_ml, threads=threads)
    # An early winner cuts the slow ones short.
    leaders = ["Cyanure catalyst-miso"] * (problem.data.is_dense and not problem.is_l1)
    if problem.loss == "logistic" and problem.C == 1 and not problem.is_l1:
        leaders.append(f"Snap ML, {CORES} thread(s)")
    return dict(sorted(peers.items(), key=lambda item: item[0] not in leaders))
