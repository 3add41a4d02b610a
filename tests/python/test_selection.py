"""The cross-validated estimators, against scikit-learn's."""

import numpy as np
import pytest
import scipy.sparse as sp
import sumopt
from conftest import make_data, report, write_libsvm
from sklearn import config_context, linear_model
from sklearn.base import clone
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GroupKFold, ShuffleSplit

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
OF_THE_SOLVER = {"n_iter_", "dual_gap_", "solver_", "solve_seconds_"}
SHUFFLED = ShuffleSplit(3, train_size=0.5, test_size=0.2, random_state=0)
REPEATED = [(np.arange(150) % 60, np.arange(60, 90)), (np.arange(30, 90), np.arange(30))]


def assert_alike(ours, theirs):
    """In every fitted attribute that does not describe the solver."""
    for name in {name for name in vars(theirs) if name.endswith("_")} - OF_THE_SOLVER:
        mine, expected = getattr(ours, name), getattr(theirs, name)
        if isinstance(expected, dict):
            assert mine.keys() == expected.keys()
            mine, expected = list(mine.values()), list(expected.values())
        assert np.shape(mine) == np.shape(expected), name
        expected = np.nan_to_num(np.array(expected, float))  # their l1_ratio of None is our 0
        np.testing.assert_allclose(mine, expected, atol=1e-5, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("name", "classes", "settings"),
    [
        ("LassoCV", 0, {"alphas": 8}),
        ("LassoCV", 0, {"alphas": [0.01, 1, 0.1], "cv": REPEATED, "fit_intercept": False}),
        ("ElasticNetCV", 0, {"alphas": 5, "l1_ratio": [0.2, 1], "cv": SHUFFLED, "positive": True}),
        ("RidgeCV", 0, {"alphas": [30, 0.1, 3], "cv": SHUFFLED}),
        ("RidgeCV", 0, {"cv": 3, "scoring": "neg_mean_absolute_error"}),
        ("LogisticRegressionCV", 2, {"Cs": [1, 0.01, 0.1], "class_weight": "balanced"}),
        ("LogisticRegressionCV", 3, {"Cs": [0.01, 1], "scoring": "neg_log_loss", "refit": False}),
        (
            "LogisticRegressionCV",
            2,
            {"Cs": [0.1, 0.3], "l1_ratios": [0, 0.5], "cv": REPEATED, "scoring": "roc_auc"},
        ),
        (
            "LogisticRegressionCV",
            3,
            {"Cs": [0.01, 1], "cv": 3, "fit_intercept": False, "use_legacy_attributes": False},
        ),
    ],
)
def test_choices_match_scikit_learns(name, classes, settings):
    x, y = make_data(classes, rows=90, features=5)
    weights = 1.0 + np.arange(len(y)) % 3
    exact = {} if name == "RidgeCV" else {"tol": 1e-10, "max_iter": 100000}
    if classes:
        exact["solver"] = "saga" if "l1_ratios" in settings else "newton-cg"
    theirs = getattr(linear_model, name)(**settings, **exact).fit(x, y, sample_weight=weights)
    for form in (x, sp.csc_array(x)):
        ours = getattr(sumopt, name)(**settings, tol=1e-13).fit(form, y, weights)
        assert_alike(ours, theirs)
        assert ours.score(x, y) == pytest.approx(theirs.score(x, y))


@pytest.mark.parametrize("shape", [(30, 4), (12, 20), (9, 8)])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_leaving_one_out_equals_refitting(shape, fit_intercept):
    x, y = make_data(0, *shape)
    targets, alphas, weights = np.c_[y, x[:, 0] - y**2], [0.01, 3], np.arange(len(y)) % 4 / 2
    expected = np.empty((len(y), 2, 2))
    for row, k in np.ndindex(len(y), 2):
        rest = linear_model.Ridge(alphas[k], fit_intercept=fit_intercept)
        rest.fit(x, targets, weights * (np.arange(len(y)) != row))
        expected[row, :, k] = rest.predict(x[[row]])
    settings = {"fit_intercept": fit_intercept, "scoring": "r2", "store_cv_results": True}
    for form in (x + 1e6 * fit_intercept, sp.csr_array(x)):
        model = sumopt.RidgeCV(alphas, **settings).fit(form, targets, weights)
        np.testing.assert_allclose(model.cv_results_, expected, atol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"store_cv_results": True},
        {"alpha_per_target": True},
        {"alpha_per_target": True, "scoring": "r2"},
        {"cv": 4},
    ],
)
def test_ridge_with_several_targets(settings):
    x, y = make_data(0, rows=40)
    targets, weights = np.c_[y, np.cos(np.arange(40))], 1.0 + np.arange(40) % 3
    ours, theirs = (
        module.RidgeCV([0.1, 10, 1000], **settings).fit(x, targets, sample_weight=weights)
        for module in (sumopt, linear_model)
    )
    assert_alike(ours, theirs)


