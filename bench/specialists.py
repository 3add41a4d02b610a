"""The solvers that are built for each of the jobs, in the form that peers.py describes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from glmnet import Glmnet
from jobs import Answer, Job
from peers import CORES, TOLERANCES, Ladder, import_liblinear
from problems import POWER, QUANTILE, as_columns
from sklearn import linear_model

ENDLESS = 100000  # iterations; the tolerance ends every run


def _estimator(job: Job, x: Any, make: Callable[[float], Any]) -> Ladder:
    def fit(tol: float) -> Answer:
        model = make(tol).fit(x, job.y)
        return [(model.coef_, model.intercept_)]

    return fit, TOLERANCES


def _centred_path(job: Job, find: Callable[[Any, Any, float], Any]) -> Ladder:
    """For a path function that has no intercept."""
    x = as_columns(job.X)

    def fit(tol: float) -> Answer:
        centre, level = x.mean(axis=0), job.y.mean()
        return [(w, level - centre @ w) for w in find(x - centre, job.y - level, tol)[1].T]

    return fit, TOLERANCES


def sklearn_lasso(job: Job) -> Ladder:
    more = {"max_iter": ENDLESS, "precompute": job.X.shape[0] > job.X.shape[1]}
    if len(job.l1) > 1:
        path = partial(linear_model.lasso_path, alphas=job.l1, copy_X=False, **more)
        return _centred_path(job, lambda x, y, tol: path(x, y, tol=tol))
    make = partial(linear_model.Lasso, job.l1[0], **more)
    return _estimator(job, as_columns(job.X), lambda tol: make(tol=tol))


def sklearn_ridge(job: Job) -> Ladder:
    return _estimator(job, job.X, lambda tol: linear_model.Ridge(1 / job.C, tol=tol))


def sklearn_smooth(job: Job, solver: str) -> Ladder:
    make = {
        "poisson": partial(linear_model.PoissonRegressor, alpha=job.l2),
        "tweedie": partial(linear_model.TweedieRegressor, alpha=job.l2, power=POWER),
    }.get(job.loss, partial(linear_model.LogisticRegression, C=job.C))
    return _estimator(job, job.X, lambda tol: make(solver=solver, tol=tol, max_iter=ENDLESS))


def sklearn_quantile(job: Job, solver: str) -> Ladder:
    model = linear_model.QuantileRegressor(quantile=QUANTILE, alpha=job.l1[0], solver=solver)
    return _estimator(job, as_columns(job.X), lambda tol: model)


def intelex(job: Job) -> Ladder:
    from sklearnex.linear_model import LogisticRegression

    make = partial(LogisticRegression, C=job.C, max_iter=ENDLESS)
    return _estimator(job, job.X, lambda tol: make(tol=tol))


def glmnet(job: Job) -> Ladder:
    """Its threshold is on squared changes, so it starts lower than the others' tolerances."""
    return Glmnet(job).fit, [tol / 1000 for tol in TOLERANCES]


def celer(job: Job) -> Ladder:
    import celer

    if len(job.l1) > 1:
        path = partial(celer.celer_path, pb="lasso", alphas=np.array(job.l1), max_iter=200)
        return _centred_path(job, lambda x, y, tol: path(x, y, tol=tol))
    return _estimator(job, as_columns(job.X), lambda tol: celer.Lasso(job.l1[0], tol=tol))


def skglm(job: Job) -> Ladder:
    import skglm

    def make(tol: float) -> Any:
        if job.group_sizes:
            sizes = list(job.group_sizes)
            return skglm.GroupLasso(sizes, job.l1[0], np.sqrt(sizes), tol=tol)
        if job.loss != "poisson":
            kind = skglm.Lasso if job.loss == "squared" else skglm.SparseLogisticRegression
            return kind(job.l1[0], tol=tol, max_iter=200)
        penalty = skglm.penalties.L1_plus_L2(job.l1[0] + job.l2, float(job.l1[0] > 0))
        solver = skglm.solvers.ProxNewton(tol=tol, max_iter=200)
        return skglm.GeneralizedLinearEstimator(skglm.datafits.Poisson(), penalty, solver)

    fit, settings = _estimator(job, as_columns(job.X), make)
    fit(settings[0])  # it compiles first
    return fit, settings


