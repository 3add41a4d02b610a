"""The Python package."""

import os
import pickle
import signal
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sumopt
from conftest import ESTIMATORS, make_data, run, write_libsvm
from joblib import Parallel, cpu_count, delayed
from sklearn import linear_model, svm
from sklearn.callback import ScoringMonitor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_estimator,
    check_sample_weight_equivalence_on_dense_data,
)
from sumopt import _solve


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_scikit_learns_checks(name):
    # Some checks compare two fits to 1e-7, which takes a gap of the square of that.
    short_grid = {"LassoCV": "alphas", "ElasticNetCV": "alphas", "LogisticRegressionCV": "Cs"}
    settings = {short_grid[name]: 4} if name in short_grid else {}
    check_estimator(getattr(sumopt, name)(tol=1e-14, **settings))


@pytest.mark.parametrize(
    ("name", "classes", "settings"),
    [
        ("LogisticRegression", 2, {"C": 0.3, "class_weight": "balanced"}),
        ("LogisticRegression", 4, {"class_weight": {1.0: 3}}),
        ("LogisticRegression", 2, {"l1_ratio": 0.5, "C": 0.1, "solver": "saga"}),
        ("LinearSVC", 3, {"fit_intercept": False}),
        ("LinearSVC", 2, {"fit_intercept": False, "loss": "hinge", "C": 0.1}),
        ("LinearSVR", 0, {"fit_intercept": False, "epsilon": 0.2, "C": 0.1}),
        ("Ridge", 0, {"alpha": 20}),
        ("Lasso", 0, {"alpha": 0.2}),
        ("ElasticNet", 0, {"alpha": 0.2, "l1_ratio": 0.3, "positive": True}),
    ],
)
def test_coefficients_match_scikit_learns(name, classes, settings):
    x, y = make_data(classes)
    weights = 1.0 + np.arange(len(y)) % 3
    settings = {**settings, "tol": 1e-12, "max_iter": 1000000, "random_state": 0}
    # Below this, LIBLINEAR never finishes its active set, and so never looks at the other rows.
    their_settings = {**settings, "tol": 1e-7} if "SV" in name else settings
    theirs = getattr(svm if "SV" in name else linear_model, name)(**their_settings)
    theirs.fit(x, y, weights)
    for form in (x, sp.csr_array(x), sp.coo_matrix(x)):
        ours = getattr(sumopt, name)(**settings).fit(form, y, weights)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
        np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
        assert 0 <= ours.dual_gap_ < 1e-11
    if name == "LogisticRegression":
        np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["LogisticRegression", "PoissonRegressor", "QuantileRegressor"])
def test_weights_equal_repeated_rows_at_the_default_tolerance(name):
    check_sample_weight_equivalence_on_dense_data(name, getattr(sumopt, name)())


def test_one_row_more_than_features_is_solved_exactly():
    x, y = make_data(0, rows=5, features=4)
    model = sumopt.LinearRegression(fit_intercept=False).fit(x, y)
    np.testing.assert_allclose(model.coef_, np.linalg.lstsq(x, y)[0], rtol=1e-9)


def test_pandas_pickle_and_grid_search():
    x, y = make_data(2)
    frame, labels = pd.DataFrame(x).add_prefix("f"), pd.Series(y).map({1: "no", 2: "yes"})
    pipeline = make_pipeline(StandardScaler(), sumopt.LogisticRegression(mode="minibatch"))
    search = GridSearchCV(pipeline, {"logisticregression__C": [1e-5, 1]}, n_jobs=2)
    restored = pickle.loads(pickle.dumps(search.fit(frame, labels)))
    assert restored.best_params_ == {"logisticregression__C": 1}
    assert (restored.predict(frame) == labels).mean() > 0.85


