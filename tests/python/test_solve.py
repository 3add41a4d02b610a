"""The Python package below the estimators: structs, callbacks, paths and model files."""

import ctypes as c
import gc
import json
import pickle
import re
import signal
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sumopt
from conftest import ROOT, make_data, report, run, write_libsvm
from conftest import sumopt as program
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sumopt import _library, _solve


def test_structs_are_laid_out_as_in_the_header():
    checks = [
        f"_Static_assert(offsetof({kind}, {name}) == {field.offset} && "
        f'sizeof (({kind} *)0)->{name} == {field.size}, "{name}");'
        for struct in vars(_library).values()
        if isinstance(struct, type) and issubclass(struct, c.Structure)
        for kind in ["sumopt" + re.sub("([A-Z])", r"_\1", struct.__name__).lower()]
        for name, _ in struct._fields_
        for field in [getattr(struct, name)]
    ]
    assert len(checks) > 80
    Path("layout.c").write_text(
        "\n".join(["#include <sumopt_crf.h>", "#include <sumopt_regress.h>", *checks])
    )
    run("cc", "-fsyntax-only", f"-I{ROOT}/include", "layout.c")


def test_the_plan_is_that_of_the_program():
    x, y = make_data(2)
    settings = {"method": "saga", "mode": "minibatch", "threads": 3, "batch": 30}
    words = [word for name, value in settings.items() for word in (f"--{name}", value)]
    theirs = report("train", write_libsvm("data", x, y), *words)["plan"]
    ours = sumopt.solve(*sumopt.load_svmlight("data"), **settings).plan
    assert ours == theirs
    assert (ours["rows_per_round"], ours["sampling"], ours["changes"]) == (10, "shuffle", [])
    assert ours["step"] > 0


@contextmanager
def alarm(handler, seconds):
    gc.collect()  # Python drops an exception that is raised while an earlier model is being freed
    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def time_out(*_):
    raise TimeoutError


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "targets", "handler", "exception"),
    [
        ("Ridge", 1, time_out, TimeoutError),
        ("Ridge", 1, lambda *_: sys.exit(3), SystemExit),
        ("Ridge", 8, time_out, TimeoutError),
        ("LassoCV", 1, time_out, TimeoutError),
    ],
)
def test_an_exception_from_a_signal_handler_leaves_the_fit(name, targets, handler, exception):
    x, y = make_data(0)
    model = getattr(sumopt, name)(method="sgd", tol=0, max_iter=10**7)
    with pytest.raises(exception), alarm(handler, 0.1):
        model.fit(x, np.tile(y, (targets, 1)).T.squeeze())
    with pytest.raises(NotFittedError):
        model.predict(x)


def test_a_handler_that_returns_does_not_end_the_solve():
    calls = []
    endless = {"method": "sgd", "tol": 0, "max_epochs": 10**12, "max_seconds": 0.3}
    with alarm(lambda *_: calls.append(1), 0.05), pytest.warns(ConvergenceWarning):
        result = sumopt.solve(*make_data(2), **endless)
    assert (calls, result.status) == ([1], "max_seconds")


def test_progress_can_stop_or_raise():
    settings = {"method": "saga", "tol": 0, "max_epochs": 50}
    result = sumopt.solve(*make_data(2), progress=lambda line: line.epochs >= 3, **settings)
    assert (result.status, len(result.trace)) == ("interrupted", 3)
    with pytest.raises(ZeroDivisionError):
        sumopt.solve(*make_data(2), progress=lambda _: 1 / 0, **settings)


@pytest.mark.parametrize(
    "penalties", [{"l1": [0.1, 0.03, 0.01], "l2": 0.02}, {"l2": [1, 0.1]}, {"l1": 1, "points": 4}]
)
def test_each_point_of_a_path_is_an_optimum(penalties):
    x, y = make_data(2)
    signs = 2 * y - 3
    for point in sumopt.path(sp.csr_array(x), y, tol=1e-12, **penalties):
        w = point.coef[0]
        slopes = -signs / (1 + np.exp(signs * (x @ w + point.intercept))) / len(y)
        gradient = slopes @ x + point.l2 * w
        np.testing.assert_allclose(gradient[w != 0], -point.l1 * np.sign(w[w != 0]), atol=1e-6)
        assert (abs(gradient[w == 0]) <= point.l1).all()
        assert abs(slopes.sum()) < 1e-6