def glum(job: Job) -> Ladder:
    import glum

    tweedie = glum.TweedieDistribution(POWER)
    family = {"squared": "normal", "logistic": "binomial", "tweedie": tweedie}.get(job.loss)
    model = partial(
        glum.GeneralizedLinearRegressor,
        family=family or job.loss,
        alpha=job.l1[0] + job.l2,
        l1_ratio=float(job.l1[0] > 0),
    )
    x, y = as_columns(job.X), (job.y > 0) * 1.0 if job.loss == "logistic" else job.y

    def fit(tol: float) -> Answer:
        found = model(gradient_tol=tol).fit(x, y)
        return [(found.coef_, found.intercept_)]

    return fit, TOLERANCES


def adelie(job: Job) -> Ladder:
    import adelie

    x = as_columns(job.X)
    kinds = {"squared": adelie.glm.gaussian, "logistic": adelie.glm.binomial}
    family = kinds.get(job.loss, adelie.glm.poisson)
    y = (job.y > 0) * 1.0 if job.loss == "logistic" else job.y

    def fit(tol: float) -> Answer:
        state = adelie.grpnet(
            adelie.matrix.sparse(x) if sp.issparse(x) else x,
            family(y),
            groups=np.cumsum([0, *job.group_sizes[:-1]]) if job.group_sizes else None,
            alpha=float(job.l2 == 0),
            lmda_path=np.array(job.l1) + job.l2,
            tol=tol / 1000,
            irls_tol=tol / 1000,
            early_exit=False,
            progress_bar=False,
        )
        return list(zip(state.betas.toarray(), state.intercepts, strict=True))

    return fit, TOLERANCES


def liblinear(job: Job, solver: int) -> Ladder:
    ll = import_liblinear(multicore=True)
    rows = ll.problem(job.y, sp.csr_matrix(job.X))

    def fit(eps: float) -> Answer:
        model = ll.train(rows, f"-q -s {solver} -c {job.C} -e {eps} -m {CORES}")
        labels = np.array(model.get_labels())
        count = len(labels) if len(labels) > 2 else 1
        w = np.ctypeslib.as_array(model.w, (model.nr_feature, count)).T
        return [(w[labels.argsort()] if count > 1 else w * labels[0], 0)]

    return fit, TOLERANCES


def specialists_for(job: Job) -> dict[str, Callable[[Job], Ladder]]:
    """The likely winners come first, since the fastest so far sets the others' time limit."""
    outputs = len(np.unique(job.y)) if job.loss == "multinomial" else 1
    is_path, is_narrow = len(job.l1) > 1, job.X.shape[1] * outputs <= 2000
    found: dict[str, Callable[[Job], Ladder]] = {}
    if job.loss.endswith("hinge"):
        solvers = (3,) if job.loss == "hinge" else (1, 2)
        return {f"LIBLINEAR multicore -s {s}": partial(liblinear, solver=s) for s in solvers}
    if job.loss == "quantile":
        names = "highs-ipm", "highs-ds"
        return {f"scikit-learn {name}": partial(sklearn_quantile, solver=name) for name in names}
    if job.group_sizes:
        return {"adelie": adelie, "skglm": skglm}
    if job.loss == "squared" and job.l2:
        return {"scikit-learn": sklearn_ridge}
    if is_path:
        found["glmnet"] = glmnet
    has_intelex = job.l2 and job.loss in ("logistic", "multinomial")
    if has_intelex and not sp.issparse(job.X):
        found["scikit-learn-intelex"] = intelex
    if job.l2:
        for name in ["newton-cholesky"] * is_narrow + ["lbfgs"] + ["newton-cg"] * (not is_narrow):
            found[f"scikit-learn {name}"] = partial(sklearn_smooth, solver=name)
    if has_intelex:
        found.setdefault("scikit-learn-intelex", intelex)
    if job.loss == "multinomial" or (job.l2 and not is_narrow):
        return found
    if job.loss != "tweedie":
        found |= {"adelie": adelie} if is_path else {"skglm": skglm, "adelie": adelie}
    if job.loss == "squared":
        found |= {"scikit-learn": sklearn_lasso, "celer": celer}
    return found if is_path else found | {"glum": glum}
