"""Log links, quantiles, offsets, bounds and groups, against optima that others find."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import sumopt
from conftest import make_data, write_libsvm
from conftest import sumopt as program
from scipy.optimize import lsq_linear, minimize
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, KFold

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTS = 1.0 + np.arange(300) % 3
GROUPS = np.array(list("aabbbcdddaee"))


def make_counts():
    x, y = make_data(0)
    return x, np.random.default_rng(0).poisson(np.exp(y / 4)).astype(float)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("PoissonRegressor", {}),
        ("PoissonRegressor", {"alpha": 0, "fit_intercept": False}),
        ("GammaRegressor", {"alpha": 0.1}),
        ("TweedieRegressor", {"alpha": 0.1}),
        ("TweedieRegressor", {"alpha": 0.1, "power": 1}),
        ("TweedieRegressor", {"alpha": 0.1, "power": 1.2, "link": "log"}),
        ("TweedieRegressor", {"alpha": 0.1, "power": 2.0}),
        ("QuantileRegressor", {"alpha": 0.03, "quantile": 0.8}),
        ("QuantileRegressor", {"alpha": 0, "fit_intercept": False}),
    ],
)
def test_fits_match_scikit_learns(name, settings):
    x, y = make_data(0) if "Quantile" in name else make_counts()
    y += "Gamma" in name or settings.get("power") == 2
    exact = {} if "Quantile" in name else {"tol": 1e-12, "solver": "newton-cholesky"}
    theirs = getattr(linear_model, name)(**settings, **exact).fit(x, y, WEIGHTS)
    for form in (x, sp.csc_array(x)):
        ours = getattr(sumopt, name)(**settings, tol=1e-12).fit(form, y, WEIGHTS)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
        np.testing.assert_allclose(ours.predict(form), theirs.predict(x), rtol=1e-4, atol=1e-6)
        assert ours.score(x, y, WEIGHTS) == pytest.approx(theirs.score(x, y, WEIGHTS))
        assert np.shape(ours.intercept_) == ()
        assert 0 <= ours.dual_gap_ < 1e-11


def test_an_exposure_is_an_offset():
    """Counts with the offset log(exposure) have the optimum of rates that it weighs."""
    x, y = make_counts()
    rates = linear_model.PoissonRegressor(alpha=0.1, tol=1e-12, solver="newton-cholesky")
    rates.fit(x, y / WEIGHTS, WEIGHTS)
    offset = np.log(WEIGHTS)
    model = sumopt.PoissonRegressor(alpha=0.1 * WEIGHTS.mean(), tol=1e-13).fit(x, y, offset=offset)
    np.testing.assert_allclose(model.predict(x, 0 * offset), rates.predict(x), rtol=1e-5)
    np.testing.assert_allclose(model.predict(x, offset), rates.predict(x) * WEIGHTS, rtol=1e-5)
    assert model.score(x, y, offset=offset) != model.score(x, y, offset=0 * offset)
    sumopt.save_model(pickle.loads(pickle.dumps(model)), "model")
    loaded = sumopt.load_model("model")
    np.testing.assert_allclose(loaded.predict(x, offset), model.predict(x, offset))
    np.testing.assert_allclose(
        loaded.decision_function(x, offset), np.log(model.predict(x, offset))
    )
    for predictor in (model, loaded):
        with pytest.raises(ValueError, match=r"offset must have shape \(300,\)"):
            predictor.predict(x, offset[1:])
        with pytest.raises(ValueError, match=r"row 2 .*offset must be finite"):
            predictor.predict(x[:3], [0, 0, np.nan])


def test_huber_with_offsets_and_bounds_along_a_path():
    x, y = make_data(0)
    offset, lower = np.sin(np.arange(300)), np.linspace(-1, 0.2, 12)
    unsorted = sp.csr_matrix(x[:, ::-1])
    unsorted = sp.csr_matrix((unsorted.data, 11 - unsorted.indices, unsorted.indptr))

    def objective(w, l2):
        residuals = x @ w[:-1] + w[-1] + offset - y
        slopes = np.clip(residuals, -0.7, 0.7) / len(y)
        value = slopes @ (residuals - len(y) * slopes / 2) + l2 * w[:-1] @ w[:-1] / 2
        return value, np.r_[slopes @ x + l2 * w[:-1], slopes.sum()]

    bounds = [*((low, 0.5) for low in lower), (None, None)]
    problem = {"loss": "huber", "delta": 0.7, "offset": offset, "lower": lower, "upper": 0.5}
    for point in sumopt.path(unsorted, y, l2=[0.1, 0.01], tol=1e-12, **problem):
        exact = minimize(objective, np.zeros(13), (point.l2,), jac=True, bounds=bounds, tol=1e-15)
        np.testing.assert_allclose(np.r_[point.coef[0], point.intercept], exact.x, atol=1e-5)
        assert point.objective == pytest.approx(exact.fun, 1e-10)
    assert (point.coef == lower).any()
    assert (point.coef == 0.5).any()


def test_bounds_hold_among_collinear_columns():
    x, y = make_data(0, features=4)
    x, upper = np.c_[x, x[:, 0]], [0.01, 9, 9, 9, 9]
    targets = np.c_[y, -y]
    model = sumopt.LinearRegression(fit_intercept=False, lower=-0.02, upper=upper, tol=1e-12)
    for coef, target in zip(model.fit(x, targets).coef_, targets.T, strict=True):
        assert ((coef >= -0.02) & (coef <= upper)).all()
        exact = lsq_linear(x, target, (-0.02, upper), "bvls").x
        np.testing.assert_allclose(x @ coef, x @ exact, atol=1e-5)


@pytest.mark.parametrize("name", ["Lasso", "PoissonRegressor", "LogisticRegression"])
def test_the_group_lasso_meets_its_optimality_conditions(name):
    x, y = make_counts()
    y = 1.0 * (y > 1) if name == "LogisticRegression" else y
    members, slopes = [group == GROUPS for group in set(GROUPS)], (y - y.mean()) @ x / len(y)
    l1 = 0.8 * max(np.sqrt(np.mean(slopes[own] ** 2)) for own in members)
    settings = {"C": 1 / (300 * l1)} if name == "LogisticRegression" else {"alpha": l1}
    settings |= {} if name == "Lasso" else {"l1_ratio": 1}
    model = getattr(sumopt, name)(groups=GROUPS, tol=1e-13, **settings).fit(x, y)
    means = model.predict_proba(x)[:, 1] if name == "LogisticRegression" else model.predict(x)
    w, gradient = model.coef_.ravel(), (means - y) @ x / len(y)
    assert {w[own].any() for own in members} == {False, True}
    for own in members:
        reach = l1 * np.sqrt(own.sum())
        if w[own].any():
            pull = reach * w[own] / np.linalg.norm(w[own])
            np.testing.assert_allclose(gradient[own], -pull, atol=1e-6)
        else:
            assert np.linalg.norm(gradient[own]) <= reach


@pytest.mark.parametrize(
    "structure",
    [{"groups": GROUPS}, {"lower": -0.3, "upper": 0.5}, {"lower": 0.1}, {"upper": -0.1}],
)
def test_cross_validation_keeps_the_structure(structure):
    x, y = make_data(0)
    settings = {"tol": 1e-12, **structure}
    model = sumopt.LassoCV(alphas=4, cv=KFold(3), **settings).fit(x, y)
    grid = {"alpha": model.alphas_}
    search = GridSearchCV(sumopt.Lasso(**settings), grid, scoring="neg_mean_squared_error", cv=3)
    errors = -search.fit(x, y).cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.mse_path_.mean(axis=1), errors, rtol=1e-5)
    np.testing.assert_allclose(model.coef_, search.best_estimator_.coef_, atol=1e-5)
    for factor in (1, 0.99):
        first = sumopt.Lasso(factor * model.alphas_[0], **settings).fit(x, y)
        nearest = np.clip(0, structure.get("lower", -np.inf), structure.get("upper", np.inf))
        assert (abs(first.coef_ - nearest).max() > 1e-9) == (factor < 1)


def test_a_saved_model_keeps_its_link():
    x, y = make_counts()
    model = sumopt.TweedieRegressor(power=1.2).fit(x, y)
    assert model._to_model().loss_parameter == 1.2
    sumopt.save_model(model, "model")
    printed = program("predict", "model", write_libsvm("data", x, y)).stdout.split()
    np.testing.assert_allclose(np.array(printed, float), model.predict(x), rtol=1e-5)
    model.coef_[0] += 1
    with pytest.raises(ValueError, match="only with the weights that training gave"):
        sumopt.save_model(model, "model")


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (sumopt.GammaRegressor(), r"row \d+ .*above 0"),
        (sumopt.TweedieRegressor(power=3), "power must be 0, or from 1 to 2"),
        (sumopt.TweedieRegressor(link="log"), "link must be"),
        (sumopt.TweedieRegressor(power=1.5, link="identity"), "link must be"),
        (sumopt.QuantileRegressor(quantile=1), "quantile must be between"),
        (sumopt.Ridge(lower=1, upper=0), "no weight is between"),
        (sumopt.Ridge(lower=np.full(12, np.nan)), "no weight is between"),
        (sumopt.Ridge(upper=[1, 2]), r"upper must have shape \(12,\)"),
        (sumopt.RidgeCV(lower=0), "give cv"),
        (sumopt.Lasso(groups=[[0, 1, 2, 3, 4, 5], [6, 7, 8, 9, 10, 11]]), "groups must have shape"),
        (sumopt.Lasso(groups=GROUPS, upper=1), "group lasso takes no bounds"),
    ],
)
def test_errors(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(*make_counts())


@pytest.mark.parametrize("scoring", [None, "r2", ["r2", "neg_mean_poisson_deviance"]])
def test_a_search_cannot_swallow_the_refusal_to_score_without_the_offset(scoring):
    x, y = make_data(2)
    search = GridSearchCV(
        sumopt.PoissonRegressor(), {"alpha": [9, 1]}, scoring=scoring, refit=False
    )
    with pytest.raises(sumopt.OffsetNotPassed, match="offset_column"):
        search.fit(x, y, offset=x[:, 0])