def test_a_paths_penalties():
    x, y = make_data(3)
    listed = sumopt.path(x, y, l1=[0.1, 0.01], check_every=1)
    assert [(point.l1, point.l2) for point in listed] == [(0.1, 0), (0.01, 0)]
    assert {line.problem for line in listed[1].trace} == {1, 3, 5}
    theirs = report("path", write_libsvm("data", x, y), "--l1", 1, "--points", 4, "--ratio", 0.1)
    ours = sumopt.path(x, y, l1=1, points=4, ratio=0.1)
    assert [point.l1 for point in ours] == pytest.approx([p["l1"] for p in theirs["points"]])
    for wrong in ({"l1": []}, {"l1": [1, 2], "l2": [1]}, {"l2": [[1]]}, {"l2": [1], "C": 1}):
        with pytest.raises(ValueError, match="sequence"):
            sumopt.path(x, y, **wrong)
    with pytest.raises(ValueError, match="at least 0"):
        sumopt.path(x, y, l2=[1, -2])
    with pytest.raises(ValueError, match="at least one point"):
        sumopt.path(x, y, points=0)


@pytest.mark.parametrize(
    ("name", "classes"),
    [("LogisticRegression", 2), ("LogisticRegressionCV", 3), ("LinearSVC", 3), ("Lasso", 0)],
)
def test_the_program_predicts_with_a_saved_estimator(name, classes):
    x, y = make_data(classes)
    model = getattr(sumopt, name)().fit(x, y)
    sumopt.save_model(model, "model")
    printed = program("predict", "model", write_libsvm("data", x, y)).stdout.split()
    np.testing.assert_allclose(np.array(printed, float), model.predict(x), rtol=1e-5)
    np.testing.assert_array_equal(sumopt.load_model("model").coef, np.atleast_2d(model.coef_))


def test_a_loaded_model_keeps_its_words_and_columns():
    x, y = make_data(3, features=2)
    frame = pd.DataFrame({"age": x[:, 0], "sex": np.where(x[:, 1] > 0, "f", "m")})
    frame.assign(y=np.array(["", "a", "b", "c"])[y.astype(int)]).to_csv("data.csv", index=False)
    program("train", "data.csv", "--label", "y", "--loss", "logistic", "-o", "model")
    model = pickle.loads(pickle.dumps(sumopt.load_model("model")))
    exported = json.loads(program("export", "model").stdout)
    assert (model.loss, list(model.classes)) == ("logistic", ["a", "b", "c"])
    assert (model.coef.tolist(), model.feature_names) == (
        exported["coef"],
        exported["feature_names"],
    )

    encoded = pd.get_dummies(frame, prefix_sep="=").iloc[:, ::-1]
    assert list(model.predict(encoded)) == program("predict", "model", "data.csv").stdout.split()
    scores = encoded[model.feature_names].to_numpy(float) @ model.coef.T + model.intercept
    np.testing.assert_allclose(model.decision_function(encoded), scores)
    alone = 1 / (1 + np.exp(-scores))
    np.testing.assert_allclose(model.predict_proba(encoded), alone / alone.sum(1, keepdims=True))
    np.testing.assert_allclose(model.decision_function(frame), scores)
    with pytest.raises(ValueError, match="no column 'sex'"):
        model.predict(frame[["age"]])
    with pytest.raises(ValueError, match="2 features, but the model has 3"):
        model.predict(x)
    sumopt.save_model(model, "copy")
    assert Path("copy").read_bytes() == Path("model").read_bytes()


def test_a_saved_result_is_a_warm_start():
    x, y = make_data(2)
    sumopt.save_model(sumopt.solve(x, y, loss="squared-hinge", tol=1e-12), "model")
    model = sumopt.load_model(Path("model"))
    assert sumopt.solve(x, y, loss=model.loss, warm_start=model).epochs == 0
    assert sumopt.load_model(ROOT / "tests/fixtures/format-1.model").coef.any()


def test_what_cannot_be_saved_or_loaded():
    x, y = make_data(2)
    with pytest.raises(ValueError, match="LabelEncoder"):
        sumopt.save_model(sumopt.LinearSVC().fit(x, y.astype(int) + 2**60), "model")
    with pytest.raises(ValueError, match="one target"):
        sumopt.save_model(sumopt.Ridge().fit(x, x[:, :2]), "model")
    with pytest.raises(NotFittedError):
        sumopt.save_model(sumopt.Ridge(), "model")
    with pytest.raises(TypeError, match="estimator"):
        sumopt.save_model("model", sumopt.Ridge())
    with pytest.raises(OSError, match="No such file"):
        sumopt.load_model("model")
    with pytest.raises(ValueError, match="model"):
        sumopt.load_model(write_libsvm("data", x, y))