@pytest.mark.parametrize(
    ("scoring", "classes"),
    [(name, classes) for name in ("accuracy", "neg_log_loss") for classes in (2, 3)]
    + [("r2", 0), ("neg_mean_squared_error", 0)],
)
def test_named_scores_equal_their_scorers(scoring, classes):
    x, y = make_data(classes, rows=90, features=5)
    x[-3:] *= -100  # wrong by more than the log loss counts
    y = y if classes else np.c_[y, np.arange(90) < 30]  # one is constant in every held-out set
    model = sumopt.LogisticRegressionCV(Cs=[9, 0.1]) if classes else sumopt.RidgeCV([1, 9])
    scores = []
    for scorer in (scoring, get_scorer(scoring)):
        model.set_params(cv=3, scoring=scorer).fit(x, y, np.arange(90) % 4)
        scores.append(model.scores_[2] if classes else model.best_score_)
    np.testing.assert_allclose(*scores, rtol=1e-6)


def test_groups_reach_the_splitter():
    x, y = make_data(0)
    groups, splitter = np.arange(len(y)) % 7, GroupKFold(3)
    expected = sumopt.LassoCV(alphas=3, cv=splitter.split(x, y, groups)).fit(x, y).mse_path_
    for routes in (False, True):
        with config_context(enable_metadata_routing=routes):
            model = sumopt.LassoCV(alphas=3, cv=splitter).fit(x, y, groups=groups)
        np.testing.assert_array_equal(model.mse_path_, expected)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_a_class_that_a_fold_lacks():
    x, y = make_data(2, rows=40)
    y[0] = 3
    train, test = np.arange(1, 30), np.arange(30, 40)
    model = sumopt.LogisticRegressionCV(
        Cs=[1], cv=[(train, test)], scoring="neg_log_loss", tol=1e-13
    ).fit(x, y)
    # Two multinomial weight vectors share the penalty that one logistic vector bears alone.
    alone = sumopt.LogisticRegression(C=2, tol=1e-13).fit(x[train], y[train])
    assert model.scores_[1][0, 0] == pytest.approx(-log_loss(y[test], alone.predict_proba(x[test])))
    assert list(model.classes_) == [1, 2, 3]