def test_workers_share_the_cores():
    results = Parallel(2)(delayed(sumopt.solve)(*make_data(2), mode="minibatch") for _ in range(2))
    assert max(result.threads for result in results) <= max(1, cpu_count() // 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_the_matrix_is_not_copied(dtype, form):
    x, y = make_data(2, rows=2000, features=400)
    x, model = form(x.astype(dtype)), sumopt.LogisticRegression(C=0.01)
    tracemalloc.start()
    model.fit(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400000


def test_solve_with_every_kind_of_option():
    x, y = make_data(2)
    options = {"method": "saga", "outer": "catalyst", "mode": "lockfree", "threads": 3}
    result = sumopt.solve(x, y, C=2, tol=1e-12, check_every=1, **options)
    assert {name: getattr(result, name) for name in options} == options
    assert (result.status, result.l2, list(result.classes)) == ("converged", 1 / 600, [1, 2])
    assert len(result.trace) == result.epochs
    assert result.trace[-1].objective == result.objective
    assert sumopt.solve(x, y, C=2, warm_start=result).epochs == 0

    unsorted = sp.csr_matrix(x[:, ::-1])
    unsorted = sp.csr_matrix((unsorted.data, 11 - unsorted.indices, unsorted.indptr))
    unsorted.indices = unsorted.indices.astype(np.int64)
    assert sumopt.solve(unsorted, y, C=2, tol=1e-12).objective == pytest.approx(result.objective)


def test_errors_and_warnings():
    x, y = make_data(2)
    with pytest.warns(ConvergenceWarning, match="max_epochs"):
        sumopt.LogisticRegression(method="saga", max_iter=1).fit(x, y)
    with pytest.raises(ValueError, match="use method sdca"):
        sumopt.LinearSVC(loss="hinge", method="saga").fit(x, y)
    with pytest.raises(ValueError, match="unknown mode 'fast'"):
        sumopt.solve(x, y, mode="fast")
    with pytest.raises(TypeError, match="colour"):
        sumopt.solve(x, y, colour=1)
    x[3, 4] = np.nan
    with pytest.raises(ValueError, match=r"row 3, feature 4.*NaN"):
        sumopt.Ridge().fit(x, y)


def test_ctrl_c_interrupts():
    """The timer can only fire because the solve has released the GIL."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        sumopt.solve(*make_data(2), method="sgd", tol=0, max_epochs=10**12, max_seconds=60)


def test_load_svmlight():
    x, y = make_data(3)
    loaded, labels = sumopt.load_svmlight(write_libsvm("data", x, y), n_features=15)
    np.testing.assert_array_equal(loaded.toarray(), np.c_[x, np.zeros((len(x), 3))])
    np.testing.assert_array_equal(labels, y)
    with pytest.raises(OSError, match="No such file"):
        sumopt.load_svmlight("absent")


def test_targets_side_by_side_equal_targets_alone():
    x, y = make_data(0)
    targets = np.column_stack([y * k + x[:, k] for k in range(6)])
    together = sumopt.Ridge().fit(x, targets)
    for k, target in enumerate(targets.T):
        assert (together.coef_[k] == sumopt.Ridge(n_jobs=1).fit(x, target).coef_).all()


@pytest.mark.parametrize("setting", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "cores"}])
def test_another_openmp_runtime_does_not_take_the_cores(setting):
    script = (
        "import sklearn.ensemble, sumopt;"
        "print(sumopt.solve([[1.0], [-1.0]], [1, 0], mode='minibatch').threads)"
    )
    free = sumopt.solve([[1.0], [-1.0]], [1, 0], mode="minibatch").threads
    assert int(run(sys.executable, "-c", script, env=setting).stdout) == free


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [n for n in ESTIMATORS if not n.endswith("RegressorCV")])
def test_scikit_learns_own_parameters_are_accepted(name):
    theirs = getattr(svm if "SV" in name else linear_model, name)()
    x, y = make_data(2, rows=60, features=4)
    assert getattr(sumopt, name)(**theirs.get_params()).fit(x, y).predict(x).shape == y.shape


def test_log_probabilities_do_not_underflow():
    model = sumopt.LogisticRegression(tol=1e-12).fit([[1], [-1]], [1, 0])
    np.testing.assert_allclose(model.predict_log_proba([[2000]]), [[-1349.66, 0]], atol=0.01)
    x, y = make_data(3)
    model.fit(x, y)
    np.testing.assert_allclose(
        model.predict_log_proba(x), np.log(model.predict_proba(x)), atol=1e-12
    )
    scores = model.decision_function(far := 1e6 * np.ones((1, 12)))
    np.testing.assert_allclose(model.predict_log_proba(far), scores - scores.max())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_failed_refit_leaves_the_old_model(name):
    x, y = make_data(2, rows=60, features=4)
    model = getattr(sumopt, name)().fit(pd.DataFrame(x).add_prefix("f"), y)
    before = pickle.dumps(model)
    x[3, 1] = np.nan
    with pytest.raises(ValueError, match="Input X contains NaN"):
        model.fit(x[:, :2], y + 5)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("name", ["Lasso", "LogisticRegression", "LinearSVC"])
def test_a_warm_start_of_another_shape_is_cold(name):
    kind, x = getattr(sumopt, name), make_data(0)[0]
    model = kind(warm_start=True)
    for count in (2, 4, 3, 2):
        y = x[:, : count - 1] if name == "Lasso" else make_data(count)[1]
        np.testing.assert_array_equal(model.fit(x, y).coef_, kind().fit(x, y).coef_)


def test_ridge_takes_an_alpha_for_each_target():
    x, y = make_data(0)
    targets = np.c_[y, y]
    ours = sumopt.Ridge([1, 100]).fit(x, targets)
    np.testing.assert_allclose(ours.coef_, linear_model.Ridge([1, 100]).fit(x, targets).coef_)
    assert ours.solver_ == sumopt.solve(x, y, loss="squared").method
    assert sumopt.Ridge(solver="svd").fit(x, y).solver_ == "svd"
    with pytest.raises(ValueError, match="3 != 2; alpha must be"):
        sumopt.Ridge([1, 2, 3]).fit(x, targets)


@pytest.mark.filterwarnings("ignore:sumopt ended as stalled")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("rows", "alpha"), [(300, 0), (8, 0), (8, 1e-12)])
def test_least_squares_has_the_least_norm(form, rows, alpha):
    x, y = make_data(0, rows, 6)
    x = np.c_[x, 10 * x[:, 0], np.eye(3)[np.arange(rows) % 3], np.full(rows, 0.1)]
    weights = np.arange(rows) % 4
    model = sumopt.Ridge(alpha, tol=1e-13) if alpha else sumopt.LinearRegression()
    model.fit(form(x), y, weights)
    theirs = linear_model.LinearRegression().fit(x, y, weights)
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=1e-6)
    assert model.intercept_ == pytest.approx(theirs.intercept_, abs=1e-6)


@pytest.mark.filterwarnings("ignore:sumopt ended as stalled")
def test_nearly_collinear_columns_keep_their_weights():
    x, u = np.random.default_rng(0).normal(size=(2, 200))
    columns = np.c_[x, x + 3e-8 * u]
    solved = sumopt.solve(columns, u, loss="squared", l2=0, tol=1e-6)
    assert abs(solved.coef).min() > 1e6
    np.testing.assert_array_equal(sumopt.LinearRegression().fit(columns, u).coef_, solved.coef[0])


def test_sparse_coefficients():
    x, y = make_data(3)
    model = sumopt.LogisticRegression(l1_ratio=1, C=0.05, warm_start=True).fit(x, y)
    coef, probabilities, scores = model.coef_, model.predict_proba(x), model.decision_function(x)
    assert model.sparsify().coef_.nnz == np.count_nonzero(coef) < coef.size
    np.testing.assert_allclose(model.decision_function(sp.csr_array(x)), scores)
    np.testing.assert_array_equal(model.predict_proba(x), probabilities)
    np.testing.assert_array_equal(model.densify().coef_, coef)
    np.testing.assert_allclose(model.sparsify().fit(x, y).coef_, coef)
    lasso = sumopt.Lasso(0.1).fit(x, y, check_input=False)
    np.testing.assert_array_equal(lasso.sparse_coef_.toarray(), [lasso.coef_])


def test_parameters_that_are_overruled_draw_a_warning():
    x, y = make_data(3)
    with pytest.warns(UserWarning, match="ignore the C"):
        model = sumopt.LogisticRegression(None, C=3).fit(x, y)
    np.testing.assert_allclose(model.coef_.sum(axis=0), 0, atol=1e-12)
    with pytest.warns(UserWarning, match="l1_ratio=0.5"):
        sumopt.LogisticRegression("l2", l1_ratio=0.5).fit(x, y)


@pytest.mark.parametrize("model", [sumopt.LogisticRegression(), sumopt.LinearSVC(loss="hinge")])
def test_no_iterations(model):
    with pytest.warns(ConvergenceWarning, match="max_iter=0"):
        model.set_params(max_iter=0).fit(*make_data(2))
    assert not model.coef_.any()
    assert model.n_iter_ == 0


def test_callbacks():
    class StopEarly(ScoringMonitor):
        def on_fit_task_end(self, estimator, context):
            return context.task_name == "epoch" and context.task_id == 2

    x, y = make_data(2)
    monitor = ScoringMonitor(scoring="accuracy")
    model = sumopt.LogisticRegression(method="saga")
    model.set_callbacks(monitor, StopEarly(scoring="accuracy")).fit(x, y)
    assert model.n_iter_ == [3]
    assert [line["accuracy"] for line in monitor.get_logs().data] == [model.score(x, y)]


@pytest.mark.parametrize("name", ["LinearRegression", "Ridge", "Lasso", "ElasticNet", "RidgeCV"])
def test_a_target_of_one_column_gives_scikit_learns_shapes(name):
    x, y = make_data(0)
    ours, theirs = (getattr(module, name)().fit(x, y[:, None]) for module in (sumopt, linear_model))
    assert ours.predict(x).shape == theirs.predict(x).shape
    assert (ours.coef_.shape, ours.intercept_.shape) == (theirs.coef_.shape, (1,))


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV"])
@pytest.mark.parametrize("settings", [{"alphas": 5, "positive": True}, {"alphas": [0.01, 1, 0.1]}])
def test_paths_match_scikit_learns(name, settings):
    x, y = make_data(0)
    theirs = getattr(linear_model, name).path(x, y, tol=1e-13, **settings)
    alphas, coefs, gaps = getattr(sumopt, name)().path(x, y, tol=1e-13, **settings)
    np.testing.assert_allclose(alphas, theirs[0])
    np.testing.assert_allclose(coefs, theirs[1], atol=1e-6)
    assert (gaps < 1e-11).all()


def test_a_scorer_without_weights():
    def scorer(model, x, y):
        return -np.mean((model.predict(x) - y) ** 2)

    (x, y), weights = make_data(0), 1.0 + np.arange(300) % 3
    for scoring in scorer, "neg_max_error":
        scores = []
        for module in sumopt, linear_model:
            with pytest.warns(UserWarning, match="sample_weight"):
                scores.append(module.RidgeCV(cv=3, scoring=scoring).fit(x, y, weights).best_score_)
        assert scores[0] == pytest.approx(scores[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "noise"), [(300, 1), (300, 1e-8), (300, 0), (5, 1)])
def test_the_weights_of_least_norm_are_those_that_were_proved(monkeypatch, rows, noise):
    x, y = make_data(0, rows, 6)
    y = x.sum(axis=1) + noise * y
    x, proved, read = np.c_[x, 10 * x[:, 0]], [], _solve._read_result

    def note(model, report, trace):
        proved.append((model.coef[0].tolist(), model.intercept[0], report.gap))
        return read(model, report, trace)

    monkeypatch.setattr(_solve, "_read_result", note)
    model = sumopt.LinearRegression().fit(x, y)
    assert model.coef_[6] == pytest.approx(10 * model.coef_[0])
    assert (model.coef_.tolist(), model.intercept_, model.dual_gap_) == proved[-1]


@pytest.mark.parametrize("classes", [2, 20])
def test_probabilities_of_a_sparse_row_do_not_copy_the_weights(classes):
    x = sp.random(200, 50000, 2e-4, "csr", random_state=0)
    model, row = sumopt.LogisticRegression().fit(x, np.arange(200) % classes), x[:1]
    expected = model._to_model().predict_proba(row)
    np.testing.assert_allclose(model.predict_proba(row), expected)
    tracemalloc.start()
    model.predict_proba(row)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50000


@pytest.mark.parametrize(("rows", "columns", "levels"), [(3000, 6, 30), (60000, 20, 2)])
def test_the_least_norm_of_many_weighted_one_hot_columns(rows, columns, levels):
    """It is where the weights of each column's levels sum to 0."""
    random = np.random.default_rng(0)
    codes = random.integers(levels, size=(rows, columns))
    x = np.eye(levels)[codes].reshape(rows, -1)
    y, weights = 50 + codes[:, 0] + random.normal(size=rows), random.integers(4, size=rows) / 10
    for form in (x, sp.csr_array(x)):
        coef = sumopt.LinearRegression().fit(form, y, weights).coef_
        np.testing.assert_allclose(coef.reshape(columns, levels).sum(axis=1), 0, atol=1e-8)