def test_very_wide_weights_arrive_whole():
    random = np.random.default_rng(0)
    x, y = random.standard_normal((60, 6)), np.arange(60) % 3
    columns = [0, 2**21 - 1, 2**21, 2**22 - 1, 2**22, 2**22 + 6]
    wide = sp.csr_matrix((x.ravel(), columns * 60, range(0, 361, 6)), (60, 2**22 + 7))
    expected = sumopt.solve(x, y, tol=1e-12).coef
    for threads in 1, 2:
        coef = sumopt.solve(wide, y, tol=1e-12, threads=threads, mode="minibatch").coef
        np.testing.assert_allclose(coef[:, columns], expected, atol=1e-5)
        assert np.count_nonzero(coef) == expected.size


def test_a_path_on_very_wide_data_matches_single_solves():
    x = np.random.default_rng(0).standard_normal((50, 6000))
    y, settings = np.arange(50) % 3, {"loss": "squared-hinge", "tol": 1e-8}
    for point in sumopt.path(x, y, l2=[1000, 30, 1], **settings):
        single = sumopt.solve(x, y, l2=point.l2, method="sdca", **settings)
        assert point.status == "converged"
        assert point.objective == pytest.approx(single.objective, rel=2e-8)


def test_an_unproved_stop_draws_one_warning():
    x, y = sp.vstack([sp.eye(2049)] * 4, "csr"), np.random.default_rng(0).normal(size=4 * 2049)
    settings = {"loss": "squared", "intercept": False}
    with pytest.warns(ConvergenceWarning, match="unproved.*estimate") as caught:
        points = sumopt.path(x, y, l2=[1, 0, 0], **settings)
    assert [point.status for point in points] == ["converged", "unproved", "unproved"]
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(ConvergenceWarning, match="unproved") as caught:
        model = sumopt.LassoCV(alphas=[0], cv=2, fit_intercept=False).fit(x, y)
    assert np.isnan(model.dual_gap_)
    assert len(caught) == 1


def test_scale_is_a_choice():
    names = "none", "numbers", "all"
    assert [_solve.make_options({"scale": name}).scale for name in names] == [0, 1, 2]
    with pytest.raises(ValueError, match="unknown scaling 'some'"):
        sumopt.path(*make_data(2), scale="some")


def test_a_free_level_with_only_zero_counts_warns():
    x, y = np.eye(3)[[0, 0, 1, 1, 2, 2]], [1, 0, 2, 5, 0, 0]
    with pytest.warns(ConvergenceWarning, match="only zeros"):
        result = sumopt.solve(x, y, loss="poisson", l2=0, intercept=False, tol=1e-8)
    assert np.exp(np.ravel(result.coef)) == pytest.approx([0.5, 3.5, 0], abs=1e-3)


@pytest.mark.parametrize(("features", "status"), [(2048, "converged"), (2049, "unproved")])
def test_too_many_free_weights_for_a_proof(features, status):
    """Each column is the level of two rows, so its weight is their mean."""
    x = sp.vstack([sp.eye(features)] * 2, "csr")
    y = np.random.default_rng(0).normal(size=2 * features)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sumopt.solve(x, y, loss="squared", l2=0, intercept=False, tol=1e-10)
        model = sumopt.LinearRegression(fit_intercept=False).fit(x, y)
    is_unproved = status == "unproved"
    assert (result.status, result.gap is None) == (status, is_unproved)
    assert np.isnan(model.dual_gap_) == is_unproved
    assert [(w.category, "unproved" in str(w.message)) for w in caught] == (
        [(ConvergenceWarning, True)] * 2 * is_unproved
    )
    np.testing.assert_allclose(result.coef[0], y.reshape(2, -1).mean(axis=0), atol=1e-4)


@pytest.mark.parametrize("scale", ["none", "numbers", "all"])
def test_scale_penalizes_columns_as_if_they_had_unit_variance(scale):
    x, y = make_data(0, features=2)
    frame = pd.DataFrame({"age": 50 * x[:, 0], "sex": np.where(x[:, 1] > 0, "f", "m"), "y": y})
    frame.to_csv("data.csv", index=False)
    program("convert", "data.csv", "--label", "y", "-o", "data.sumdata")
    table = sumopt.load_sumdata("data.sumdata")
    rows = sp.csr_array(table.X).toarray()
    is_number = rows.max(axis=0) > 1
    assert 0 < is_number.sum() < len(is_number)
    settings = {"loss": "squared", "l2": 0.5, "tol": 1e-14}
    # An array has no levels, so all its columns are numbers.
    for data, numbers in ([table], is_number), ([rows, y], True):
        is_scaled = {"none": False, "numbers": numbers, "all": True}[scale]
        units = np.where(is_scaled, rows.std(axis=0), 1)
        expected = sumopt.solve(rows / units, y, **settings)
        result = sumopt.solve(*data, scale=scale, **settings)
        np.testing.assert_allclose(result.coef * units, expected.coef, atol=1e-6)