def test_scorers_get_word_labels():
    x, y = make_data(2)
    words = np.where(y == 1, "no", "yes")
    for scoring in ("f1", lambda model, x, y: np.mean((model.predict(x) == "yes") == (y == "yes"))):
        model = sumopt.LogisticRegressionCV(Cs=[1e-6, 1], cv=2, scoring=scoring).fit(x, words)
        assert model.C_ == [1]
        assert 0.8 < model.scores_["yes"][:, 1].min() < 1


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (sumopt.LassoCV(alphas=[1, -1]), "alphas must be at least 0"),
        (sumopt.LassoCV(alphas=0.1), "alphas must be a sequence"),
        (sumopt.LassoCV(cv=[]), "no splits"),
        (sumopt.ElasticNetCV(l1_ratio=0), "list the alphas"),
        (sumopt.RidgeCV([0, 1]), "alphas must be above 0"),
        (sumopt.RidgeCV(cv=3, store_cv_results=True), "need cv=None"),
        (sumopt.LogisticRegressionCV(Cs=[]), "Cs must be"),
        (sumopt.LogisticRegressionCV(cv=[([0], [1])]), "a fold have only one class"),
    ],
)
def test_errors(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(*make_data(2))


def test_scores_that_are_all_nan_draw_a_warning():
    with pytest.warns(UserWarning, match="scored NaN"):
        model = sumopt.RidgeCV([3, 1], cv=2, scoring=lambda *_: np.nan).fit(*make_data(0))
    assert model.alpha_ == 3


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_tall_folds_in_few_rows_equal_whole_folds(fit_intercept):
    """A named method gets the caller's rows."""
    x, y = make_data(0, rows=9000)
    x = np.c_[x, x[:, 0], 1e-9 * x[:, 1] ** 2, np.arange(9000) < 5, np.ones(9000)]
    x[:, 2] += 1e7 * fit_intercept
    weights = np.arange(9000) % 4
    for model, targets in (
        (sumopt.ElasticNetCV(alphas=4, l1_ratio=[0.5, 1], cv=3), y),
        (sumopt.RidgeCV([1e3, 1], cv=3), np.c_[y, y**2]),
    ):
        model.set_params(fit_intercept=fit_intercept, tol=1e-11)
        whole = clone(model).set_params(method="newton").fit(x, targets, weights)
        assert_alike(model.fit(x, targets, weights), whole)


def test_the_program_and_the_estimator_score_alike():
    """With a fold for each row, it does not matter how they are drawn."""
    x, y = make_data(0, rows=20, features=4)
    words = "--loss", "squared", "--l1", 1, "--points", 3, "--folds", 20, "--tol", 1e-13
    points = report("cv", write_libsvm("data", x, y), *words)["points"]
    model = sumopt.LassoCV(alphas=[p["l1"] for p in points], cv=20, tol=1e-13).fit(x, y)
    np.testing.assert_allclose(np.sqrt(model.mse_path_).mean(axis=1), [p["score"] for p in points])


def test_rows_may_be_tested_twice_and_trained_on_too():
    x, y = make_data(0, rows=60, features=4)
    folds = [(np.arange(60), np.arange(70) % 50), (np.arange(60) >= 20, np.arange(-40, -10))]
    ours, theirs = (
        module.LassoCV(alphas=3, cv=folds, tol=1e-13).fit(x, y) for module in (sumopt, linear_model)
    )
    assert_alike(ours, theirs)


@pytest.mark.parametrize("shape", [(400, 70), (70, 400)])
def test_leaving_one_out_of_many_columns_and_alphas(shape):
    x, y = make_data(0, *shape)
    x[:, 1], x[:, 2], x[3] = x[:, 0], 0, x[4]
    alphas = np.geomspace(0.01, 1e4, 19)
    theirs = linear_model.RidgeCV(alphas, store_cv_results=True).fit(x, y)
    for form in (x, sp.csr_array(x)):
        assert_alike(sumopt.RidgeCV(alphas, store_cv_results=True).fit(form, y), theirs)


def test_leaving_one_out_where_the_fits_would_be_larger_than_the_data():
    x, y = sp.random(20, 100000, 1e-3, "csr", random_state=0), np.arange(20.0)
    alphas = np.geomspace(1, 1e4, 11)
    ours = sumopt.RidgeCV(alphas, store_cv_results=True, tol=1e-13).fit(x, y)
    assert_alike(ours, linear_model.RidgeCV(alphas, store_cv_results=True).fit(x, y))


def test_leaving_one_out_of_columns_in_any_units():
    x, y = make_data(0, features=8)
    x *= [1e3, 1, 1e9, 10, 1e6, 1, 1e8, 1e-2]
    # The hat matrix, by a QR factorization that has a row for each weight's penalty.
    q = np.linalg.qr(np.r_[np.c_[x, np.ones(len(y))], np.eye(8, 9)])[0][: len(y)]
    residuals = (y - q @ (q.T @ y)) / (1 - (q**2).sum(axis=1))
    model = sumopt.RidgeCV([1], store_cv_results=True).fit(x, y)
    np.testing.assert_allclose(model.cv_results_[:, 0], residuals**2, atol=1e-7)


def test_tall_folds_keep_a_signal_between_nearly_equal_columns():
    x, u, noise = np.random.default_rng(0).normal(size=(3, 3000))
    columns, y = np.c_[x, x + 3e-7 * u], u + noise
    ours = sumopt.RidgeCV([1e-20], cv=3).fit(columns, y)
    theirs = linear_model.RidgeCV([1e-20], cv=3).fit(np.c_[x, u], y)
    assert ours.best_score_ == pytest.approx(theirs.best_score_, abs=1e-3)
